"""The wire protocol: messages, keys, the client, and frames for serial lines."""
