"""What a sound controller knows of the stations' mounts, from the heartbeats that reached it."""

from collections.abc import Set

from satlock_core.mission.mission import Mission
from satlock_core.wire.alarms import Alarm
from satlock_core.wire.capabilities import Capabilities
from satlock_core.wire.messages import Heartbeat, Status
from satlock_hil.judge.alarms import Expected
from satlock_hil.judge.evidence import Exchange

_NOT_SINCE = -1


class KnownMounts:
    """An earlier release forgets its mounts when it restarts, and gives no grace."""

    def __init__(self, mission: Mission, opening: Status) -> None:
        self._mission, self._remembers = mission, Capabilities.of(opening).guards_stations
        self._heard_ms: dict[str, int] = {}
        self._surely_heard: set[str] = set()
        has_flown = opening.counters.get("slots", 0) > 0 or opening.slot is not None
        self._perhaps_known = set(mission.stations if has_flown else ())
        """The controller may know these from an earlier flight, a backup, or just before a kill."""
        self._listening_since_ms = 0
        self.troubles: dict[str, str] = {}
        self._adopt_troubles(opening)

    def see(self, exchange: Exchange) -> None:
        for beat in (one for one in exchange.sent if isinstance(one, Heartbeat)):
            troubles = beat.troubles if self._remembers else {}
            heard = {*beat.stations, *troubles}
            self._heard_ms |= dict.fromkeys(heard, exchange.time_ms)
            self._surely_heard |= heard if exchange.whole else set()
            others = {name: why for name, why in self.troubles.items() if name not in heard}
            self.troubles = others | troubles

    def restarted(self, status: Status) -> None:
        if not self._remembers:
            self._heard_ms, self._perhaps_known = {}, set()
            return
        self._perhaps_known |= self._heard_ms.keys()
        self._heard_ms = dict.fromkeys(self._surely_heard, _NOT_SINCE)
        self._listening_since_ms = status.time_ms

    def restored(self, status: Status) -> None:
        """Take note that the controller is about to start from a backup, which may lack mounts."""
        self._surely_heard.clear()
        self._adopt_troubles(status)

    def clock_went_back(self) -> None:
        self._heard_ms = dict.fromkeys(self._heard_ms, _NOT_SINCE)

    def silent(self, since_slot: int, status: Status) -> set[str]:
        """Return the stations that have a bridge, and have not been heard since a slot began."""
        since_ms, named = (
            self._mission.time_ms(since_slot),
            status.alarms.get(Alarm.SILENT_STATION, ()),
        )
        unheard = {name for name, at_ms in self._heard_ms.items() if at_ms < since_ms}
        return unheard | (self._perhaps_known - self._heard_ms.keys()) & set(named)

    def in_grace(self, silent: Set[str], since_slot: int) -> set[str]:
        """Return the `silent` stations that were heard since a slot began, or could not be."""
        since_ms = self._mission.time_ms(since_slot)
        return {
            name
            for name in silent
            if self._remembers
            and max(self._heard_ms.get(name, _NOT_SINCE), self._listening_since_ms) >= since_ms
        }

    def alarm(self) -> Expected:
        return Expected({f"{name}: {why}" for name, why in self.troubles.items()})

    def _adopt_troubles(self, status: Status) -> None:
        self.troubles = {
            name: about.removeprefix(f"{name}: ")
            for about in status.alarms.get(Alarm.UNFIT_MOUNT, ())
            for name in self._mission.stations
            if about.startswith(f"{name}: ")
        }
