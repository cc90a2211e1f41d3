"""The BB84 check. It needs an extra, which is imported only when it is called."""

from dataclasses import asdict
from typing import Any

from satlock.arguments import Progress, check_range, needs_extra, silent


def bb84(
    *,
    qubits: int = 500,
    trials: int = 5,
    seed: int = 0,
    eavesdrop: bool = False,
    progress: Progress = silent,
) -> list[dict[str, Any]]:
    """Run BB84 circuits on Qiskit Aer, and return a row for each channel error from 0 to 0.20.

    A row sets the measured QBER and key rate beside the model's. Each of the `trials` sends
    `qubits`, and with `eavesdrop` every one is intercepted and resent. This needs the `bb84` extra.
    """
    check_range("the number of qubits", qubits, 10, 10_000_000)
    check_range("the number of trials", trials, 1, 1000)
    check_range("the seed", seed, 0)
    with needs_extra("bb84"):
        from satlock_hil.bb84 import CHANNEL_ERRORS, check_channel
    rows = []
    for done, channel_error in enumerate(CHANNEL_ERRORS, 1):
        rows.append(asdict(check_channel(channel_error, qubits, trials, seed, eavesdrop=eavesdrop)))
        progress("Running circuits", done, len(CHANNEL_ERRORS))
    return rows
