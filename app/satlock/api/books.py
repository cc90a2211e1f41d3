"""Putting a controller's books right, and keeping a copy of them."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from satlock.api.operate import checked
from satlock.api.remote import Fleet, Key, Remote, require_answers, require_different_satellites
from satlock_core.errors import InputError, SatlockError, suggest
from satlock_core.wire.addresses import Addresses
from satlock_core.wire.capabilities import Capabilities
from satlock_core.wire.client import request
from satlock_core.wire.messages import Books, BooksRequest, Reconcile, Refused, Status


def books(satellite: str, to: Addresses, *, key: Key = None) -> Books:
    """Return a satellite's pools as the ledger has them, beside its terminal's last inventory."""
    asking = checked(BooksRequest, satellite=satellite)
    return _keeper(Fleet(to, key), asking).run(lambda remote: request(remote, asking, Books))


def reconcile(
    satellite: str,
    to: Addresses,
    *,
    key: Key = None,
    accept: bool = False,
    pools: Mapping[str, int] | None = None,
    paired: Mapping[str, int] | None = None,
    write_off: Sequence[str] = (),
    void: Sequence[int] = (),
    note: str = "",
) -> str:
    """Correct a satellite's books, and return what was done. `books` shows what needs correcting.

    `accept` takes the figures of the last inventory. For a terminal that states none, `pools` gives
    the bits that it holds by station, and `paired` the totals that it has carried out by demand.
    `write_off` gives up the pools of some stations, which their terminal then erases, and `void`
    gives up deliveries by number. The ledger keeps the `note`.
    """
    if not (accept or pools or paired or write_off or void):
        raise InputError(
            "there is nothing to reconcile; give --accept, --pool, --paired, --write-off or --void"
        )
    if accept and (pools or paired):
        raise InputError("give --accept or figures by hand, and not both")
    message = checked(
        Reconcile,
        satellite=satellite,
        accept=accept,
        pools=dict(pools or {}),
        paired=dict(paired or {}),
        write_off=(write_off,) if isinstance(write_off, str) else tuple(write_off),
        void=tuple(void),
        note=note,
    )
    fleet = Fleet(to, key)
    keeper = fleet.remotes[0]
    if not (fleet.is_one and keeper.spool):  # a spool may have no status yet
        keeper = _keeper(fleet, BooksRequest(satellite=satellite))
    return keeper.run(lambda remote: remote.obey(message))


def backup(state: str | Path, into: str | Path) -> None:
    """Copy a controller's state folder, even while it runs, into a new folder to start from."""
    from satlock_controller.storage.backup import back_up

    back_up(Path(state), Path(into))


def _keeper(fleet: Fleet, asking: BooksRequest) -> Remote:
    """Return the one controller that keeps a satellite's books.

    One that is on board says so itself. Any other is taken only if no silent one could be meant.
    """
    statuses, failures = fleet.each(Remote.status)
    require_different_satellites(statuses)
    found = [one for one in statuses if one.satellite == asking.satellite or fleet.is_one]
    if found:
        _require_reconciling(found[0], statuses[found[0]])
        return found[0]
    require_answers(failures)
    for remote, status in statuses.items():
        if not status.satellite:
            _require_reconciling(remote, status)
            found += [remote] if remote.run(lambda wire: _has_books(wire, asking)) else []
    if len(found) > 1:
        addresses = " and ".join(remote.address for remote in found)
        raise InputError(f"{addresses} each keep books for {asking.satellite}; give one address")
    if not found:
        on_board = [remote.satellite for remote in statuses if remote.satellite]
        advice = suggest(asking.satellite, on_board) if on_board else "check the name"
        raise InputError(f"no controller there has the satellite {asking.satellite!r}; {advice}")
    return found[0]


def _has_books(remote: Remote, asking: BooksRequest) -> bool:
    try:
        request(remote, asking, Books)
    except Refused as refused:
        if refused.reason != "unknown-name":
            raise
        return False
    return True


def _require_reconciling(remote: Remote, status: Status) -> None:
    if not Capabilities.of(status).numbers_deliveries:
        raise SatlockError(
            f"the controller at {remote.address} is of an earlier release, which cannot "
            "reconcile; upgrade it, and it will carry on from its ledger"
        )
