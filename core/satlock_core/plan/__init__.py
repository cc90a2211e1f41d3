"""Plans: what they hold, how they are checked, and their file."""

from satlock_core.plan.plan import Plan

__all__ = ["Plan"]
