"""The revision of a timeline, which must never fall, even if it could not be saved."""

from typing import NamedTuple


class Revision(NamedTuple):
    """A revision is the time at which it was made, unless the clock has been further ahead.

    So it keeps rising after a restart with no records, or with records that missed some changes.
    """

    number: int = 0
    made_ms: int = 0

    def following(self, now_ms: int) -> "Revision":
        """Return the revision for the next change."""
        return Revision(max(self.number + 1, now_ms), now_ms)

    def after_restart(self, now_ms: int) -> "Revision":
        """Return a revision above this saved one, and above any later one that was not saved.

        Ahead of the clock, those rose by one for each change, and so by less than the time passed.
        """
        unsaved = max(0, now_ms - self.made_ms) if self.number > now_ms else 0
        return Revision(self.number + unsaved).following(now_ms)
