"""Showing a satellite's books beside its terminal's word, and putting them right.

Each change is a new row of `corrections`, with who made it and why. No earlier fact is rewritten.
"""

from collections import Counter
from collections.abc import Callable, Mapping

from satlock_controller.service.confirmations import Confirmations
from satlock_controller.service.deliveries import Deliveries
from satlock_controller.service.inventories import Inventories
from satlock_controller.service.reports import require_known
from satlock_controller.storage.devices import KeptInventory, Mismatch
from satlock_controller.storage.held_reports import HeldState
from satlock_controller.storage.ledger import Ledger
from satlock_controller.storage.pair_totals import Confirmed, DemandSum
from satlock_controller.storage.totals import PairingRow
from satlock_controller.storage.trail import Author
from satlock_core.errors import suggest
from satlock_core.wire import messages as m
from satlock_core.wire.alarms import Alarm
from satlock_core.wire.bits import length_of

Demands = Mapping[str, tuple[str, str]]
"""The stations of each demand, in alphabetical order."""


class Reconciler:
    def __init__(
        self,
        ledger: Ledger,
        confirmations: Confirmations,
        deliveries: Deliveries,
        inventories: Inventories,
    ) -> None:
        self._ledger, self._totals = ledger, ledger.totals
        self._confirmations, self._deliveries = confirmations, deliveries
        self._inventories = inventories

    def books(self, satellite: str, demands: Demands) -> m.Books:
        """Return a satellite's books. Where figures are wanted, they list all that may need one."""
        require_known(self._ledger, "satellite", satellite)
        devices = self._totals.devices
        takes = devices.takes_deliveries("satellite", satellite)
        kept, mismatch = devices.inventory(satellite), devices.mismatches().get(satellite)
        comparison = self._inventories.comparison(kept) if kept else None
        held_bits = comparison.pool_bits() if comparison else Counter()
        pools = {pool.station: pool for pool in self._totals.pools.of(satellite)}
        sums = self._sums(satellite, demands if mismatch and not takes else {})
        stations = {*pools, *held_bits, *(name for one in sums.values() for name in one.stations)}
        unmakeable = comparison.unmakeable if comparison else []
        unknown = comparison.unknown_deliveries if comparison else []
        return m.Books(
            satellite=satellite,
            takes_deliveries=takes,
            inventory_ms=kept.time_ms if kept else None,
            pools=tuple(
                m.PoolBooks(
                    station=name,
                    ledger_bits=pools[name].left_bits if name in pools else 0,
                    doubted_bits=pools[name].doubted_bits if name in pools else 0,
                    terminal_bits=held_bits[name] if comparison else None,
                )
                for name in sorted(stations)
            ),
            differences=mismatch.differences if mismatch else (),
            unmakeable=tuple(one.number for one in unmakeable if one.number is not None),
            unknown=tuple(one.number for one in unknown),
            ordered={demand: one.ordered_bits for demand, one in sums.items()},
            proven={demand: one.proven_bits for demand, one in sums.items()},
            paired_bits=self._last_sum(satellite, mismatch),
        )

    def reconcile(self, request: m.Reconcile, demands: Demands, author: Author) -> str:
        """Carry out an operator's word in the caller's transaction, and return what was done."""
        name = request.satellite
        require_known(self._ledger, "satellite", name)
        by_hand = bool(request.pools or request.paired)
        ways = request.accept + by_hand + bool(request.write_off)
        if ways > 1 or not (ways or request.void):
            raise m.Refused("malformed", "accept the inventory, give figures, or write pools off")
        for station in (*request.pools, *request.write_off):
            require_known(self._ledger, "station", station)
        before, remark = self._ledger.trail.last_correction(), ""
        for number in dict.fromkeys(request.void):
            self._void(name, number, author)
        if request.accept:
            self._accept(self._inventory(name), author)
        elif by_hand:
            remark = self._set_by_hand(request, demands, author)
        elif request.write_off:
            self._write_off(name, request.write_off, author)
        if ways and not any(one.doubted and one.left_bits for one in self._totals.blocks.of(name)):
            self._totals.devices.clear_mismatch(name)
            self._totals.devices.drop_inventory(name)
            self._totals.pools.note_changed(name)
        changes = [
            f"{subject}: {bits} bits {change}"
            for subject, change, bits in self._ledger.trail.corrections_after(before)
        ]
        return (
            f"{name} is reconciled; " + ("; ".join(changes) or "no figure had to change") + remark
        )

    def follow_up(self, satellite: str, now_ms: int) -> None:
        """Ask a satellite's terminal how it stands, once its corrections are on disk."""
        self._confirmations.expect(satellite, now_ms)
        if self._totals.sums.confirmed(satellite).surplus_bits is not None:
            self._confirmations.refresh(satellite)
        self._inventories.ask(("satellite", satellite))

    def _last_sum(self, satellite: str, mismatch: Mismatch | None) -> int | None:
        if mismatch:
            return mismatch.sum_bits
        bits, surplus_bits = self._totals.sums.confirmed(satellite)
        return bits + (surplus_bits or 0) or None

    def _inventory(self, satellite: str) -> KeptInventory:
        devices = self._totals.devices
        if not devices.takes_deliveries("satellite", satellite):
            advice = "give its pools with --pool STATION=BITS"
            raise m.Refused("no-inventory", f"{satellite} states no inventories; {advice}")
        if kept := devices.inventory(satellite):
            return kept
        advice = "it is asked for one whenever it is heard, so try again then"
        raise m.Refused("no-inventory", f"{satellite} has stated no new inventory; {advice}")

    def _void(self, satellite: str, number: int, author: Author) -> None:
        delivery = self._totals.numbered.numbered(satellite, number)
        if delivery is None or delivery.is_over:
            raise m.Refused(
                "unknown-delivery", f"no delivery {number} of {satellite} is on its way"
            )
        self._deliveries.void(delivery, author)

    def _accept(self, kept: KeptInventory, author: Author) -> None:
        """Take the terminal's blocks and deliveries, and void those that it cannot make."""
        name, totals = kept.inventory.satellite, self._totals
        comparison = self._inventories.comparison(kept)
        for delivery in comparison.unmakeable:
            self._deliveries.void(delivery, author)
        found = self._adopt_deliveries(kept, comparison.unknown_deliveries, author)
        totals.blocks.save(*comparison.accepted, *comparison.adoptable)
        held_bits = comparison.pool_bits()
        for station in sorted({pool.station for pool in totals.pools.of(name)} | held_bits.keys()):
            self._set_pool(name, station, held_bits[station], found[station], author)
        for block in comparison.adoptable:
            self._inventories.apply_length(block.station, block.id, author.time_ms)
        self._settle_held(name, totals.is_adopted, "accepted", author)
        coming = {one.order for one in kept.inventory.held if not one.receipted}
        coming -= {block.id for block in comparison.adoptable}
        self._stop_awaiting(name, kept.time_ms, coming, author)
        for total in totals.sums.of(name):  # left from before it took deliveries
            self._set_total(total, total.proven_bits, author)

    def _stop_awaiting(
        self, satellite: str, ended_by_ms: int, coming: set[str], author: Author
    ) -> None:
        """Give up on the reports that a lost ledger may have had, since the pools now say all."""
        ended = self._ledger.unanswered_contacts(ended_by_ms)
        orders = [one for one in ended if one.satellite == satellite and one.id not in coming]
        self._ledger.stop_awaiting(orders)
        for order in orders:
            self._ledger.trail.settle_notice(author.time_ms, Alarm.UNREPORTED_CONTACT, order.id)

    def _adopt_deliveries(
        self, kept: KeptInventory, unknown: list[m.MadeDelivery], author: Author
    ) -> Counter[str]:
        """Count the deliveries that the ledger had lost, and return their bits by station.

        Those that the terminal still keeps are ordered again, so that they go on to the stations.
        """
        name, table = kept.inventory.satellite, self._totals.numbered
        stations = {one.demand: one.stations for one in kept.inventory.totals}
        still_kept: Counter[str] = Counter()
        for one in unknown:
            first, second = one.sides
            bits = length_of(first.slices)
            if bits != length_of(second.slices) or first.station == second.station:
                raise m.Refused("mismatch", f"the sides of its delivery {one.number} do not match")
            known = {"satellite": name, "number": one.number, "demand": one.demand, "bits": bits}
            table.add(one.sides, **known, plan="", ordered_ms=author.time_ms, made=True)
            stations[one.demand] = first.station, second.station
            still_kept[one.demand] += bits
        found: Counter[str] = Counter()
        for demand, bits in (Counter(kept.unbooked_bits) | still_kept).items():
            self._totals.add_found(PairingRow(name, demand, stations[demand], bits), author)
            table.add_to_totals(name, demand, made_bits=bits)
            found.update(dict.fromkeys(stations[demand], bits))
        return found

    def _write_off(self, name: str, stations: tuple[str, ...], author: Author) -> None:
        """Give up pools whose key can never be delivered, since one end is gone for good."""
        totals = self._totals
        if not totals.devices.takes_deliveries("satellite", name):
            advice = "give its pools with --pool STATION=BITS"
            raise m.Refused("no-inventory", f"{name} states no inventories; {advice}")
        for delivery in totals.numbered.ordered(name):
            if set(stations) & set(delivery.stations):
                self._deliveries.void(delivery, author)
        for station in stations:
            totals.blocks.trim(name, station, totals.blocks.left_bits(name, station))
            self._set_pool(name, station, 0, 0, author)

    def _set_by_hand(self, request: m.Reconcile, demands: Demands, author: Author) -> str:
        """Take an operator's figures, and return a remark on any doubted pools that they omit."""
        name, totals = request.satellite, self._totals
        if totals.devices.takes_deliveries("satellite", name):
            advice = "a figure cannot say which blocks it holds, so use --accept"
            raise m.Refused("takes-deliveries", f"{name} states inventories; {advice}")
        by_demand, mismatch = self._sums(name, demands), totals.devices.mismatches().get(name)
        _require_possible(request.paired, by_demand, mismatch)
        pools = totals.pools.of(name)
        left = {pool.station: pool.left_bits for pool in pools}
        omitted = ", ".join(
            p.station for p in pools if p.doubted_bits and p.station not in request.pools
        )
        if omitted and all(left.get(g, 0) == bits for g, bits in request.pools.items()):
            raise m.Refused("mismatch", f"no pool would change, and {omitted} are in doubt too")
        for delivery in totals.numbered.ordered(name):  # left from when it took deliveries
            self._deliveries.void(delivery, author)
        totals.blocks.forget(totals.blocks.of(name))
        figures, surplus_bits = _totals_made(by_demand, request, left | request.pools, mismatch)
        found: Counter[str] = Counter()
        for demand, bits in figures.items():
            total = by_demand[demand]
            found.update(dict.fromkeys(total.stations, max(0, bits - total.booked_bits)))
            self._set_total(total, bits, author)
        if figures or mismatch:
            proven_bits = sum(one.proven_bits for one in totals.sums.of(name))
            totals.sums.keep_confirmed(name, Confirmed(proven_bits, surplus_bits))
        for station, bits in request.pools.items():
            self._set_pool(name, station, bits, found[station], author)
        if mismatch:
            self._stop_awaiting(name, author.time_ms, set(), author)
            self._settle_held(name, lambda one: one.target in request.pools, "replaced", author)
        return f". Taken as the ledger has them: {omitted}" if omitted else ""

    def _sums(self, satellite: str, demands: Demands) -> dict[str, DemandSum]:
        """Return a satellite's totals for `pair` by demand, with those that are still at 0."""
        known = {ends: DemandSum(satellite, *ends, demand) for demand, ends in demands.items()}
        known |= {one.stations: one for one in self._totals.sums.of(satellite)}
        return {one.demand: one for one in known.values()}

    def _settle_held(
        self,
        satellite: str,
        is_in_pool: Callable[[m.Report], bool],
        state: HeldState,
        author: Author,
    ) -> None:
        """Settle the reports that lacked only an order, now that the pools hold their key."""
        for held in self._ledger.held.uncounted(satellite):
            if (held.state, held.reason) == ("held", "unordered") and is_in_pool(held.report):
                self._ledger.held.set_state(held.number, state)
                self._ledger.trail.settle_notice(
                    author.time_ms, Alarm.HELD_REPORT, str(held.number)
                )

    def _set_total(self, total: DemandSum, bits: int, author: Author) -> None:
        """Take it that a terminal's total for `pair` stands at `bits`, and void what it lacks."""
        totals, name, now_ms = self._totals, total.satellite, author.time_ms
        if not (bits or total.ordered_bits):
            return
        self._confirmations.prove(total, min(bits, total.booked_bits), now_ms)
        void_bits = total.booked_bits - max(bits, total.answered_bits)
        for number, plan, demand, open_bits in totals.open_pairings(total):
            totals.settle(number, open_bits, now_ms)
            totals.void(plan, name, demand, open_bits, author)
            void_bits -= open_bits
        if void_bits > 0:  # of pairings that survive only in the totals
            totals.void("", name, total.demand, void_bits, author)
        if bits > total.booked_bits:
            found = PairingRow(name, total.demand, total.stations, bits - total.booked_bits)
            totals.add_found(found, author)
        totals.sums.save(total._replace(booked_bits=bits, proven_bits=bits))

    def _set_pool(
        self, satellite: str, station: str, bits: int, found_paired: int, author: Author
    ) -> None:
        """Set a pool. What it has lost went into pairings that were found, as far as they go."""
        gone = self._totals.pools.left_bits(satellite, station) - bits
        paired = max(0, min(gone, found_paired))
        self._totals.pools.adjust(
            satellite,
            station,
            author,
            found=max(0, -gone),
            paired=paired,
            lost=max(0, gone) - paired,
        )


