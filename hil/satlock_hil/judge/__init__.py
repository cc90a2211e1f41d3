"""Judging a controller from outside."""
