"""Plans: what they hold, their file, and when they pair stored key."""

from satlock_core.plan.plan import Plan

__all__ = ["Plan"]
