"""What a key manager's figures allow and require of a stock, by the rules of docs/supply.md.

The judge knows the truth behind each figure, which the controller does not. So it repeats none of
the controller's steps, and asks only for the outcome: within the stated limits a wrong figure
lowers no stock, and a true one is heeded in time.
"""

from typing import NamedTuple

from satlock_core.wire.messages import StockReading
from satlock_hil.devices.key_users import TrueStock

LAG_MS = 600_000
AGREEMENT_MS = 180_000
FRESH_MS = 600_000
KEY_BITS = 256
_FLAPS = 3
_SURPLUS_MS = 900_000  # of use; a larger surplus may be key whose report has yet to come


class Heard(NamedTuple):
    time_ms: int
    taken_ms: int
    bits: int


class Levels(NamedTuple):
    """The least and the most that a controller may count as a stock, and that stock's use."""

    least_bits: float
    most_bits: float
    use_per_ms: float


class KeyManagerEvidence:
    """This follows the figures of one demand that reach the controller."""

    def __init__(self, slot_ms: int, *, has_a_past: bool) -> None:
        """Begin to follow a key manager. If it `has_a_past`, earlier figures may be held to it."""
        self._margin_ms = 2 * slot_ms  # the bench speaks a slot ahead of the controller's clock
        self.spoke = False
        self.believed: Heard | None = None
        """The latest figure, if the controller must have believed it."""
        self._run: list[Heard] = []
        """The latest figures that it must have believed, with none between that it need not."""
        self._taken_ms, self._rises, self._last_bits = 0, 0, 0
        self._first_heard_ms: dict[int, int] = {}
        """The counts that the controller may think unchanged, and since when."""
        self._misleading_ms: int | None = None
        self._has_been_believed = self._proven = self._doubtable = False
        self._unsteady = has_a_past
        """The controller's history of the key manager is not known, so it may doubt any figure."""
        self._fell = self._wary = False

    @property
    def may_be_doubted(self) -> bool:
        return self._unsteady or self._doubtable or self._rises >= _FLAPS

    def hear(
        self,
        reading: StockReading,
        truth: TrueStock,
        now_ms: int,
        levels: Levels,
        *,
        surely: bool,
    ) -> bool:
        """Take in a figure, and return whether it may count.

        A figure that the controller did not `surely` read may have gone down with it.
        """
        taken_ms, bits = reading.time_ms or now_ms, reading.bits
        self.spoke, least, most = True, levels.least_bits, levels.most_bits
        if taken_ms < self._taken_ms - self._margin_ms and self._run:
            return False
        in_order, self._taken_ms = taken_ms >= self._taken_ms, max(self._taken_ms, taken_ms)
        misleads = truth.late_ms + self._margin_ms >= LAG_MS
        since_ms = self._first_heard_ms.setdefault(bits, now_ms)
        self._doubtable = (
            self._unsteady
            or (self._doubtable and not (surely and in_order))
            or now_ms - min(taken_ms, since_ms) + self._margin_ms >= LAG_MS
            or (not self._proven and 10 * bits < most)
            or bits > least + levels.use_per_ms * _SURPLUS_MS
        )
        if self._misleading_ms is not None and bits > self._last_bits:
            self._rises, self._wary = self._rises + 1, self._wary or self._fell
        self._fell |= truth.bits < least - KEY_BITS
        if misleads and self._misleading_ms is None:
            # The first figure of all counts at once.
            self._misleading_ms = now_ms if self._has_been_believed else now_ms - AGREEMENT_MS
        self._last_bits, self.believed = bits, None
        if self._doubtable or not (surely and in_order):
            self._run.clear()
            return True
        self.believed, self._has_been_believed = Heard(now_ms, taken_ms, bits), True
        self._first_heard_ms = {bits: since_ms}
        self._proven |= 2 * bits >= most and least > 0
        self._misleading_ms = self._misleading_ms if misleads else None
        self._run.append(self.believed)
        while len(self._run) > 1 and self._has_stood(self._run[1], now_ms):
            del self._run[0]
        return True

    def has_misled(self, now_ms: int) -> bool:
        """Return whether figures beyond the limits have stood for long enough to be acted on."""
        since_ms = self._misleading_ms
        misled = since_ms is not None and now_ms - since_ms + self._margin_ms >= AGREEMENT_MS
        self._fell |= misled
        return misled

    def agreed(self) -> Heard | None:
        """Return the highest and the oldest of the figures that must have been acted on by now."""
        if self._wary or not self._run or not self._has_stood(self._run[0], self._run[-1].time_ms):
            return None
        return self._run[0]._replace(bits=max(one.bits for one in self._run))

    def controller_restarted(self, *, forgetful: bool) -> None:
        """Take note of a restart. A clock step or a backup makes a controller `forgetful` too."""
        self._run.clear()
        self.believed = None
        self._unsteady |= forgetful

    def _has_stood(self, figure: Heard, now_ms: int) -> bool:
        return now_ms - figure.time_ms >= AGREEMENT_MS + self._margin_ms + 1000
