"""The key that a controller's ledger says is left, which may be from earlier flights."""

from typing import NamedTuple

from satlock_core.errors import InputError
from satlock_core.wire import messages as m
from satlock_core.wire.bits import bytes_for
from satlock_core.wire.client import Wire, request
from satlock_hil.devices.contact_terminals import ContactTerminals
from satlock_hil.devices.true_key import TrueBlock


def earlier_terminals(wire: Wire, opening: m.Status) -> dict[str, bool]:
    """Return whether each satellite that has had key under this ledger took deliveries."""
    if opening.on_their_way:
        raise InputError(
            "the controller has deliveries on their way from an earlier flight, whose key went "
            "with that flight's devices; start it again with an empty --state folder"
        )
    names = dict.fromkeys(pool.satellite for pool in opening.pools)
    return {
        name: request(wire, m.BooksRequest(satellite=name), m.Books).takes_deliveries
        for name in names
    }


class LedgerBlock(NamedTuple):
    """A row of the ledger's table `blocks`."""

    id: str
    satellite: str
    station: str
    time_ms: int
    first_bit: int
    end_bit: int


def ledger_blocks(wire: Wire) -> list[LedgerBlock]:
    """Return the blocks of which a controller's ledger has bits left."""
    blocks: list[LedgerBlock] = []
    after: tuple[m.Cell, ...] = ()
    while True:
        page = request(wire, m.LedgerRequest(table="blocks", after=after), m.LedgerPage)
        places = [page.columns.index(name) for name in LedgerBlock._fields]
        blocks += (LedgerBlock._make(row[place] for place in places) for row in page.rows)
        if not (after := page.next):
            return [block for block in blocks if block.first_bit < block.end_bit]


def take_over_key(wire: Wire, terminals: ContactTerminals) -> None:
    """Give the terminals and the stations the blocks that the ledger has bits left of."""
    for block in ledger_blocks(wire):
        if block.satellite in terminals.keys:
            true = TrueBlock(*block[:4], block.end_bit, 8 * bytes_for(block.end_bit))
            held = terminals.hold(true, qber=0.0)
            held.erase((0, block.first_bit))
            held.receipted = True
