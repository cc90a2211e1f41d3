"""Playing the controller against one real device, to check it against the protocol page."""
