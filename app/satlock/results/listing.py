"""The listing of a plan that `show` prints, chosen by the plan's unit."""

from satlock.results.contacts import schedule as contact_schedule
from satlock.results.slots import schedule as slot_schedule
from satlock.results.tables import Listing
from satlock_core.plan.plan import Plan

_LISTINGS = {"slot": slot_schedule.listing, "contact": contact_schedule.listing}


def listing_of(plan: Plan, left_out: bool) -> Listing:
    """Return a plan's schedule. With `left_out`, its text and CSV hold the unused passes."""
    return _LISTINGS[plan.mission.unit](plan, left_out)
