"""Rounding drops the digits of a contact plan that are not worth a slow uplink's time."""

from dataclasses import replace

import numpy as np

from satlock_core.contacts.mission import ContactMission
from satlock_core.plan.plan import Plan

_COUNT_BITS = 17
_STEPS_PER_DEGREE = 16


def rounded(plan: Plan) -> Plan:
    """Return the plan with its counts and look angles rounded. A slot plan has neither.

    Counts move by under one part in 130,000. Look angles, which no decision uses, move by up to
    1/32°.
    """
    mission = plan.mission
    if not isinstance(mission, ContactMission):
        return plan
    fraction, exponent = np.frexp(mission.passes.counts)
    passes = replace(
        mission.passes,
        counts=np.ldexp(np.round(fraction * 2**_COUNT_BITS), exponent - _COUNT_BITS),
        look_deg=np.round(mission.passes.look_deg * _STEPS_PER_DEGREE) / _STEPS_PER_DEGREE,
    )
    return replace(plan, mission=replace(mission, passes=passes))
