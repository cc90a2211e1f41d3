"""Orbit files, and where satellites are."""
