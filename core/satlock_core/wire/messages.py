"""Every message on the wire, declared once. docs/protocol.md describes the exchanges.

A message is a msgpack map with `version` and `type`, followed by that map's CRC-32.
"""

import zlib
from typing import Annotated, Literal

import msgpack
from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from satlock_core import limits
from satlock_core.errors import SatlockError
from satlock_core.files.settings import explain
from satlock_core.names import Clock, LedgerTable, Policy, Relay
from satlock_core.times import LAST_MS

VERSION = 1

Name = Annotated[str, Field(min_length=1, max_length=2 * limits.NAME_CHARACTERS + 1)]
Ends = Annotated[tuple[Name, ...], Field(min_length=1, max_length=2)]
TimeMs = Annotated[int, Field(ge=0, le=LAST_MS)]
Count = Annotated[int, Field(ge=0, le=2**44)]
OrderId = Annotated[str, Field(max_length=32)]
Trouble = Annotated[str, Field(min_length=1, max_length=limits.TROUBLE_CHARACTERS)]
OwnOutages = Annotated[
    tuple[tuple[TimeMs, TimeMs], ...], Field(max_length=limits.OUTAGES_OF_A_NAME)
]
Sha256 = Annotated[str, Field(pattern="^[0-9a-f]{64}$")]
Cell = Annotated[int, Field(ge=-(2**63), lt=2**63)] | float | str | None
Mode = Literal["no-plan", "waiting", "running", "degraded", "holding", "ended"]


class Refused(SatlockError):
    """A message was not acted on. `reason` is a short fixed name, counted in the status."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(f"refused ({reason}): {detail}")
        self.reason = reason
        self.detail = detail


class _Record(BaseModel):
    # Unknown fields are ignored, so that a later release can add some.
    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)


class SkyReading(_Record):
    type: Literal["sky"] = "sky"
    station: Name
    clear: bool
    time_ms: TimeMs | None = None
    """The time at which the reading was taken. Without it, the reading dates from its arrival."""


class StockReading(_Record):
    """The key that a demand's users hold, as their key manager counts it."""

    type: Literal["stock"] = "stock"
    demand: Name
    bits: Count
    capacity_bits: Count
    """The most that the key manager can hold. A capacity of 0 means that its count is unknown."""
    time_ms: TimeMs | None = None
    """The time at which the reading was taken. Without it, the reading dates from its arrival."""


class Heartbeat(_Record):
    """A sign that these terminals are alive, and take their commands on this connection."""

    type: Literal["heartbeat"] = "heartbeat"
    satellites: Annotated[tuple[Name, ...], Field(max_length=limits.SATELLITES)]
    timelines: bool = False
    """The terminals take timelines. Only then is one ever sent."""
    stations: Annotated[tuple[Name, ...], Field(max_length=limits.STATIONS)] = ()
    """The stations whose telescopes take their timelines on this connection."""
    deliveries: bool = False
    """The satellites take numbered deliveries in place of `pair`, and state inventories."""
    delivery_stations: Annotated[tuple[Name, ...], Field(max_length=limits.STATIONS)] = ()
    """The stations that take their deliveries on this connection, whatever their mounts do."""
    troubles: Annotated[dict[Name, Trouble], Field(max_length=limits.STATIONS)] = {}
    """By station, why its mount is unfit. It gets no work, and its timelines still come here."""
    outages: Annotated[dict[Name, OwnOutages], Field(max_length=limits.STATIONS)] = {}
    """By station, all the outages that were declared there. Its timelines come here too."""


class Command(_Record):
    """An order to serve a target for one slot. A terminal with no command stays idle."""

    type: Literal["command"] = "command"
    satellite: Name
    time_ms: TimeMs
    duration_ms: Count
    relay: Relay
    target: Name
    satellites: Ends
    """All the satellites of the option. The first one reports."""
    stations: Ends
    order: OrderId = ""
    """The identity of the order. All its satellites get the same one."""


class Contact(_Record):
    order: OrderId
    satellite: Name
    station: Name
    start_ms: TimeMs
    """The time at which the contact's setup begins."""
    end_ms: TimeMs
    setup_ms: Count
    tle: Annotated[str, Field(pattern=r"^([ -~]{69}\n[ -~]{69})?$")] = ""
    """The satellite's two lines, in a station's timeline, if the plan has them."""


