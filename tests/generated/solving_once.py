"""Solving each of a mission's planning problems once, however many flights pose it.

Even four passes can keep a solver busy for a minute under max-min, so generated missions give it
little time. A solver that the clock stops may answer differently each time, and two flights can
be compared only if the same problem gives both the same plan. A flight that poses another problem,
as from other accounts, still gets another plan.
"""

import contextlib
from collections.abc import Hashable, Iterator
from dataclasses import fields, is_dataclass, replace
from typing import Any
from unittest import mock

import numpy as np

import satlock
from satlock.flights import ground_segment
from satlock_core.times import now_ms
from satlock_planner.planning import hindsight, make_plan


@contextlib.contextmanager
def solving_once() -> Iterator[dict[Hashable, satlock.Plan]]:
    """Make the ground segment reuse its plans and bounds, and yield the plans as they are made."""
    plans, bounds = {}, {}

    def plan_once(problem: Any, outlook: Any, weather: str, effort: Any, *rest: Any) -> Any:
        key = _content((problem, outlook, weather, effort.solver, effort.gap))
        if key not in plans:
            plans[key] = make_plan(problem, outlook, weather, effort, *rest)
        return replace(plans[key], issued_ms=now_ms())

    def bound_once(*arguments: Any) -> Any:
        key = _content(arguments)
        if key not in bounds:
            bounds[key] = hindsight(*arguments)
        return bounds[key]

    with mock.patch.multiple(ground_segment, make_plan=plan_once, hindsight=bound_once):
        yield plans


def _content(value: Any) -> Hashable:
    """Return a key that is equal for equal content, even of dataclasses that compare by identity."""
    if is_dataclass(value):
        return tuple(_content(getattr(value, one.name)) for one in fields(value))
    if isinstance(value, np.ndarray):
        return value.shape, value.tobytes()
    return tuple(map(_content, value)) if isinstance(value, tuple | list) else value
