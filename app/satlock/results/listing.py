"""What `show` prints, by the plan's unit."""

from satlock.results.contacts import schedule as contact_schedule
from satlock.results.slots import schedule as slot_schedule
from satlock.results.tables import Listing
from satlock_core.plan.plan import Plan

_LISTINGS = {"slot": slot_schedule.listing, "contact": contact_schedule.listing}


def listing_of(plan: Plan, left_out: bool) -> Listing:
    """With `left_out`, the text and the CSV hold the passes that have no contact."""
    return _LISTINGS[plan.mission.unit](plan, left_out)
