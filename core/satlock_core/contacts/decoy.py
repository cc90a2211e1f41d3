"""The decoy link model: the finite key of a block of three-intensity, biased-basis BB84.

After Lim et al., Phys. Rev. A 89, 022307 (2014), with the Chernoff bounds of Sidhu et al.,
npj Quantum Information 8, 18 (2022). Key comes from the X basis and the phase error from Z. With
`both_bases` Z gives key too, with its phase error from X.

Every function takes plain numbers or arrays of blocks alike, and numba can compile it. A block's
`counts` are its detections at the signal, decoy and weakest intensity, then its errors likewise,
all before sifting. They add up over time, while key does not.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple, get_type_hints

import numpy as np

from satlock_core.arrays import Floats
from satlock_core.limits import LEAST_QUANTITY, MOST_QUANTITY

COUNTS = 6
TAIL_BOUNDS = "chernoff", "hoeffding", "asymptotic"
_CHERNOFF, _HOEFFDING, _ASYMPTOTIC = range(3)
_FLOOR = 1e-10  # keeps estimates positive, so that their ratios exist
_ALMOST_1 = 1 - np.finfo(float).eps

Amount = Any
"""A float, or an array with one for each block."""
Triple = tuple[Amount, Amount, Amount]


class KeyProtocol(NamedTuple):
    """The decoy `LinkModel`. Its name and fields are in plans and their digests, and must stay."""

    intensities: tuple[float, float, float]
    intensity_shares: tuple[float, float, float]
    key_basis_share: float
    error_correction_factor: float
    epsilon_secrecy: float
    epsilon_correctness: float
    tail_bound: int
    """The place of the bound's name in TAIL_BOUNDS."""
    binomial_sigmas: float
    """The normal quantile of 1 − ε_c under binomial error correction, and otherwise 0."""
    both_bases: bool = False
    key_efficiency: float = 1.0
    """The share of the formula's key that a terminal's processing keeps."""

    @property
    def counts_per_slot(self) -> int:
        return COUNTS

    def key_bits(self, counts: Amount) -> Amount:
        return block_key(self, counts)

    def key_ceiling_bits(self, counts: Floats, gain: float) -> float:
        """Return every sifted bit, less what the terminal's processing loses."""
        return float(gain * counts[:, :3].sum() * sifting(self) * self.key_efficiency)

    def observed(self, counts: Floats, rng: np.random.Generator) -> tuple[Floats, int, float]:
        """Draw the errors and the right detections, each from a Poisson distribution."""
        errors = rng.poisson(counts[3:])
        detections = errors + rng.poisson(np.maximum(0, counts[:3] - counts[3:]))
        total = int(detections.sum())
        seen = np.concatenate([detections, errors]).astype(float)
        return seen, total, float(errors.sum() / max(1, total))

    def with_plain_types(self) -> "KeyProtocol":
        fields: Iterable[tuple[Any, Any]] = zip(self, _FIELD_TYPES, strict=True)
        return KeyProtocol._make(
            tuple(map(float, value)) if np.ndim(value) else kind(value) for value, kind in fields
        )

    def summary(self) -> dict[str, Any]:
        return self._asdict() | {"tail_bound": TAIL_BOUNDS[self.tail_bound]}

    def check(self) -> None:
        signal, decoy, weakest = self.intensities
        if not (decoy > weakest >= 0 and 10 >= signal > decoy + weakest):
            raise ValueError("bad intensities")
        chances = self.key_basis_share, self.epsilon_secrecy, self.epsilon_correctness
        if not (
            all(LEAST_QUANTITY <= one < 1 for one in (*chances, *self.intensity_shares))
            and 0 < self.key_efficiency <= 1
            and self.tail_bound in range(len(TAIL_BOUNDS))
            and 1 <= self.error_correction_factor <= MOST_QUANTITY
            and 0 <= self.binomial_sigmas <= MOST_QUANTITY
            and decoy >= LEAST_QUANTITY
        ):
            raise ValueError("bad protocol")


