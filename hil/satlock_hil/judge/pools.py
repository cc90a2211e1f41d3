"""The ledger's pools are the terminals' own."""

from collections.abc import Container

from satlock_core.wire.messages import Pool, Status
from satlock_hil.devices.key_store import PoolName
from satlock_hil.devices.terminals import Terminals
from satlock_hil.judge.evidence import Evidence
from satlock_hil.judge.verdict import Verdict


def check_pools(
    verdict: Verdict,
    when: str,
    status: Status,
    terminals: Terminals,
    evidence: Evidence,
    misdated: Container[PoolName],
) -> None:
    """A pool whose reports are still on their way may show less, but never more.

    The `misdated` ones were paired while the clock was ahead. A ledger that goes by that time has
    them full for longer than they were, and so drops more.
    """
    store = terminals.store
    awaited = {
        (report.satellite, report.target)
        for report in terminals.unacknowledged.values()
        if report not in evidence.receipted
    }
    shown = {(pool.satellite, pool.station): pool for pool in status.pools}
    for name in sorted(shown.keys() | store.left.keys()):
        own = store.left[name], store.paired[name], store.dropped[name]
        theirs = _parts(shown[name]) if name in shown else (0, 0, 0)
        within = all(0 <= a <= b for a, b in zip(theirs, own, strict=True))
        if theirs == own or (name in awaited and within):
            continue
        lower = 0 <= theirs[0] <= own[0] and theirs[1] == own[1] and sum(theirs) <= sum(own)
        if name in misdated and lower:
            verdict.skip("pools", "key was paired while the clock was ahead, so its time is open")
        else:
            verdict.fail(
                "pools",
                f"{when}: {' to '.join(name)} has {theirs} bits left, paired and dropped, "
                f"but its terminal has {own}",
            )


def _parts(pool: Pool) -> tuple[int, int, int]:
    return pool.left_bits, pool.paired_bits, pool.dropped_bits
