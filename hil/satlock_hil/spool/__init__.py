"""A spool on the bench: the carrier of its files, and the planner that has no other link."""
