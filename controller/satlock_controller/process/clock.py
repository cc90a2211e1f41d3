"""UTC for slot boundaries, kept on the monotonic clock so that a step is seen as a step."""

import time
from collections.abc import Callable

_STEP_MS = 500


class UtcClock:
    def __init__(
        self,
        wall_s: Callable[[], float] = time.time,
        steady_s: Callable[[], float] = time.monotonic,
    ) -> None:
        self._wall_s, self._steady_s = wall_s, steady_s
        self._offset_s = wall_s() - steady_s()

    def now_ms(self) -> int:
        return int((self._steady_s() + self._offset_s) * 1000)

    def follow_step(self) -> int:
        """Adopt the system clock if it was set, and return how far it moved in ms, or 0."""
        before, wall, after = self._steady_s(), self._wall_s(), self._steady_s()
        moved_ms = round((wall - after - self._offset_s) * 1000)
        # Being descheduled between the readings is no step.
        if abs(moved_ms) < _STEP_MS + (after - before) * 1000:
            return 0
        self._offset_s = wall - after
        return moved_ms
