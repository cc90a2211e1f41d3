"""Planning contacts: an ILP with one column for each interval of a pass."""
