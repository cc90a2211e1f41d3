"""The finite-key length of three-intensity, biased-basis BB84.

After Lim et al., Phys. Rev. A 89, 022307 (2014), with the Chernoff bounds of Sidhu et al.,
npj Quantum Information 8, 18 (2022). Key comes from the X basis and the phase error from Z.
Arrays are [blocks], or [3, blocks] with the signal, decoy and weakest intensity in that order.
"""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from satlock_core.arrays import Floats
from satlock_core.files.settings import Table
from satlock_world.links.entropy import entropy

_FLOOR = 1e-10  # keeps estimates positive, so that their ratios exist


@dataclass(frozen=True)
class Block:
    secret_bits: Floats
    qber: Floats
    phase_error: Floats
    key_basis_detections: Floats
    leaked_bits: Floats


class DecoyProtocol(Table):
    """The source, the detectors' noise and the security analysis. Defaults are for Micius."""

    pulse_rate_hz: float = Field(1e8, gt=0, le=1e11)
    intensities: tuple[float, float, float] = Field(
        (0.8, 0.1, 0.0), description="mean photon numbers: signal, decoy, weakest"
    )
    intensity_shares: tuple[float, float, float] = (0.5, 0.25, 0.25)
    key_basis_share: float = Field(0.5, gt=0, lt=1, description="Px")
    background_per_pulse: float = Field(5e-7, ge=0, lt=1, description="stray light and dark counts")
    intrinsic_error: float = Field(0.008, ge=0, lt=0.5)
    afterpulse_probability: float = Field(0.0, ge=0, lt=1)
    error_correction_factor: float = Field(1.16, ge=1)
    epsilon_secrecy: float = Field(1e-9, gt=0, lt=1)
    epsilon_correctness: float = Field(1e-15, gt=0, lt=1)
    tail_bound: Literal["chernoff", "hoeffding", "asymptotic"] = Field(
        "chernoff", description='or "hoeffding", or "asymptotic" for no finite-size cost'
    )
    error_correction: Literal["block", "binomial"] = Field(
        "block", description='or "binomial", which charges short blocks more'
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
        """Detections [3, ...] of each intensity per pulse sent, and the QBER [...] of them all."""
        shape = (3,) + (1,) * eta.ndim
        share = np.reshape(self.intensity_shares, shape)
        arrived = -np.expm1(-np.reshape(self.intensities, shape) * eta)
        background, afterpulse = self.background_per_pulse, self.afterpulse_probability
        detected = (1 + afterpulse) * (arrived + background * (1 - arrived))
        wrong = background / 2 + afterpulse * detected / 2 + self.intrinsic_error * arrived
        qber = (share * wrong).sum(axis=0) / np.maximum((share * detected).sum(axis=0), 1e-300)
        return share * detected, qber

    def block(self, eta: Floats, duration_s: Floats) -> Block:
        """Each row of [blocks, samples] as one block. `eta` includes the detectors."""
        detected, qber = self.per_pulse(eta)
        detected = detected * self.pulse_rate_hz * duration_s
        # Errors are shared among the intensities in proportion to their detections.
        return self.distil(detected.sum(axis=2), (detected * qber).sum(axis=2))

    def distil(self, detections: Floats, errors: Floats) -> Block:
        """ℓ = s_X0 + s_X1·(1 − h(φ)) − λ_EC − 6·log₂(21/ε_s) − log₂(2/ε_c), before sifting."""
        in_x, in_z = self.key_basis_share**2, (1 - self.key_basis_share) ** 2
        vacuum_x, single_x = self._vacuum_and_single(in_x * detections)
        _, single_z = self._vacuum_and_single(in_z * detections)
        phase_error = self._phase_error(in_z * errors, single_z, single_x)
        sifted = np.maximum(in_x * detections.sum(axis=0), _FLOOR)
        qber = in_x * errors.sum(axis=0) / sifted
        leaked = self._leaked(sifted, qber)
        bits = vacuum_x + single_x * (1 - entropy(phase_error)) - leaked
        if self.tail_bound != "asymptotic":
            bits -= 6 * np.log2(21 / self.epsilon_secrecy) + np.log2(2 / self.epsilon_correctness)
        return Block(np.maximum(0.0, bits), qber, phase_error, sifted, leaked)

    def _limits(self, counts: Floats) -> tuple[Floats, Floats]:
        """Lower and upper limits on each intensity's expected count, scaled by e^μ / p."""
        b = np.log(21 / self.epsilon_secrecy)
        if self.tail_bound == "chernoff":
            below = b / 2 + np.sqrt(2 * b * counts + b**2 / 4)
            above = b + np.sqrt(2 * b * counts + b**2)
        elif self.tail_bound == "hoeffding":
            below = above = np.sqrt(b * counts.sum(axis=0) / 2)
        else:
            below = above = 0.0
        scale = (np.exp(self.intensities) / self.intensity_shares)[:, None]
        return scale * (counts - below), scale * (counts + above)

    def _emitted(self, photons: Literal[0, 1]) -> float:
        """τ_n: the chance that a pulse holds this many photons."""
        mu = np.array(self.intensities)
        return float((self.intensity_shares * np.exp(-mu) * mu**photons).sum())

    def _vacuum_and_single(self, detections: Floats) -> tuple[Floats, Floats]:
        """Lower limits on the detections that came from pulses of no photon, and of one."""
        mu1, mu2, mu3 = self.intensities
        low, high = self._limits(detections)
        # As in SatQuMA. Lim et al. take the decoy's upper limit, which matters only if μ3 > 0.
        vacuum = self._emitted(0) * (mu2 * low[2] - mu3 * low[1]) / (mu2 - mu3)
        vacuum = np.maximum(vacuum, _FLOOR)
        multi = (mu2**2 - mu3**2) / mu1**2 * (high[0] - vacuum / self._emitted(0))
        single = self._emitted(1) * mu1 * (low[1] - high[2] - multi)
        return vacuum, np.maximum(single / (mu1 * (mu2 - mu3) - mu2**2 + mu3**2), _FLOOR)

    def _phase_error(self, errors_z: Floats, single_z: Floats, single_x: Floats) -> Floats:
        _, mu2, mu3 = self.intensities
        low, high = self._limits(errors_z)
        single_errors = self._emitted(1) * (high[1] - low[2]) / (mu2 - mu3)
        # Single photons cannot have made more errors than were seen in all.
        single_errors = np.maximum(np.minimum(single_errors, errors_z.sum(axis=0)), _FLOOR)
        rate = np.minimum(single_errors / single_z, 1 - np.finfo(float).eps)
        if self.tail_bound != "asymptotic":
            sampled, spread = 1 / single_z + 1 / single_x, rate * (1 - rate)
            odds = np.maximum(1.0, 441 * sampled / (spread * self.epsilon_secrecy**2))
            rate = rate + np.sqrt(sampled * spread / np.log(2) * np.log2(odds))
        return np.asarray(np.minimum(0.5, rate))

    def _leaked(self, sifted: Floats, qber: Floats) -> Floats:
        """λ_EC: the bits that error correction discloses."""
        ideal = sifted * entropy(qber)
        if self.error_correction == "block":
            return self.error_correction_factor * ideal
        from scipy.stats import binom  # slow to import, and rarely needed

        whole, qber = np.maximum(np.floor(sifted), 1), np.clip(qber, 1e-12, 0.5)
        tail = binom.ppf(self.epsilon_correctness * (1 + 1 / np.sqrt(whole)), whole, 1 - qber)
        extra = (sifted * (1 - qber) - tail - 1) * np.log((1 - qber) / qber)
        extra -= np.log(sifted) / 2 + np.log(1 / self.epsilon_correctness)
        return np.asarray(np.maximum(self.error_correction_factor * ideal, ideal + extra))
