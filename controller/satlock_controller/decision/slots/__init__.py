"""Deciding slot by slot, as the paper does."""
