"""Pairings stay within the terminals' pools, reach the terminals, and leave nothing at the end."""

from collections import Counter
from collections.abc import Iterable

from satlock_core.mission.accounts import Accounts
from satlock_core.mission.mission import Mission
from satlock_core.wire.messages import Pair, Status
from satlock_hil.devices.terminals import Terminals
from satlock_hil.judge.verdict import Verdict

Totals = Counter[tuple[str, frozenset[str]]]
"""Bits by satellite and pair of stations."""

_ROUNDING = 1e-5  # of the largest pool, which a solver's tolerance may leave unpaired


class PairingCheck:
    def __init__(
        self, verdict: Verdict, mission: Mission, opening: Status, terminals: Terminals
    ) -> None:
        self._verdict, self._mission, self._terminals = verdict, mission, terminals
        self._opening = opening
        self._ordered = _totals(opening.pairings)

    def check(self, when: str, status: Status) -> Totals:
        """Take what is newly ordered out of the terminals' pools, and return it."""
        totals = _totals(status.pairings)
        for satellite, _ in self._ordered - totals:
            self._verdict.fail("pairings", f"{when}: the totals of {satellite} went down")
        new, self._ordered = totals - self._ordered, totals
        for (satellite, stations), bits in new.items():
            for station in sorted(stations):
                if lacking := self._terminals.store.take((satellite, station), bits):
                    self._verdict.fail(
                        "pairings",
                        f"{when}: {satellite} is to pair {lacking} bits more than it holds "
                        f"for {station}",
                    )
        return new

    def conclude(self, status: Status) -> None:
        mission = self._mission
        undone = self._ordered.copy()
        undone.subtract(_totals(self._opening.pairings))
        delivered = Counter(self._opening.demands)
        for _, satellite, demand, bits in self._terminals.pairings:
            undone[place(mission, satellite, demand)] -= int(bits)
            delivered[mission.demand_names[demand]] += int(bits)
        for (name, _), bits in undone.items():
            if bits:
                self._verdict.fail(
                    "pairings", f"the ledger has {bits:+} bits paired against the terminal {name}"
                )
        if mission.relay.pooled_stations:
            for name in mission.demand_names:
                if excess := status.demands.get(name, 0) - delivered[name]:
                    self._verdict.fail(
                        "ledger", f"{name} has {excess:+} bits against what the terminals paired"
                    )
        self._check_closed(status)

    def _check_closed(self, status: Status) -> None:
        mission = self._mission
        pairable = Accounts.of(mission, status.pools).pools[:, mission.ends].min(axis=2)
        largest = max((pool.in_bits for pool in status.pools), default=0)
        if pairable.max(initial=0) > len(mission.demands) + _ROUNDING * largest:
            satellite, demand = divmod(int(pairable.argmax()), len(mission.demands))
            self._verdict.fail(
                "pairings",
                f"at the end: {mission.satellites[satellite]} could still pair "
                f"{pairable.max():.0f} bits for {mission.demand_names[demand]}",
            )


def place(mission: Mission, satellite: int, demand: int) -> tuple[str, frozenset[str]]:
    stations = frozenset(mission.stations[end] for end in mission.demands[demand].ends)
    return mission.satellites[satellite], stations


def _totals(pairs: Iterable[Pair]) -> Totals:
    return Counter({(p.satellite, frozenset(t.stations)): t.bits for p in pairs for t in p.totals})
