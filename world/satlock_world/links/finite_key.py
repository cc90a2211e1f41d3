"""A decoy-state source and its detectors: what they count, and the key of a block of those counts.

Arrays are [blocks], or [3, blocks] with the signal, decoy and weakest intensity in that order.
"""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from satlock_core.arrays import Floats
from satlock_core.contacts.decoy import (
    TAIL_BOUNDS,
    KeyProtocol,
    extractable,
    leaked,
    secret_bits,
    sifted_and_qber,
)
from satlock_core.files.settings import Quantities


@dataclass(frozen=True)
class Block:
    secret_bits: Floats
    qber: Floats
    phase_error: Floats
    key_basis_detections: Floats
    leaked_bits: Floats


class DecoyProtocol(Quantities):
    """The source, the detectors' noise and the security analysis. Defaults are for Micius."""

    pulse_rate_hz: float = Field(1e8, gt=0, le=1e11)
    intensities: tuple[float, float, float] = Field(
        (0.8, 0.1, 0.0), description="mean photon numbers: signal, decoy, weakest"
    )
    intensity_shares: tuple[float, float, float] = (0.5, 0.25, 0.25)
    key_basis_share: float = Field(0.5, gt=0, lt=1, description="Px")
    both_bases: bool = Field(False, description="key from Z as well as X")
    key_efficiency: float = Field(
        1.0, gt=0, le=1, description="share of the formula's key that processing keeps"
    )
    background_per_pulse: float = Field(5e-7, ge=0, lt=1, description="stray light and dark counts")
    intrinsic_error: float = Field(0.008, ge=0, lt=0.5)
    afterpulse_probability: float = Field(0.0, ge=0, lt=1)
    error_correction_factor: float = Field(1.16, ge=1)
    epsilon_secrecy: float = Field(1e-9, gt=0, lt=1)
    epsilon_correctness: float = Field(1e-15, gt=0, lt=1)
    tail_bound: Literal["chernoff", "hoeffding", "asymptotic"] = Field(
        "chernoff", description="asymptotic has no finite-size cost"
    )
    error_correction: Literal["block", "binomial"] = Field(
        "block", description="binomial charges short blocks more"
    )

    @model_validator(mode="after")
    def _check_intensities(self) -> Self:
        signal, decoy, weakest = self.intensities
        if not (decoy > weakest >= 0 and 10 >= signal > decoy + weakest):
            raise ValueError("intensities must fall, and the first exceed the other two together")
        if min(self.intensity_shares) <= 0 or abs(sum(self.intensity_shares) - 1) > 1e-6:
            raise ValueError("intensity_shares must be positive and add up to 1")
        return self

    def per_pulse(self, eta: Floats) -> tuple[Floats, Floats]:
        """Return each intensity's detections [3, ...] per pulse sent, and the QBER [...] of all."""
        shape = (3,) + (1,) * eta.ndim
        share = np.reshape(self.intensity_shares, shape)
        arrived = -np.expm1(-np.reshape(self.intensities, shape) * eta)
        background, afterpulse = self.background_per_pulse, self.afterpulse_probability
        detected = (1 + afterpulse) * (arrived + background * (1 - arrived))
        wrong = background / 2 + afterpulse * detected / 2 + self.intrinsic_error * arrived
        qber = (share * wrong).sum(axis=0) / np.maximum((share * detected).sum(axis=0), 1e-300)
        return share * detected, qber

    @property
    def protocol(self) -> KeyProtocol:
        binomial = self.error_correction == "binomial"
        return KeyProtocol(
            self.intensities,
            self.intensity_shares,
            self.key_basis_share,
            self.error_correction_factor,
            self.epsilon_secrecy,
            self.epsilon_correctness,
            TAIL_BOUNDS.index(self.tail_bound),
            max(1e-9, -NormalDist().inv_cdf(self.epsilon_correctness)) * binomial,
            self.both_bases,
            self.key_efficiency,
        )

    def counts(self, eta: Floats, duration_s: Floats) -> Floats:
        """Return the counts [COUNTS, blocks] of [blocks, samples]. `eta` includes the detectors."""
        detected, qber = self.per_pulse(eta)
        detected = detected * self.pulse_rate_hz * duration_s
        # Errors are shared among the intensities in proportion to their detections.
        return np.concatenate([detected.sum(axis=2), (detected * qber).sum(axis=2)])

    def block(self, eta: Floats, duration_s: Floats) -> Block:
        """Distil each row of [blocks, samples] as one block."""
        protocol, counts = self.protocol, self.counts(eta, duration_s)
        private_bits, phase_error = extractable(protocol, counts)
        sifted, qber = sifted_and_qber(protocol, counts)
        leaked_bits = leaked(protocol, sifted, qber, self._errors_at_most(sifted, qber))
        bits = secret_bits(protocol, private_bits - leaked_bits)
        return Block(bits, qber, phase_error, sifted, leaked_bits)

    def _errors_at_most(self, sifted: Floats, qber: Floats) -> Floats:
        """Return the exact quantile of the errors, where `block_key` has a quick approximation."""
        if self.error_correction == "block":
            return sifted * qber
        from scipy.stats import binom  # slow to import, and rarely needed

        whole, right = np.maximum(np.floor(sifted), 1), 1 - np.clip(qber, 1e-12, 0.5)
        tail = binom.ppf(self.epsilon_correctness * (1 + 1 / np.sqrt(whole)), whole, right)
        return np.asarray(sifted - tail)
