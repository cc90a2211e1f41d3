"""The wire protocol: messages, alarms, keys, the client, and frames for serial lines."""
