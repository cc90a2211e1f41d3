"""The decoy link: optics calibrated on flown missions, with a full finite-key analysis."""

import math
from typing import Any, Literal

import numpy as np
from pydantic import Field, model_validator

from satlock_core.arrays import Floats
from satlock_world.links.finite_key import DecoyProtocol

_SAMPLE_S = 10.0

# Published figures from Li et al., Nature 640, 47 (2025). The optics are the station's 49% times
# the time gate's 80%. Atmosphere, pointing and noise are left as for Micius.
_JINAN_1 = {
    "pulse_rate_hz": 625e6,
    "intensities": (0.8, 0.1, 0.001),
    "transmitter_diameter_m": 0.2,
    "receiver_diameter_m": 0.28,
    "divergence_urad": 9.5,
    "optics_efficiency": 0.392,
    "detector_efficiency": 0.6,
}


class DecoyLink(DecoyProtocol):
    """Defaults are the Micius preset: Liao et al., Nature 549, 43 (2017)."""

    model: Literal["decoy"] = Field("decoy", description='or "paper"')
    preset: Literal["micius", "jinan-1"] = Field(
        "micius", description='or "jinan-1"; it sets every key that you leave out'
    )
    divergence_urad: float = Field(10.0, gt=0)
    transmitter_diameter_m: float = Field(0.3, gt=0, description="receives between satellites")
    receiver_diameter_m: float = Field(1.0, gt=0)
    zenith_transmittance: float = Field(0.7, gt=0, le=1)
    pointing_loss_db: float = Field(3.0, ge=0)
    optics_efficiency: float = Field(0.16, gt=0, le=1)
    detector_efficiency: float = Field(0.5, gt=0, le=1)

    @model_validator(mode="before")
    @classmethod
    def _apply_preset(cls, given: Any) -> Any:
        jinan = isinstance(given, dict) and given.get("preset") == "jinan-1"
        return _JINAN_1 | given if jinan else given

    @property
    def epsilon(self) -> float:
        """The chance that one block of key is not secure."""
        return self.epsilon_secrecy + self.epsilon_correctness

    @property
    def sifting(self) -> float:
        return self.key_basis_share**2

    def samples(self, slot_s: float) -> int:
        return math.ceil(slot_s / _SAMPLE_S)

    def downlink(self, elevation_deg: Floats, range_km: Floats) -> Floats:
        """η = min(1, (D_r / (divergence·L))²) · zenith^(1/sin el) · pointing · optics · detector"""
        air = self.zenith_transmittance ** (1 / np.sin(np.radians(elevation_deg)))
        return np.asarray(air * self._vacuum(self.receiver_diameter_m, range_km))

    def crosslink(self, range_km: Floats) -> Floats:
        return self._vacuum(self.transmitter_diameter_m, range_km)

    def _vacuum(self, receiver_m: float, range_km: Floats) -> Floats:
        caught = np.minimum(1.0, (receiver_m / (self.divergence_urad * 1e-3 * range_km)) ** 2)
        pointing = 10 ** (-self.pointing_loss_db / 10)
        return caught * pointing * self.optics_efficiency * self.detector_efficiency

    def detections(self, eta: Floats, duration_s: Floats | float) -> Floats:
        """Before sifting."""
        return np.asarray(self.per_pulse(eta)[0].sum(axis=0) * self.pulse_rate_hz * duration_s)

    def qber(self, eta: Floats) -> Floats:
        return self.per_pulse(eta)[1]

    def key_bits(self, eta: Floats, duration_s: Floats) -> Floats:
        """[blocks] Secret bits, from [blocks, samples] of transmittance and their durations."""
        return self.block(eta, duration_s).secret_bits