class Timeline(_Record):
    """All of one device's contacts that are in progress or to come. It replaces the one before."""

    type: Literal["timeline"] = "timeline"
    device: Literal["satellite", "station"]
    name: Name
    revision: Annotated[int, Field(ge=0)]
    """A number that rises with every change, so a timeline with a lower one is out of date."""
    contacts: tuple[Contact, ...]
    terminals: Count = 0
    """How many contacts the plan gives a station at once, or 0 if that is not said."""


TimeSpans = Annotated[tuple[tuple[TimeMs, TimeMs], ...], Field(max_length=limits.CLAIM_SPANS)]


class ReservedTime(_Record):
    satellite: Name
    start_ms: TimeMs
    end_ms: TimeMs


class Claim(_Record):
    """All that a satellite wants of a station before `until_ms`. It gives up the rest."""

    type: Literal["claim"] = "claim"
    satellite: Name
    station: Name
    number: Annotated[int, Field(ge=0)]
    until_ms: TimeMs
    wanted: TimeSpans
    reserved: tuple[ReservedTime, ...] = ()
    """What the satellite's plan reserves at the station before `until_ms`, for any satellite."""


class Grant(_Record):
    """A station's answer to the claim with this number."""

    type: Literal["grant"] = "grant"
    satellite: Name
    station: Name
    number: Annotated[int, Field(ge=0)]
    granted: TimeSpans
    taken: TimeSpans
    """The spans in which other satellites hold all the station's terminals."""


class Report(_Record):
    """The outcome of a command or a contact. The terminal repeats it until it has a receipt."""

    type: Literal["report"] = "report"
    satellite: Name
    time_ms: TimeMs
    relay: Relay
    target: Name
    detections: Count
    qber: Annotated[float, Field(ge=0, le=1)]
    secret_bits: Count
    order: OrderId = ""
    """The identity of the order. Without it, the order is found by the satellite and the time."""


class Receipt(_Record):
    """The controller's word that a report is on disk."""

    type: Literal["receipt"] = "receipt"
    satellite: Name
    time_ms: TimeMs
    held: str = ""
    """The reason that the report was held for an operator and not counted, if it was."""


class PairTotal(_Record):
    stations: tuple[Name, Name]
    bits: Annotated[int, Field(ge=0)]


class Pair(_Record):
    """All that a satellite should ever have paired. Totals make a repeat or a loss harmless."""

    type: Literal["pair"] = "pair"
    satellite: Name
    totals: tuple[PairTotal, ...]


class Paired(_Record):
    """The sum of the totals that a terminal has carried out."""

    type: Literal["paired"] = "paired"
    satellite: Name
    bits: Annotated[int, Field(ge=0)]


class Slice(_Record):
    """A run of bits in a block, which is the key of the contact with this order's id."""

    order: Annotated[OrderId, Field(pattern="^[0-9a-f]+$")]
    offset_bits: Count
    bits: Annotated[Count, Field(gt=0)]


