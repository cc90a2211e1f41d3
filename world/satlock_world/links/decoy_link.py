"""The decoy link: optics calibrated on flown missions, with a full finite-key analysis."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from satlock_core.arrays import Floats
from satlock_core.contacts.decoy import sifting
from satlock_world.links.finite_key import DecoyProtocol
from satlock_world.links.loss_table import read_loss_table
from satlock_world.links.presets import PRESETS

_SAMPLE_S = 10.0


class DecoyLink(DecoyProtocol):
    """A decoy source with its optics. The defaults are Micius's: Liao et al., Nature 549, 43
    (2017).
    """

    model: Literal["decoy"] = "decoy"
    preset: Literal["micius", "jinan-1", "micius-flown", "jinan-1-flown"] = Field(
        "micius", description="it sets keys that you leave out"
    )
    beam: Literal["flat", "gaussian"] = Field(
        "flat", description="a Gaussian's divergence is the full angle at 1/e²"
    )
    divergence_urad: float = Field(10.0, gt=0)
    transmitter_diameter_m: float = Field(0.3, gt=0, description="receives between satellites")
    receiver_diameter_m: float = Field(1.0, gt=0)
    zenith_transmittance: float = Field(0.7, gt=0, le=1)
    pointing_loss_db: float = Field(3.0, ge=0)
    optics_efficiency: float = Field(0.16, gt=0, le=1)
    detector_efficiency: float = Field(0.5, gt=0, le=1)
    loss_file: Path | None = Field(
        None, description="in place of beam, atmosphere and pointing", examples=["loss.csv"]
    )
    scatter_db: float = Field(0.0, ge=0, le=10, description="of the loss, from pass to pass")

    @model_validator(mode="wrap")
    @classmethod
    def _apply_preset(cls, given: Any, handler: Callable[[Any], Self]) -> Self:
        """Fill in the preset's keys, but not as given, so that another preset replaces them."""
        if not isinstance(given, dict):
            return handler(given)
        link = handler(PRESETS.get(str(given.get("preset")), {}) | given)
        link.model_fields_set.intersection_update(given)
        return link

    @property
    def epsilon(self) -> float:
        """The chance that one block of key is not secure."""
        return (self.epsilon_secrecy + self.epsilon_correctness) * (2 if self.both_bases else 1)

    @property
    def sifting(self) -> float:
        return sifting(self.protocol)

    def samples(self, slot_s: float) -> int:
        return math.ceil(slot_s / _SAMPLE_S)

    def downlink(self, elevation_deg: Floats, range_km: Floats) -> Floats:
        """Return η = caught · zenith^(1/sin el) · pointing · optics · detector."""
        if self.loss_file:
            channel = read_loss_table(self.loss_file).transmittance(elevation_deg)
            return channel * self.optics_efficiency * self.detector_efficiency
        air = self.zenith_transmittance ** (1 / np.sin(np.radians(elevation_deg)))
        return np.asarray(air * self._vacuum(self.receiver_diameter_m, range_km))

    def crosslink(self, range_km: Floats) -> Floats:
        return self._vacuum(self.transmitter_diameter_m, range_km)

    def _vacuum(self, receiver_m: float, range_km: Floats) -> Floats:
        """Return the transmittance without air.

        With x = (D_r / (divergence·L))², a flat beam has x caught, and a Gaussian 1 − e^(−2x).
        """
        area = (receiver_m / (self.divergence_urad * 1e-3 * range_km)) ** 2
        caught = -np.expm1(-2 * area) if self.beam == "gaussian" else np.minimum(1.0, area)
        pointing = 10 ** (-self.pointing_loss_db / 10)
        return caught * pointing * self.optics_efficiency * self.detector_efficiency

    def detections(self, eta: Floats, duration_s: Floats | float) -> Floats:
        """Return the number of detections before sifting."""
        return np.asarray(self.per_pulse(eta)[0].sum(axis=0) * self.pulse_rate_hz * duration_s)

    def qber(self, eta: Floats) -> Floats:
        return self.per_pulse(eta)[1]

    def key_bits(self, eta: Floats, duration_s: Floats) -> Floats:
        """Return the secret bits [blocks] from transmittances and durations [blocks, samples]."""
        return self.block(eta, duration_s).secret_bits
