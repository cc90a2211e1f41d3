"""The checks on pairings: when they fall due, what the pools cover, and their confirmation."""

from collections import Counter, deque
from collections.abc import Container, Iterable
from itertools import compress

from satlock_core.mission.accounts import Accounts
from satlock_core.mission.mission import Mission
from satlock_core.wire.messages import Pair, Pool, Status
from satlock_hil.devices.key_store import PoolName
from satlock_hil.devices.terminals import Terminals
from satlock_hil.judge.alarms import Expected
from satlock_hil.judge.evidence import Evidence
from satlock_hil.judge.reference import KnownPlan
from satlock_hil.judge.verdict import Verdict

Totals = Counter[tuple[str, frozenset[str]]]
"""Paired bits are counted by satellite and pair of stations."""

_ROUNDING = 1e-5  # of the largest pool, which a solver's tolerance may leave unpaired


class PairingCheck:
    """Pairings stay within the terminals' pools, reach the terminals, and leave nothing over."""

    def __init__(
        self, verdict: Verdict, mission: Mission, opening: Status, terminals: Terminals
    ) -> None:
        self._verdict, self._mission, self._terminals = verdict, mission, terminals
        self._opening = opening
        self._ordered = _totals(opening.pairings)

    def correct(self, before: Status, after: Status) -> None:
        """Count the pairings that an operator's word has added, which take nothing from a pool."""
        self._ordered += _totals(after.pairings) - _totals(before.pairings)

    def check(self, when: str, status: Status, corrected: Container[PoolName]) -> Totals:
        """Take what is newly ordered out of the terminals' pools, and return it.

        How much a `corrected` pool holds is open, but its deliveries name their bits.
        """
        totals = _totals(status.pairings)
        for satellite, _ in self._ordered - totals:
            self._verdict.fail("pairings", f"{when}: the totals of {satellite} went down")
        new, self._ordered = totals - self._ordered, totals
        for (satellite, stations), bits in new.items():
            for station in sorted(stations):
                lacking = self._terminals.store.take((satellite, station), bits)
                if lacking and (satellite, station) not in corrected:
                    self._verdict.fail(
                        "pairings",
                        f"{when}: {satellite} is to pair {lacking} bits more than it holds "
                        f"for {station}",
                    )
        return new

    def conclude(
        self, status: Status, numbered: Container[str], gained: tuple[Counter[str], Counter[str]]
    ) -> None:
        """Check the totals against what the terminals did.

        The `numbered` satellites made deliveries, from which each demand `gained` at least and at
        most so many bits.
        """
        mission = self._mission
        undone = self._ordered.copy()
        undone.subtract(_totals(self._opening.pairings))
        delivered = Counter(self._opening.demands)
        for _, satellite, demand, bits in self._terminals.pairings:
            undone[place(mission, satellite, demand)] -= int(bits)
            if mission.satellites[satellite] not in numbered:
                delivered[mission.demand_names[demand]] += int(bits)
        for (name, _), bits in undone.items():
            if bits and name not in numbered:
                self._verdict.fail(
                    "pairings", f"the ledger has {bits:+} bits paired against the terminal {name}"
                )
        if mission.relay.pooled_stations:
            for name in mission.demand_names:
                bits = status.demands.get(name, 0) - delivered[name]
                if excess := bits - min(max(bits, gained[0][name]), gained[1][name]):
                    self._verdict.fail(
                        "ledger", f"{name} has {excess:+} bits against what the terminals paired"
                    )

    def check_closed(self, status: Status) -> None:
        """Check that the closing pairing has left nothing that could be paired."""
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


def usable_bits(pool: Pool) -> int:
    return pool.left_bits - pool.doubted_bits


def _totals(pairs: Iterable[Pair]) -> Totals:
    return Counter({(p.satellite, frozenset(t.stations)): t.bits for p in pairs for t in p.totals})


class DuePairings:
    """The plan's pairings are made when they fall due, as far as the pools allow, and no others."""

    def __init__(self, verdict: Verdict, known: KnownPlan) -> None:
        self._verdict, self.known = verdict, known
        self._orders = deque(known.plan.pairings)
        self._due: Totals = Counter()
        self._made: Totals = Counter()
        self._made_unasked: Totals = Counter()
        """These bits were paired by a closing pairing, or at a stepped time."""
        self.clock_reached = 0
        """The latest slot that the clock has jumped to. Orders up to it may be made early."""

    def falls_due(self, slot: int) -> bool:
        return bool(self._orders) and self.known.first_slot + self._orders[0].slot <= slot

    def excuse(self, made: Totals) -> None:
        self._made_unasked += made

    def check(self, slot: int, made: Totals, status: Status) -> None:
        while self.falls_due(slot):
            order = self._orders.popleft()
            where = place(self.known.plan.mission, order.satellite, order.demand)
            self._due[where] += order.bits  # type: ignore[assignment]
        self._made += made
        left = Counter({(pool.satellite, pool.station): usable_bits(pool) for pool in status.pools})
        mission = self.known.plan.mission
        in_view = set(
            compress(mission.satellites, mission.coverage.in_view(slot - self.known.first_slot))
        )
        for where in [*self._due, *made]:
            satellite, stations = where
            owed, ends = self._due[where] - self._made[where], " and ".join(sorted(stations))
            covered = min(left[satellite, station] for station in stations)
            if where in made and owed <= -1 and slot >= self.clock_reached:
                what = f"paired {-owed:.0f} bits for {ends} that were not due"
            elif min(owed - self._made_unasked[where], covered) > 1 and satellite in in_view:
                what = f"did not pair the key that was due for {ends}"
            else:
                continue
            self._verdict.fail("pairings", f"slot {slot}: {satellite} {what}")


class ConfirmationCheck:
    """`confirmed_bits` follows what the terminals have confirmed, and a lag raises its alarm."""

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
        """This keeps when each satellite's total was first ordered, until it is confirmed."""
        self._watching_since_ms = 0
        self._least_ms = patience_ms // 2 if mission.coverage.has_gaps else 0
        """An alarm is false after no more than this in view."""

    @property
    def waiting(self) -> bool:
        return bool(self._orders)

    def restart_wait(self, time_ms: int) -> None:
        """Time the wait afresh, as a controller may after a restart or a clock step."""
        self._watching_since_ms = time_ms

    def correct(self, satellite: str, time_ms: int, before: Status, after: Status) -> None:
        """Take as settled the deliveries that an operator's word has voided or found."""
        lags = [one.delivered_bits - one.confirmed_bits for one in (before, after)]
        bits = _ordered(after)[satellite] - _ordered(before)[satellite] + lags[0] - lags[1]
        self._evidence.confirmed_at_least[satellite] += bits
        self._evidence.confirmed_at_most[satellite] += bits
        self.restart_wait(time_ms)

    def check(self, when: str, time_ms: int, status: Status) -> Expected:
        """Check `confirmed_bits`, and return what is expected of `unconfirmed-pairing`."""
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
        return (
            mission.coverage.slots_in_view(mission.satellite_index[name], *span) * mission.slot_ms
        )


def _ordered(status: Status) -> Counter[str]:
    return Counter({pair.satellite: sum(t.bits for t in pair.totals) for pair in status.pairings})
