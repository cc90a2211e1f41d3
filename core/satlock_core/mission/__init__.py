"""A mission and its rules: options, relay, accounts and the scorer."""
