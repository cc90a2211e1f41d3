"""`confirmed_bits` follows what the terminals have confirmed, and a lag raises its alarm."""

from collections import Counter

from satlock_core.mission.mission import Mission
from satlock_core.wire.messages import Status
from satlock_hil.judge.alarms import Expected
from satlock_hil.judge.evidence import Evidence
from satlock_hil.judge.verdict import Verdict


class ConfirmationCheck:
    def __init__(
        self,
        verdict: Verdict,
        mission: Mission,
        opening: Status,
        evidence: Evidence,
        patience_ms: int,
    ) -> None:
        self._verdict, self._evidence, self._patience_ms = verdict, evidence, patience_ms
        self._mission = mission
        self._earlier = _ordered(opening)
        self._earlier_lag = opening.delivered_bits - opening.confirmed_bits
        self._orders: dict[tuple[str, int], int] = {}
        """When each satellite's total was first ordered, until it is confirmed."""
        self._watching_since_ms = 0
        self._least_ms = patience_ms // 2 if getattr(mission, "radio", None) else 0
        """An alarm is false after no more than this in view."""

    @property
    def waiting(self) -> bool:
        return bool(self._orders)

    def restart_wait(self, time_ms: int) -> None:
        """After a restart or a clock step, a controller may time the wait afresh."""
        self._watching_since_ms = time_ms

    def check(self, when: str, time_ms: int, status: Status) -> Expected:
        """Returns what is expected of the alarm `unconfirmed-pairing`."""
        ordered = _ordered(status)
        surely = self._evidence.confirmed_at_least | self._earlier
        perhaps = self._evidence.confirmed_at_most | self._earlier
        least, most = (ordered - perhaps).total(), (ordered - surely).total() + self._earlier_lag
        lag = status.delivered_bits - status.confirmed_bits
        if not least <= lag <= most:
            self._verdict.fail(
                "confirmations", f"{when}: {lag} bits show as unconfirmed, but {least} are"
            )
        orders = dict.fromkeys(ordered.items(), time_ms) | self._orders
        self._orders = {(s, bits): at for (s, bits), at in orders.items() if bits > surely[s]}
        overdue = any(
            bits > perhaps[name]
            and self._in_view_ms(name, max(at, self._watching_since_ms), time_ms)
            > self._patience_ms
            for (name, bits), at in self._orders.items()
        )
        ageing = any(
            self._in_view_ms(name, at, time_ms) > self._least_ms or at <= self._watching_since_ms
            for (name, _), at in self._orders.items()
        )
        return Expected.raised(must=overdue, may=ageing or self._earlier_lag > 0)

    def _in_view_ms(self, name: str, since_ms: int, until_ms: int) -> int:
        mission = self._mission
        if name not in mission.satellite_index:
            return until_ms - since_ms
        span = mission.slot_at(since_ms), mission.slot_at(until_ms)
        return mission.slots_in_view(mission.satellite_index[name], *span) * mission.slot_ms


def _ordered(status: Status) -> Counter[str]:
    return Counter({pair.satellite: sum(t.bits for t in pair.totals) for pair in status.pairings})
