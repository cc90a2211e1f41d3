"""A plan as the files that a station works from."""
