"""Deciding which contacts to start, extend, cut short or swap."""
