"""The controller less its process: messages and times in, messages out."""
