"""Each fault raises its alarm, which then clears, and there is no other."""

from collections.abc import Mapping, Set
from typing import NamedTuple

from satlock_core.wire.messages import Status

_ANYTHING = "*"


class Expected(NamedTuple):
    """What an alarm must name, and what it may name besides."""

    must: Set[str] = frozenset()
    may: Set[str] = frozenset()

    @staticmethod
    def raised(*, must: bool, may: bool = False) -> "Expected":
        """For an alarm whose wording is the controller's own."""
        return Expected({_ANYTHING} if must else set(), {_ANYTHING} if must or may else set())


EITHER = Expected.raised(must=False, may=True)


def wrong_alarms(status: Status, expected: Mapping[str, Expected]) -> list[str]:
    wrong = []
    for name in sorted(status.alarms.keys() | expected.keys()):
        must, may = expected.get(name, Expected())
        shown = set(status.alarms.get(name, ()))
        if must and not shown:
            wrong.append(f"the alarm {name} was not raised")
        elif missing := must - shown - {_ANYTHING}:
            wrong.append(f"the alarm {name} leaves out {min(missing)}")
        elif _ANYTHING not in may and (extra := shown - set(must) - set(may)):
            wrong.append(f"the alarm {name} has no cause: {min(extra)}")
    return wrong
