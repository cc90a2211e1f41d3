"""What a terminal measures: the table's figures, with counting noise."""

from typing import NamedTuple

import numpy as np

from satlock_core.arrays import NONE, Floats
from satlock_core.contacts.contact import Contact
from satlock_core.contacts.decoy import entropy
from satlock_core.contacts.link_model import LinkModel
from satlock_core.mission.mission import Mission
from satlock_world.scenario.scenario import Link

_STREAM = 2  # keeps the noise apart from the other draws made with the same seed


class Measurement(NamedTuple):
    detections: int
    qber: float
    secret_bits: int


class ShotNoise:
    """Each option's luck is fixed by the seed, whatever is chosen before it.

    Detections and errors on its weakest link are Poisson, taken as normal since they run to
    thousands. To first order the key follows the detections, less the cost of correcting the
    extra errors.
    """

    def __init__(self, mission: Mission, link: Link, slot_s: float, seed: int) -> None:
        table = mission.options
        exists = np.column_stack([table.stations != NONE, table.satellites[:, 1] != NONE])
        eta = np.where(exists, table.transmittance, np.inf).min(axis=1)
        expected, usual_qber = link.detections(eta, slot_s), link.qber(eta)
        luck = np.random.default_rng([_STREAM, seed]).standard_normal((len(table), 2))
        self._detections = np.maximum(1.0, expected + np.sqrt(expected) * luck[:, 0])
        sifted = self._detections * link.sifting
        self._qber = np.clip(usual_qber + np.sqrt(usual_qber / sifted) * luck[:, 1], 0.0, 0.5)
        extra = link.error_correction_factor * sifted * (entropy(self._qber) - entropy(usual_qber))
        self._secret_bits = np.maximum(0.0, table.bits * self._detections / expected - extra)
        self._bits = table.bits

    def measure(self, option: int, net_bits: float) -> Measurement:
        """Return an option's report. A handover or cloud makes `net_bits` the smaller."""
        share = net_bits / self._bits[option]
        qber = float(self._qber[option]) if share else 0.0
        return Measurement(
            int(self._detections[option] * share), qber, int(self._secret_bits[option] * share)
        )


def measure_block(model: LinkModel, counts: Floats, seed: int, contact: Contact) -> Measurement:
    """Distil a block with shot noise. Its luck is fixed by the seed, its link and its start."""
    rng = np.random.default_rng([_STREAM, seed, contact.satellite, contact.station, contact.start])
    seen, detections, qber = model.observed(counts, rng)
    return Measurement(detections, qber, int(model.key_bits(seen)))