_FIELD_TYPES = tuple(get_type_hints(KeyProtocol).values())


def entropy(chance: Amount) -> Amount:
    """Return the binary entropy h(p), in bits."""
    p = np.minimum(np.maximum(chance, 1e-300), 1 - 1e-16)
    return -p * np.log2(p) - (1 - p) * np.log2(1 - p)


def block_key(protocol: KeyProtocol, counts: Amount) -> Amount:
    """Return the secret bits of `counts` [COUNTS] or [COUNTS, blocks], before rounding down."""
    private_bits, _ = extractable(protocol, counts)
    sifted, qber = sifted_and_qber(protocol, counts)
    errors_at_most = sifted * qber
    if protocol.binomial_sigmas > 0:
        errors_at_most = _binomial_quantile(sifted, qber, protocol.binomial_sigmas)
    leaked_bits = leaked(protocol, sifted, qber, errors_at_most)
    return secret_bits(protocol, private_bits - leaked_bits)


def secret_bits(protocol: KeyProtocol, unleaked_bits: Amount) -> Amount:
    """Return ℓ = s_X0 + s_X1·(1 − h(φ)) − λ_EC − 6·log₂(21/ε_s) − log₂(2/ε_c)."""
    cost = 6 * np.log2(21 / protocol.epsilon_secrecy) + np.log2(2 / protocol.epsilon_correctness)
    cost *= (protocol.tail_bound != _ASYMPTOTIC) * (2 if protocol.both_bases else 1)
    return protocol.key_efficiency * np.maximum(0.0, unleaked_bits - cost)


def sifting(protocol: KeyProtocol) -> float:
    """Return the share of detections that fall in a basis which gives key."""
    in_z = (1 - protocol.key_basis_share) ** 2 if protocol.both_bases else 0.0
    return protocol.key_basis_share**2 + in_z


def sifted_and_qber(protocol: KeyProtocol, counts: Amount) -> tuple[Amount, Amount]:
    kept = sifting(protocol)
    sifted = np.maximum(kept * (counts[0] + counts[1] + counts[2]), _FLOOR)
    return sifted, kept * (counts[3] + counts[4] + counts[5]) / sifted


def extractable(protocol: KeyProtocol, counts: Amount) -> tuple[Amount, Amount]:
    """Return s_X0 + s_X1·(1 − h(φ)), plus the like for Z if it gives key, and X's phase error φ."""
    in_x, in_z = protocol.key_basis_share**2, (1 - protocol.key_basis_share) ** 2
    vacuum_x, single_x = _vacuum_and_single(protocol, _sifted(in_x, counts, 0))
    vacuum_z, single_z = _vacuum_and_single(protocol, _sifted(in_z, counts, 0))
    phase_error = _phase_error(protocol, _sifted(in_z, counts, 3), single_z, single_x)
    bits = vacuum_x + single_x * (1 - entropy(phase_error))
    if protocol.both_bases:
        phase_error_z = _phase_error(protocol, _sifted(in_x, counts, 3), single_x, single_z)
        bits = bits + vacuum_z + single_z * (1 - entropy(phase_error_z))
    return bits, phase_error


def leaked(protocol: KeyProtocol, sifted: Amount, qber: Amount, errors_at_most: Amount) -> Amount:
    """Return λ_EC, the bits that error correction discloses."""
    ideal = sifted * entropy(qber)
    if protocol.binomial_sigmas == 0:
        return protocol.error_correction_factor * ideal
    rate = np.minimum(np.maximum(qber, 1e-12), 0.5)
    extra = (errors_at_most - sifted * rate - 1) * np.log((1 - rate) / rate)
    extra -= np.log(sifted) / 2 + np.log(1 / protocol.epsilon_correctness)
    return np.maximum(protocol.error_correction_factor * ideal, ideal + extra)