Slices = Annotated[tuple[Slice, ...], Field(min_length=1, max_length=limits.DELIVERY_SLICES)]
ParityBytes = Annotated[bytes, Field(max_length=limits.DELIVERY_BITS // 8)]


class Side(_Record):
    """One station's bits in a delivery, which are its slices joined in this order."""

    station: Name
    slices: Slices


class Deliver(_Record):
    """An order to XOR two sides and erase them. It is repeated until its `parity` comes."""

    type: Literal["deliver"] = "deliver"
    satellite: Name
    number: Count
    demand: Name
    sides: tuple[Side, Side]


class Parity(_Record):
    """A terminal's answer to a `deliver`. It is public, and of no use without a station's side."""

    type: Literal["parity"] = "parity"
    satellite: Name
    number: Count
    sides: tuple[Side, Side]
    """The sides of the order that this answers."""
    parity: ParityBytes
    failed: Annotated[str, Field(max_length=200)] = ""
    """The reason that the delivery cannot be made, if it cannot. The parity is then empty."""


class Consignment(_Record):
    """One station's part in a delivery. It comes first as a question, and then as an order."""

    type: Literal["consignment"] = "consignment"
    station: Name
    satellite: Name
    number: Count
    demand: Name
    partner: Name
    """The demand's other station."""
    first: bool
    """These slices are the key. Otherwise the key is their XOR with the parity."""
    slices: Slices
    keep_bits: Count | None = None
    """How many leading bits to release. None only asks how many the station could."""
    parity: ParityBytes = b""
    """The parity, for a second station that is to release any bits."""


class Consigned(_Record):
    """A station's answer to a `consignment`."""

    type: Literal["consigned"] = "consigned"
    station: Name
    satellite: Name
    number: Count
    bits: Count
    """How many leading bits of its side it holds or, once it is `done`, has released."""
    done: bool
    """It has erased its slices, and will give this same answer from now on."""
    awaited: Annotated[tuple[OrderId, ...], Field(max_length=limits.DELIVERY_SLICES)] = ()
    """The blocks of its side that it has never been given, and which may still come."""


class InventoryRequest(_Record):
    """A request that a terminal answers with an `inventory`, and a station with `blocks`."""

    type: Literal["inventory-request"] = "inventory-request"
    device: Literal["satellite", "station"]
    name: Name
    token: Count


class HeldSlice(Slice):
    """A run of bits that a terminal still holds."""

    station: Name
    time_ms: TimeMs
    qber: Annotated[float, Field(ge=0, le=1)]
    """The time and the error rate are those of the block's report."""
    receipted: bool
    """The block's report has had its receipt."""


class MadeDelivery(_Record):
    """A delivery that a terminal has made, and whose parity it still keeps."""

    number: Count
    demand: Name
    sides: tuple[Side, Side]


class DemandTotal(_Record):
    demand: Name
    stations: tuple[Name, Name]
    bits: Count


class Inventory(_Record):
    """All that a terminal holds and has made. A long one comes in parts that share a token."""

    type: Literal["inventory"] = "inventory"
    satellite: Name
    token: Count
    """The token of the request that this answers, or 0 if nobody asked."""
    held: tuple[HeldSlice, ...]
    deliveries: tuple[MadeDelivery, ...]
    totals: tuple[DemandTotal, ...]
    """The bits of all the numbered deliveries that it has ever made, by demand."""
    last_number: Count
    """The highest number of a delivery that it has ever made."""
    part: Annotated[int, Field(ge=1, le=limits.INVENTORY_PARTS)] = 1
    parts: Annotated[int, Field(ge=1, le=limits.INVENTORY_PARTS)] = 1


class BlockLength(_Record):
    order: OrderId
    bits: Count


class Blocks(_Record):
    """The blocks that a station holds, each with the length that it had when it came."""

    type: Literal["blocks"] = "blocks"
    station: Name
    blocks: Annotated[tuple[BlockLength, ...], Field(max_length=limits.STATION_BLOCKS)]
    last_numbers: dict[Name, Count] = {}
    """By satellite, the highest number of a delivery that the station is done with."""


class Discard(_Record):
    """The answer to an `inventory` or `blocks`, which names what will never be used."""

    type: Literal["discard"] = "discard"
    device: Literal["satellite", "station"]
    name: Name
    slices: tuple[Slice, ...]
    """The bits to erase, as far as the device holds them."""
    numbers: tuple[Count, ...] = ()
    """The deliveries whose parities a terminal need keep no longer."""


class Tick(_Record):
    type: Literal["tick"] = "tick"
    time_ms: TimeMs


class Ping(_Record):
    """A message that comes back unchanged, after the replies to all that was sent before it."""

    type: Literal["ping"] = "ping"
    token: Count


class Chunk(_Record):
    """A part of an upload. With no data, it asks how the upload stands."""

    type: Literal["chunk"] = "chunk"
    sha256: Sha256
    size: Count
    offset: Count
    data: Annotated[bytes, Field(max_length=limits.CHUNK_BYTES)]
    patch: bool = False
    """The plan overrides only its own span, and discards no other."""
    compressed: bool = False
    """The data is compressed, which needs `takes_compressed`. Sizes and offsets stay plain."""


class UploadState(_Record):
    type: Literal["upload-state"] = "upload-state"
    state: Literal["receiving", "validating", "accepted"]
    received: Count
    detail: str = ""
    patch: bool = False
    """The chunk's `patch`, echoed because an older controller would take one for a plain plan."""
    takes_compressed: bool = False


class StatusRequest(_Record):
    type: Literal["status-request"] = "status-request"
    pools: bool = False
    """The status is to list the pools and pairings too, which can be long."""


class PlanSummary(_Record):
    id: str
    scenario: str
    digest: str
    start_ms: TimeMs
    end_ms: TimeMs
    issued_ms: int = 0


class Pool(_Record):
    satellite: Name
    station: Name
    in_bits: int
    paired_bits: int
    dropped_bits: int
    left_bits: int
    lost_bits: int = 0
    """The part of `dropped_bits` that was written off, since a device did not have it."""
    doubted_bits: int = 0
    """The part of `left_bits` that the terminal may not have. Nothing is paired from it."""


class DeliveryStatus(_Record):
    """A delivery that is on its way."""

    satellite: Name
    number: int | None
    """It gets its number once its terminal's inventory has been checked."""
    demand: Name
    bits: int
    ordered_ms: TimeMs
    state: str
    """`ordered` or `paired`."""
    waits_for: tuple[Name, ...]
    """The satellite, or the stations, whose answer it needs next."""


class Notice(_Record):
    """Something that happened, and waits until an operator has seen it."""

    number: int
    time_ms: TimeMs
    name: str
    detail: str


class Outage(_Record):
    """A span in which a station or a satellite gets no work."""

    type: Literal["outage"] = "outage"
    name: Name
    start_ms: TimeMs = 0
    end_ms: TimeMs = LAST_MS
    """The end of the span. An end that is past puts the device back into service."""
    add: bool = False
    """The name keeps its other outages, which this one would otherwise replace."""


class Retire(_Record):
    """An operator's word that a station's mount has no bridge any more, and is not waited for."""

    type: Literal["retire"] = "retire"
    station: Name


class StockStatus(_Record):
    """The key that a demand's users are estimated to hold."""

    demand: Name
    time_ms: TimeMs
    use_bits_per_day: float
    bits: int
    pending_bits: int
    """The key that is on its way: not yet confirmed, arrived, or shown by the key manager."""
    on_board_bits: int
    """The key that could be paired now, if no other demand drew on the same pools."""
    cover_days: float
    """The time for which `bits` last."""
    served_bits: int
    dry_s: int
    dry_spells: int
    read_ms: TimeMs | None
    """The time at which a key manager's figure was last believed."""
    counted_bits: int | None = None
    """The stock that decisions count on. An earlier release does not say."""

    @property
    def planning_bits(self) -> int:
        """The stock that decisions count on, whichever release sent this."""
        return self.bits + self.pending_bits if self.counted_bits is None else self.counted_bits


class SpooledRequest(_Record):
    """A request that the ground wrote to a spool."""

    id: str
    written_ms: TimeMs
    what: str
    state: str
    """`unanswered`, `done`, `refused`, `replaced` or `expired`."""
    detail: str
    parts: int
    arrived_parts: int
    """How many of its files the controller is known to hold, while it is unanswered."""


class SpoolState(_Record):
    """How a spool stands on the ground."""

    address: str
    satellite: str
    written_ms: TimeMs
    """The time at which the controller wrote the status, by its machine's clock."""
    age_ms: int
    requests: tuple[SpooledRequest, ...]
    """The unanswered requests, those that failed lately and the last few, the oldest first."""
    unusable_files: dict[str, int]
    """By the reason, how many files that came down could not be opened."""


class Status(_Record):
    type: Literal["status"] = "status"
    mode: Mode
    clock: Clock
    time_ms: TimeMs
    policy: Policy
    model: str | None
    qber_abort: float
    plan: PlanSummary | None
    waiting: tuple[PlanSummary, ...]
    slot: int | None
    delivered_bits: int
    demands: dict[str, int]
    """The bits ever delivered, by demand."""
    progress: dict[str, int]
    """The bits that count toward the running plan's objective, by demand."""
    pools: tuple[Pool, ...]
    pairings: tuple[Pair, ...]
    alarms: dict[str, tuple[str, ...]]
    counters: dict[str, int]
    refusals: dict[str, int]
    worst_cycle_ms: float
    confirmed_bits: int = 0
    """The part of `delivered_bits` that terminals have reported or confirmed as paired."""
    unacknowledged: tuple[Notice, ...] = ()
    """The oldest hundred of the notices that wait."""
    held_reports: int = 0
    outages: tuple[Outage, ...] = ()
    closing: bool = False
    """A closing pairing is still being worked out."""
    role: str = ""
    """The role of whoever asked."""
    stocks: tuple[StockStatus, ...] = ()
    satellite: str = ""
    """The satellite that the controller is on board, if any."""
    opening_bits: dict[str, int] | None = None
    """The part of `progress` that the plan began with. An earlier release does not say."""
    arrived_bits: int | None = None
    """The part of `confirmed_bits` that both stations have. An earlier release does not say."""
    arrived: dict[str, int] = {}
    """The bits that have ever arrived, by demand."""
    voided_bits: int = 0
    """The bits that were ordered but could not be delivered, which `delivered_bits` leaves out."""
    on_their_way: tuple[DeliveryStatus, ...] = ()
    """The oldest hundred of the deliveries that have neither arrived nor been voided."""
    on_their_way_bits: int = 0
    """The bits of all such deliveries."""
    spools: tuple[SpoolState, ...] = ()
    """The spools that the status was read from. Only the ground fills this in."""
    most_outages: int = 1
    """The number of outages that one name may have."""


class OverviewRequest(_Record):
    type: Literal["overview-request"] = "overview-request"
    known_plan: Annotated[str, Field(max_length=64)] = ""
    """The plan whose sites and orbits the asker already has."""


class Link(_Record):
    """A span in which a satellite serves a station: a contact, or one downlink of a slot."""

    satellite: Name
    station: Name
    start_ms: TimeMs
    end_ms: TimeMs


class PastOrder(_Record):
    """How a contact, or a slot's order, went."""

    satellite: Name
    target: Name
    start_ms: TimeMs
    end_ms: TimeMs
    expected_bits: int
    """The key that it should have given, by the sky that was seen."""
    state: str
    """`unreported`, `held` or `reported`."""
    bits: int | None
    """The key that was counted. It is None without a counted report, as are the next two."""
    detections: int | None
    qber: float | None


class Device(_Record):
    """A device that sends heartbeats."""

    kind: str
    """`terminal`, `telescope` or `station`, which is a station's process."""
    name: Name
    heard_ms: int | None
    """The time of its last heartbeat, or None if the controller has had none since it started."""
    takes_deliveries: bool


class Overview(_Record):
    """The figures that a console shows beside the status."""

    type: Literal["overview"] = "overview"
    plan: str = ""
    stations: tuple[Name, ...] = ()
    ordered: tuple[Link, ...] = ()
    planned: tuple[Link, ...] = ()
    sky: dict[str, tuple[int, bool]] = {}
    """The time of each station's last reading, and whether it was clear."""
    heard_ms: dict[str, int] = {}
    expected_bits: dict[str, int] = {}
    sites: dict[str, tuple[float, float]] = {}
    """Each station's latitude and longitude in degrees."""
    tles: dict[str, str] = {}
    recent: tuple[PastOrder, ...] = ()
    """The orders that ended last, the newest first."""
    devices: tuple[Device, ...] = ()
    pools: tuple[Pool, ...] = ()
    """The pools of the first satellites, with those whose key is in doubt before the others."""
    unlisted_pools: int = 0


class Cancel(_Record):
    type: Literal["cancel"] = "cancel"
    plan: Annotated[str, Field(min_length=4, max_length=64)]
    """The plan's id, or the start of it."""


class Acknowledge(_Record):
    type: Literal["acknowledge"] = "acknowledge"
    numbers: Annotated[tuple[Count, ...], Field(max_length=1000)] = ()
    """The numbers of the notices. With none, all are acknowledged."""
    clock: bool = False
    """The clock is right now, so slots that were decided for later times are void."""


class Ruling(_Record):
    """An operator's word on a held report."""

    type: Literal["ruling"] = "ruling"
    number: Count
    action: Literal["accept", "reject"]
    secret_bits: Count | None = None
    """The bits to count in place of those that the report gives."""
    note: Annotated[str, Field(max_length=500)] = ""


class BooksRequest(_Record):
    type: Literal["books-request"] = "books-request"
    satellite: Name


class PoolBooks(_Record):
    station: Name
    ledger_bits: int
    doubted_bits: int
    terminal_bits: int | None
    """What the pool would hold if the last inventory were accepted, or None if there is none."""


class Books(_Record):
    """One satellite's ledger, beside what its terminal last said."""

    type: Literal["books"] = "books"
    satellite: Name
    takes_deliveries: bool
    inventory_ms: TimeMs | None
    """The time at which the last inventory came, unless it has been accepted since."""
    pools: tuple[PoolBooks, ...]
    differences: tuple[str, ...]
    """The reasons for `pool-mismatch`, in words. Without any, the books agree."""
    unmakeable: tuple[int, ...] = ()
    """The numbers of the ordered deliveries that the terminal can no longer make."""
    unknown: tuple[int, ...] = ()
    """The numbers of the deliveries that the terminal keeps and the ledger lacks."""
    ordered: dict[str, int] = {}
    """By demand, the total that `pair` has ordered. A terminal that takes deliveries has none."""
    proven: dict[str, int] = {}
    """By demand, the part of that total which the terminal's sums prove."""
    paired_bits: int | None = None
    """The last sum that the terminal gave."""


class Reconcile(_Record):
    """An operator's word on what a satellite really holds."""

    type: Literal["reconcile"] = "reconcile"
    satellite: Name
    accept: bool = False
    """The last inventory is right."""
    pools: dict[Name, Count] = {}
    """By station, the bits that a terminal without inventories holds."""
    paired: dict[Name, Count] = {}
    """By demand, the total that such a terminal has carried out."""
    write_off: Annotated[tuple[Name, ...], Field(max_length=limits.STATIONS)] = ()
    """The stations whose pools on a terminal with inventories are to be given up, and erased."""
    void: Annotated[tuple[Count, ...], Field(max_length=1000)] = ()
    """The numbers of deliveries to give up."""
    note: Annotated[str, Field(max_length=500)] = ""


class Done(_Record):
    type: Literal["done"] = "done"
    detail: str
    untold: tuple[Name, ...] | None = None
    """For an outage, the stations whose mounts could not be told, and may have a contact in it."""


class LedgerRequest(_Record):
    type: Literal["ledger-request"] = "ledger-request"
    table: LedgerTable
    after: tuple[Cell, ...] = ()
    """The `next` of the page before."""


class LedgerPage(_Record):
    type: Literal["ledger-page"] = "ledger-page"
    columns: tuple[str, ...]
    rows: tuple[tuple[Cell, ...], ...]
    next: tuple[Cell, ...]
    """The `after` of the following page, which is empty on the last."""


class Ack(_Record):
    type: Literal["ack"] = "ack"


class Refusal(_Record):
    type: Literal["refusal"] = "refusal"
    reason: str
    detail: str


Message = (
    SkyReading | Heartbeat | Command | Report | Receipt | Pair | Paired | Tick | Ping
    | Chunk | UploadState | StatusRequest | Status | Ack | Refusal
    | Cancel | Outage | Acknowledge | Ruling | Done | LedgerRequest | LedgerPage | Timeline
    | OverviewRequest | Overview
    | Claim | Grant | StockReading
    | Deliver | Parity | Consignment | Consigned | InventoryRequest | Inventory | Blocks | Discard
    | BooksRequest | Books | Reconcile | Retire
)  # fmt: skip
Outgoing = list[tuple[bytes, Message]]
"""Messages to send, each with the route of the connection that it goes to."""
_MESSAGE: TypeAdapter[Message] = TypeAdapter(Annotated[Message, Field(discriminator="type")])


def encode(message: Message) -> bytes:
    """Return a message's frame, with its version and its checksum."""
    body: bytes = msgpack.packb({"version": VERSION, **message.model_dump()})
    return body + zlib.crc32(body).to_bytes(4, "big")


def decode(frame: bytes) -> Message:
    """Return the message in a frame. Whatever the bytes, nothing but Refused is raised."""
    body = frame[:-4]
    if not body or zlib.crc32(body).to_bytes(4, "big") != frame[-4:]:
        raise Refused("garbled", "the message's checksum fails")
    try:
        fields = msgpack.unpackb(body, use_list=False, max_ext_len=0)
    except (ValueError, TypeError, msgpack.UnpackException):
        raise Refused("malformed", "the message is not plain msgpack") from None
    if not isinstance(fields, dict):
        raise Refused("malformed", "the message is not a map")
    if fields.get("version") != VERSION:
        raise Refused("version", f"this end speaks version {VERSION} of the protocol")
    try:
        return _MESSAGE.validate_python(fields)
    except ValidationError as error:
        raise Refused("malformed", explain(error)[:200]) from None
