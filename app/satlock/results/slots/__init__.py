"""Results of a mission whose unit is the slot."""
