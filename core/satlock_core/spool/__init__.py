"""The spool's files, and its end on the ground. docs/spool.md describes the whole."""