def _binomial_quantile(trials: Amount, rate: Amount, sigmas: float) -> Amount:
    """Return Cornish and Fisher's quantile, which is within a few counts from 100 errors up."""
    spread = np.sqrt(trials * rate * np.maximum(0.0, 1 - rate))
    return trials * rate + sigmas * spread + (sigmas**2 - 1) * (1 - 2 * rate) / 6


def _sifted(share: float, counts: Amount, first: int) -> Triple:
    return share * counts[first], share * counts[first + 1], share * counts[first + 2]


def _limits(protocol: KeyProtocol, counts: Triple, k: int) -> tuple[Amount, Amount]:
    """Return lower and upper limits on intensity k's expected count, scaled by e^μ / p."""
    b, count = np.log(21 / protocol.epsilon_secrecy), counts[k]
    below = above = 0.0 * count
    if protocol.tail_bound == _CHERNOFF:
        below = b / 2 + np.sqrt(2 * b * count + b**2 / 4)
        above = b + np.sqrt(2 * b * count + b**2)
    elif protocol.tail_bound == _HOEFFDING:
        below = above = np.sqrt(b * (counts[0] + counts[1] + counts[2]) / 2)
    scale = np.exp(protocol.intensities[k]) / protocol.intensity_shares[k]
    return scale * (count - below), scale * (count + above)


def _emitted(protocol: KeyProtocol) -> tuple[float, float]:
    """Return τ_0 and τ_1, the chances that a pulse holds no photon, and one."""
    none = one = 0.0
    for k in range(3):
        empty = protocol.intensity_shares[k] * np.exp(-protocol.intensities[k])
        none, one = none + empty, one + empty * protocol.intensities[k]
    return none, one


def _vacuum_and_single(protocol: KeyProtocol, detections: Triple) -> tuple[Amount, Amount]:
    """Return lower limits on the detections that came from pulses of no photon, and of one."""
    (mu1, mu2, mu3), (tau0, tau1) = protocol.intensities, _emitted(protocol)
    _, high_signal = _limits(protocol, detections, 0)
    low_decoy, _ = _limits(protocol, detections, 1)
    low_weakest, high_weakest = _limits(protocol, detections, 2)
    # As in SatQuMA. Lim et al. take the decoy's upper limit, which matters only if μ3 > 0.
    vacuum = np.maximum(tau0 * (mu2 * low_weakest - mu3 * low_decoy) / (mu2 - mu3), _FLOOR)
    multi = (mu2**2 - mu3**2) / mu1**2 * (high_signal - vacuum / tau0)
    single = tau1 * mu1 * (low_decoy - high_weakest - multi)
    return vacuum, np.maximum(single / (mu1 * (mu2 - mu3) - mu2**2 + mu3**2), _FLOOR)


def _phase_error(
    protocol: KeyProtocol, errors_z: Triple, single_z: Amount, single_x: Amount
) -> Amount:
    _, mu2, mu3 = protocol.intensities
    spread = _limits(protocol, errors_z, 1)[1] - _limits(protocol, errors_z, 2)[0]
    single_errors = _emitted(protocol)[1] * spread / (mu2 - mu3)
    # Single photons cannot have made more errors than were seen in all.
    all_errors = errors_z[0] + errors_z[1] + errors_z[2]
    single_errors = np.maximum(np.minimum(single_errors, all_errors), _FLOOR)
    rate = np.minimum(single_errors / single_z, _ALMOST_1)
    if protocol.tail_bound != _ASYMPTOTIC:
        sampled, variance = 1 / single_z + 1 / single_x, rate * (1 - rate)
        odds = np.maximum(1.0, 441 * sampled / (variance * protocol.epsilon_secrecy**2))
        rate = rate + np.sqrt(sampled * variance / np.log(2) * np.log2(odds))
    return np.minimum(0.5, rate)
