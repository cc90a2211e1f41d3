"""The SATLOCK paper's link: diffraction, absorption, jitter and a simple finite-key penalty."""

from typing import Literal

import numpy as np
from pydantic import Field

from satlock_core.arrays import Floats
from satlock_core.contacts.decoy import entropy
from satlock_core.files.settings import Quantities

_FEWEST_SIGNALS = 1e4


class PaperLink(Quantities):
    model: Literal["paper"] = Field("paper", description="a real mission needs decoy")
    pulse_rate_hz: float = Field(1e8, gt=0, le=1e11)
    wavelength_nm: float = Field(850.0, gt=0)
    transmitter_diameter_m: float = Field(0.3, gt=0)
    receiver_diameter_m: float = Field(1.0, gt=0)
    zenith_transmittance: float = Field(0.8, gt=0, le=1)
    pointing_jitter_urad: float = Field(0.7, ge=0)
    detector_efficiency: float = Field(0.2, gt=0, le=1)
    dark_counts_hz: float = Field(300.0, ge=0)
    sifting: float = Field(0.5, gt=0, le=1, description="share of signals kept")
    mean_photon_number: float = Field(0.5, gt=0, le=10)
    intrinsic_error: float = Field(0.01, ge=0, lt=0.5, description="misalignment")
    error_correction_factor: float = Field(1.16, ge=1)
    epsilon_secrecy: float = Field(1e-10, gt=0, lt=1)

    @property
    def epsilon(self) -> float:
        """The chance that one block of key is not secure."""
        return self.epsilon_secrecy

    def samples(self, slot_s: float) -> int:
        """Return 1, since the geometry is taken once, at the middle of the slot."""
        return 1

    def downlink(self, elevation_deg: Floats, range_km: Floats) -> Floats:
        """Return η = zenith^(1/sin el) · min(1, (D_r·D_t / 2λL)²) · exp(−2(σ_p/w_b)²)."""
        air = self.zenith_transmittance ** (1 / np.sin(np.radians(elevation_deg)))
        return np.asarray(air * self._vacuum(self.receiver_diameter_m, range_km))

    def crosslink(self, range_km: Floats) -> Floats:
        return self._vacuum(self.transmitter_diameter_m, range_km)

    def _vacuum(self, receiver_m: float, range_km: Floats) -> Floats:
        beam_rad = self.wavelength_nm * 1e-9 / self.transmitter_diameter_m
        caught = np.minimum(1.0, (receiver_m / (2 * beam_rad * range_km * 1e3)) ** 2)
        return np.asarray(caught * np.exp(-2 * (self.pointing_jitter_urad * 1e-6 / beam_rad) ** 2))

    def detections(self, eta: Floats, duration_s: Floats | float) -> Floats:
        """Return the number of detections before sifting.

        As in the paper there is no factor μ, so it is about twice the physical count.
        """
        return self.pulse_rate_hz * eta * self.detector_efficiency * duration_s

    def qber(self, eta: Floats) -> Floats:
        dark, signal = self._dark_per_pulse, self._signal(eta)
        return (dark / 2 + self.intrinsic_error * signal) / np.maximum(dark + signal, 1e-300)

    def key_bits(self, eta: Floats, duration_s: Floats) -> Floats:
        """Return the secret bits [blocks] from transmittances and durations [blocks, samples]."""
        total_s = duration_s.sum(axis=1)
        mean = (eta * duration_s).sum(axis=1) / np.maximum(total_s, 1e-9)
        signals = self.detections(mean, total_s) * self.sifting
        return signals * self.finite_rate(self.asymptotic_rate(mean), signals)

    def asymptotic_rate(self, eta: Floats) -> Floats:
        """Return R∞ = (Y1·μ·e^−μ / Q)·(1 − h(e1)) − f_EC·h(E), per sifted signal."""
        dark, mu = self._dark_per_pulse, self.mean_photon_number
        single_yield = np.maximum(dark + eta * self.detector_efficiency, 1e-300)
        single_error = (dark / 2 + self.intrinsic_error * (single_yield - dark)) / single_yield
        single_share = (
            single_yield * mu * np.exp(-mu) / np.maximum(dark + self._signal(eta), 1e-300)
        )
        leaked = self.error_correction_factor * entropy(self.qber(eta))
        return np.asarray(single_share * (1 - entropy(single_error)) - leaked)

    def finite_rate(self, asymptotic_rate: Floats, signals: Floats) -> Floats:
        """Return R = max(0, R∞ − 7·√(log₂(2/ε_s) / n)), or 0 below 10⁴ signals."""
        penalty = 7 * np.sqrt(np.log2(2 / self.epsilon_secrecy) / np.maximum(signals, 1.0))
        return np.where(signals >= _FEWEST_SIGNALS, np.maximum(0.0, asymptotic_rate - penalty), 0.0)

    @property
    def _dark_per_pulse(self) -> float:
        return self.dark_counts_hz / self.pulse_rate_hz

    def _signal(self, eta: Floats) -> Floats:
        return -np.expm1(-self.mean_photon_number * eta * self.detector_efficiency)
