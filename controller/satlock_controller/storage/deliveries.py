"""Numbered deliveries, each with its two stations' parts, from their order until they close."""

import json
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from satlock_controller.storage.database import Database
from satlock_core import limits
from satlock_core.wire.messages import Side, Slice

_ORDERED = "paired_ms IS NULL AND keep_bits IS NULL"
_ON_ITS_WAY = "closed_ms IS NULL AND keep_bits IS NOT 0"
_PARTS = "consignments JOIN numbered_deliveries ON id = delivery"
_COLUMNS = (
    "id, satellite, number, pairing, plan, demand, bits, ordered_ms, made, paired_ms, keep_bits, "
    "closed_ms, travels"
)


class Part(NamedTuple):
    """One station's side of a delivery, with that station's answers so far."""

    side: Side
    ready_bits: int | None
    done_bits: int | None


class Delivery(NamedTuple):
    id: int
    satellite: str
    number: int | None
    pairing: int | None
    """The row of `pairing_orders` that it carries out, unless an inventory brought it."""
    plan: str
    demand: str
    bits: int
    ordered_ms: int
    made: bool
    """The terminal is known to have made this delivery, even if it was voided first."""
    paired_ms: int | None
    keep_bits: int | None
    """How many of its bits the stations are to release, once that is settled. 0 voids it."""
    closed_ms: int | None
    """The time at which both stations were done with it, or it was voided before it was paired."""
    travels: bool
    """Both stations took deliveries when it was paired, so the users get it only on arrival."""
    parts: tuple[Part, ...]

    @property
    def sides(self) -> tuple[Side, Side]:
        first, second = self.parts
        return first.side, second.side

    @property
    def stations(self) -> tuple[str, str]:
        first, second = self.sides
        return first.station, second.station

    @property
    def is_ordered(self) -> bool:
        """The delivery still waits for its terminal's answer."""
        return self.paired_ms is None and self.keep_bits is None

    @property
    def is_over(self) -> bool:
        """The delivery has arrived, or is void."""
        return self.closed_ms is not None or self.keep_bits == 0

    @property
    def awaited_stations(self) -> tuple[str, ...]:
        """The stations that owe an answer."""
        if self.paired_ms is None:
            return ()
        return tuple(
            part.side.station
            for part in self.parts
            if part.done_bits is None and (self.keep_bits is not None or part.ready_bits is None)
        )

    @property
    def stations_with_a_file(self) -> tuple[str, ...]:
        """The stations that have released key, or have been told to and have not answered."""
        return tuple(
            part.side.station
            for part in self.parts
            if (self.keep_bits if part.done_bits is None else part.done_bits)
        )


class Step(NamedTuple):
    """A step of a delivery that waits for a device's answer."""

    satellite: str
    number: int
    keep_bits: int | None = None
    """The bits to release, if it is an order to a station."""


class DeliveryTotal(NamedTuple):
    made_bits: int
    arrived_bits: int
    voided_bits: int


