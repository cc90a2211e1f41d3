"""Optical links, and the key that they yield."""
