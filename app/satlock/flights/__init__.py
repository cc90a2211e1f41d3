"""Putting a controller, the bench and the ground segment together."""