class DeliveryTable:
    def __init__(self, database: Database) -> None:
        self._db = database

    def add(self, sides: Sequence[Side], **columns: object) -> None:
        """Store a delivery that has been ordered."""
        with self._db.writing() as db:
            marks = ", ".join("?" * len(columns))
            query = f"INSERT INTO numbered_deliveries ({', '.join(columns)}) VALUES ({marks})"
            row = db.execute(query, tuple(columns.values())).lastrowid
            for place, side in enumerate(sides):
                slices = json.dumps([(one.order, one.offset_bits, one.bits) for one in side.slices])
                part = row, place, side.station, slices
                columns_given = "delivery, place, station, slices"
                db.execute(f"INSERT INTO consignments ({columns_given}) VALUES (?, ?, ?, ?)", part)

    def update(self, delivery: Delivery, **columns: object) -> Delivery:
        """Change some of a delivery's columns, and return it as it then stands."""
        with self._db.writing() as db:
            query = f"UPDATE numbered_deliveries SET {' = ?, '.join(columns)} = ? WHERE id = ?"
            db.execute(query, (*columns.values(), delivery.id))
            return self._reread(delivery)

    def note_answer(self, delivery: Delivery, station: str, bits: int, *, done: bool) -> Delivery:
        """Store how many bits a station holds or has released, and return the delivery."""
        with self._db.writing() as db:
            db.execute(
                "UPDATE consignments SET ready_bits = IFNULL(ready_bits, ?), done_bits = ? "
                "WHERE delivery = ? AND station = ?",
                (bits, bits if done else None, delivery.id, station),
            )
            return self._reread(delivery)

    def awaiting_since_ms(self, delivery: Delivery, station: str, now_ms: int) -> int:
        """Return when a station first said that it awaits a block, which is now unless it has."""
        where, part = "WHERE delivery = ? AND station = ?", (delivery.id, station)
        query = f"SELECT awaiting_since_ms FROM consignments {where}"
        since_ms: int | None = self._db.read(query, *part).fetchone()[0]
        if since_ms is None or since_ms > now_ms:
            with self._db.writing() as db:
                db.execute(
                    f"UPDATE consignments SET awaiting_since_ms = ? {where}", (now_ms, *part)
                )
            return now_ms
        return since_ms

    def forget(self, deliveries: Sequence[Delivery]) -> None:
        if ids := [(one.id,) for one in deliveries]:
            with self._db.writing() as db:
                db.executemany("DELETE FROM consignments WHERE delivery = ?", ids)
                db.executemany("DELETE FROM numbered_deliveries WHERE id = ?", ids)

    def numbered(self, satellite: str, number: int) -> Delivery | None:
        return next(iter(self._where("satellite = ? AND number = ?", satellite, number)), None)

    def parity(self, delivery: Delivery) -> bytes:
        query = "SELECT parity FROM numbered_deliveries WHERE id = ?"
        return self._db.read(query, delivery.id).fetchone()[0] or b""

    def ordered(self, satellite: str, most: int = -1) -> list[Delivery]:
        """Return the oldest deliveries that wait for a satellite's terminal."""
        return self._where(f"satellite = ? AND {_ORDERED} ORDER BY id LIMIT ?", satellite, most)

    def owed_by(self, station: str, most: int) -> list[Step]:
        """Return the oldest steps that wait for a station's answer."""
        query = f"SELECT satellite, number, keep_bits FROM {_PARTS} WHERE owes AND station = ?"
        return list(
            map(Step._make, self._db.read(f"{query} ORDER BY delivery LIMIT ?", station, most))
        )

    def on_their_way(self, most: int) -> list[Delivery]:
        return self._where(f"{_ON_ITS_WAY} ORDER BY id LIMIT ?", most)

    def on_their_way_bits(self) -> int:
        query = f"SELECT SUM(IFNULL(keep_bits, bits)) FROM numbered_deliveries WHERE {_ON_ITS_WAY}"
        return int(self._db.read(query).fetchone()[0] or 0)

    def over_before(self, satellite: str, time_ms: int) -> list[Delivery]:
        """Return a satellite's deliveries that were ordered before a time, and are over."""
        condition = f"satellite = ? AND ordered_ms < ? AND NOT ({_ON_ITS_WAY})"
        return self._where(condition, satellite, time_ms)

    def ordered_bits(self) -> dict[str, int]:
        """Return the bits that wait for each satellite's terminal, for those that have any."""
        query = f"SELECT satellite, SUM(bits) FROM numbered_deliveries WHERE {_ORDERED} GROUP BY 1"
        return dict(self._db.read(query))

    def stalling_stations(self, paired_before_ms: int) -> list[str]:
        """Return the stations that owe an answer about key which was paired before a time."""
        oldest_of_the_next = (
            f"SELECT station, paired_ms FROM {_PARTS} WHERE owes AND station > ? "
            "AND keep_bits IS NOT 0 ORDER BY station, delivery LIMIT 1"
        )
        stalling, station = [], ""
        while row := self._db.read(oldest_of_the_next, station).fetchone():
            station, paired_ms = row
            stalling += [station] * (paired_ms < paired_before_ms)
        return stalling

    def blocks_in_use(self, station: str) -> set[str]:
        """Return the blocks that a station still needs for deliveries on their way."""
        query = f"SELECT slices FROM {_PARTS} WHERE station = ? AND done_bits IS NULL AND "
        rows = self._db.read(query + _ON_ITS_WAY, station)
        return {order for (slices,) in rows for order, *_ in json.loads(slices)}

    def add_to_totals(self, satellite: str, demand: str, **bits: int) -> None:
        """Add to some of the fields of a `DeliveryTotal`."""
        with self._db.writing() as db:
            whose = satellite, demand
            db.execute("INSERT OR IGNORE INTO delivery_totals VALUES (?, ?, 0, 0, 0)", whose)
            changes = ", ".join(f"{column} = {column} + ?" for column in bits)
            query = f"UPDATE delivery_totals SET {changes} WHERE satellite = ? AND demand = ?"
            db.execute(query, (*bits.values(), *whose))

    def totals(self, satellite: str | None = None) -> dict[str, DeliveryTotal]:
        """Return the totals by demand, of one satellite or of all."""
        rows = self._db.read(
            "SELECT demand, SUM(made_bits), SUM(arrived_bits), SUM(voided_bits) "
            "FROM delivery_totals WHERE satellite = IFNULL(?, satellite) GROUP BY 1",
            satellite,
        )
        return {demand: DeliveryTotal(*bits) for demand, *bits in rows}

    def _reread(self, changed: Delivery) -> Delivery:
        """Return a delivery as it now stands, and index the stations that owe it an answer."""
        [delivery] = self._where("id = ?", changed.id)
        with self._db.writing() as db:
            db.executemany(
                "UPDATE consignments SET owes = ? WHERE delivery = ? AND station = ?",
                [(g in delivery.awaited_stations, delivery.id, g) for g in delivery.stations],
            )
        return delivery

    def _where(self, condition: str, *values: object) -> list[Delivery]:
        query = f"SELECT {_COLUMNS} FROM numbered_deliveries WHERE {condition}"
        rows = self._db.read(query, *values).fetchall()
        return [Delivery._make((*row, tuple(self._parts(row[0])))) for row in rows]

    def _parts(self, delivery: int) -> Iterator[Part]:
        query = "SELECT station, slices, ready_bits, done_bits FROM consignments WHERE delivery = ?"
        for station, runs, *answers in self._db.read(f"{query} ORDER BY place", delivery):
            slices = (Slice(order=o, offset_bits=at, bits=bits) for o, at, bits in json.loads(runs))
            yield Part(Side(station=station, slices=tuple(slices)), *answers)


def split_to_size(first: list[Slice], second: list[Slice]) -> Iterator[list[tuple[Slice, ...]]]:
    """Yield two sides of equal length in pieces, each small enough for one delivery."""
    sides = [first, second]
    while sides[0]:
        within_count = (sum(one.bits for one in side[: limits.DELIVERY_SLICES]) for side in sides)
        bits = min(limits.DELIVERY_BITS, *within_count)
        halves = [_split(side, bits) for side in sides]
        yield [tuple(front) for front, _ in halves]
        sides = [back for _, back in halves]


def _split(slices: list[Slice], bits: int) -> tuple[list[Slice], list[Slice]]:
    """Return the slices that hold the first `bits`, and those that hold the rest."""
    front, back = [], []
    for one in slices:
        taken = min(bits, one.bits)
        if taken:
            front.append(one.model_copy(update={"bits": taken}))
        if taken < one.bits:
            rest = {"offset_bits": one.offset_bits + taken, "bits": one.bits - taken}
            back.append(one.model_copy(update=rest))
        bits -= taken
    return front, back
