"""What a reader made of a file: how much of it was used, and why the rest was not."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import asdict, dataclass
from typing import Any

from satlock_core.errors import warn

_collected: ContextVar[tuple[list[dict[str, Any]], ...]] = ContextVar("tallies", default=())


@dataclass
class _LeftOut:
    reason: str
    count: int
    first: str | None
    lost: bool


class Tally:
    """The count of one file's rows, satellites or layers.

    Each is either used, skipped or lost. One is skipped if the answer has no need of it, as with a
    repeat or another station's row. It is lost if it might have changed the answer, as with a row
    that has no value or was not understood. A reason reads well after a count and a colon, such as
    "no cloud cover". A place is like "line 12".
    """

    def __init__(self, source: object, of: str = "rows") -> None:
        self._source, self._of, self._used = str(source), of, 0
        self._left_out: dict[str, _LeftOut] = {}

    def use(self, count: int = 1) -> None:
        self._used += count

    def skip(self, reason: str, place: str | None = None, count: int = 1) -> None:
        self._leave_out(reason, place, count, lost=False)

    def lose(self, reason: str, place: str | None = None, count: int = 1) -> None:
        self._leave_out(reason, place, count, lost=True)

    def report(self, tolerated: float = 0.0, harm: str = "the result may be wrong") -> None:
        """Hand the count to `inputs_read`, and warn if more than the `tolerated` share was lost."""
        left_out = [asdict(one) for one in self._left_out.values()]
        row = {"file": self._source, "of": self._of, "used": self._used, "left_out": left_out}
        _hand_over(row)
        losses = [one for one in left_out if one["lost"]]
        lost = sum(one["count"] for one in losses)
        if lost > tolerated * (lost + self._used):
            warn(
                f"{self._source}: {lost:,} of {lost + self._used:,} {self._of} could not be used "
                f"({_reasons(losses)}), so {harm}"
            )

    def _leave_out(self, reason: str, place: str | None, count: int, *, lost: bool) -> None:
        if count:
            first = place and place.removeprefix(f"{self._source}, ")
            self._left_out.setdefault(reason, _LeftOut(reason, 0, first, lost)).count += count


@contextlib.contextmanager
def inputs_read() -> Iterator[list[dict[str, Any]]]:
    """Yield a list, which gets a row for each file of rows or satellites that the block reads."""
    rows: list[dict[str, Any]] = []
    token = _collected.set((*_collected.get(), rows))
    try:
        yield rows
    finally:
        _collected.reset(token)


@contextlib.contextmanager
def held_back() -> Iterator[Callable[[], None]]:
    """Keep back a trial reading's counts and warnings, and yield a function that gives them."""
    rows: list[dict[str, Any]] = []

    def release() -> None:
        for row in rows:
            _hand_over(row)
        for one in caught:
            warnings.warn(one.message, stacklevel=2)

    token = _collected.set((rows,))
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield release
    finally:
        _collected.reset(token)


def tally_text(row: dict[str, Any]) -> str:
    """Return one of the rows of `inputs_read` as a sentence."""
    total = row["used"] + sum(one["count"] for one in row["left_out"])
    rest = f" ({_reasons(row['left_out'])})" if row["left_out"] else ""
    return f"{row['file']}: used {row['used']:,} of {total:,} {row['of']}{rest}."


def _hand_over(row: dict[str, Any]) -> None:
    for rows in _collected.get():
        if row not in rows:
            rows.append(row)


def _reasons(left_out: list[dict[str, Any]]) -> str:
    return "; ".join(
        f"{one['count']:,}: {one['reason']}" + (f", from {one['first']}" if one["first"] else "")
        for one in left_out
    )
