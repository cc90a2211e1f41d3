"""Real devices in the loop: the relay that carries their messages, and the checks on their work."""
