"""Prepare-and-measure BB84 on Qiskit Aer, to check the key-rate model against circuits."""

import itertools
import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error

from satlock_world.links.paper_link import PaperLink

CHANNEL_ERRORS = tuple(step / 50 for step in range(11))
_ETA = np.array([0.01])  # the rates are for one typical slot of the paper's link
_SLOT_S = 120.0
_STREAM = 5  # keeps the circuits' luck apart from the other draws made with the same seed


@dataclass(frozen=True)
class ChannelCheck:
    channel_error: float
    expected_qber: float
    measured_qber: float
    standard_error: float
    qubits: int
    """This counts the signals that survived sifting in all trials. The QBER is theirs."""
    sent_qubits: int
    analytic_rate: float
    """This is the finite key for each sifted signal, from the expected QBER."""
    measured_rate: float


@cache
def circuit(bit: int, sent_basis: int, spy_basis: int | None, read_basis: int) -> QuantumCircuit:
    """Return one qubit's circuit. Basis 1 is diagonal, and the result is classical bit 0."""
    path = QuantumCircuit(1, 2)
    if bit:
        path.x(0)
    if sent_basis:
        path.h(0)
    if spy_basis is not None:
        # Measuring leaves the qubit in the state that was seen, which is what the spy resends.
        if spy_basis:
            path.h(0)
        path.measure(0, 1)
        if spy_basis:
            path.h(0)
    path.id(0)  # the channel; it is not transpiled, which would remove it
    if read_basis:
        path.h(0)
    path.measure(0, 0)
    return path


def check_channel(
    channel_error: float, qubits: int, trials: int, seed: int, *, eavesdrop: bool
) -> ChannelCheck:
    rng = np.random.default_rng([_STREAM, seed, round(channel_error * 1e6)])
    noise = NoiseModel()
    # Depolarising with probability p flips a measured bit with probability p / 2.
    noise.add_all_qubit_quantum_error(depolarizing_error(2 * channel_error, 1), "id")
    simulator = AerSimulator(noise_model=noise, max_parallel_threads=1)
    kinds = list(itertools.product((0, 1), (0, 1), (0, 1) if eavesdrop else (None,), (0, 1)))
    sifted = errors = 0
    for _ in range(trials):
        # Qubits with the same random choices share a circuit, as its shots.
        for kind, shots in zip(
            kinds, rng.multinomial(qubits, [1 / len(kinds)] * len(kinds)), strict=True
        ):
            bit, sent_basis, _, read_basis = kind
            if shots and sent_basis == read_basis:
                job = simulator.run(
                    circuit(*kind), shots=int(shots), seed_simulator=int(rng.integers(2**31))
                )
                errors += sum(
                    n for read, n in job.result().get_counts().items() if int(read[-1]) != bit
                )
                sifted += int(shots)
    expected = 0.25 + channel_error / 2 if eavesdrop else channel_error
    measured = errors / max(1, sifted)
    return ChannelCheck(
        channel_error=channel_error,
        expected_qber=expected,
        measured_qber=measured,
        standard_error=math.sqrt(expected * (1 - expected) / max(1, sifted)),
        qubits=sifted,
        sent_qubits=qubits * trials,
        analytic_rate=_rate(expected),
        measured_rate=_rate(measured),
    )


def _rate(qber: float) -> float:
    link = PaperLink(intrinsic_error=min(qber, 0.499))
    signals = link.detections(_ETA, _SLOT_S) * link.sifting
    return float(link.finite_rate(link.asymptotic_rate(_ETA), signals)[0])
