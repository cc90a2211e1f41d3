"""The contact as a unit of scheduling: passes, block keys and the rules."""