def _require_possible(
    figures: Mapping[str, int], totals: Mapping[str, DemandSum], mismatch: Mismatch | None
) -> None:
    """Refuse totals of unknown demands, and those that the terminal's own sums rule out."""
    for demand in figures.keys() - totals.keys():
        advice = suggest(demand, sorted(totals))
        raise m.Refused("unknown-name", f"no demand is {demand!r}; {advice}")
    sum_bits, given_bits = mismatch.sum_bits if mismatch else None, sum(figures.values())
    if figures and sum_bits is not None:
        if given_bits > sum_bits or (given_bits < sum_bits and figures.keys() == totals.keys()):
            detail = f"those totals come to {given_bits} bits, but its last sum was {sum_bits}"
            raise m.Refused("mismatch", detail)
        if sum_bits < sum(one.answered_bits for one in totals.values()):
            return  # its counters were reset
    for demand, bits in figures.items():
        if bits < (least_bits := totals[demand].answered_bits):
            raise m.Refused("mismatch", f"its sums have proved {least_bits} bits for {demand}")


def _totals_made(
    totals: Mapping[str, DemandSum],
    request: m.Reconcile,
    pools: Mapping[str, int],
    mismatch: Mismatch | None,
) -> tuple[dict[str, int], int | None]:
    """Return the totals that a terminal has made, by demand, and any surplus that fits none.

    Those that the operator leaves out follow from the rest of its last sum:

        The rest is                           They are taken as          Surplus
        not known, since nothing is wrong     they stand                 0
        not known, after a backup             they stand                 None, until the next sum
        nothing                               0                          0
        off, and one demand can explain it    booked, and that one off   0
        short                                 proven                     what that leaves over
        otherwise                             booked                     what that leaves over
    """
    figures = dict(request.paired)
    others = {demand: one for demand, one in totals.items() if demand not in figures}
    if mismatch is None or not others:
        return figures, 0
    if mismatch.sum_bits is None:
        return figures, None
    rest_bits = mismatch.sum_bits - sum(figures.values())
    booked = {demand: one.booked_bits for demand, one in others.items()}
    extra_bits, suspects = rest_bits - sum(booked.values()), list(others)
    if rest_bits <= 0:
        return figures | dict.fromkeys(others, 0), 0
    if extra_bits < 0 and len(suspects) > 1:  # a demand that went short has emptied a pool
        suspects = [
            demand
            for demand, one in others.items()
            if min(pools.get(g, 0) for g in one.stations) < one.booked_bits - one.proven_bits
        ]
    if len(suspects) == 1 and booked[suspects[0]] + extra_bits >= 0:
        return figures | booked | {suspects[0]: booked[suspects[0]] + extra_bits}, 0
    if extra_bits < 0:
        proven = {demand: one.proven_bits for demand, one in others.items()}
        return figures | proven, max(0, rest_bits - sum(proven.values()))
    return figures | booked, extra_bits
