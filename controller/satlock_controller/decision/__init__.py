"""One slot's decision, with no socket, clock or disk."""
