"""Emulated devices. They know the truth; the controller never does."""
