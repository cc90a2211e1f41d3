"""Faults to inject."""
