"""The sky that a report describes, whatever its code, and the cover that follows from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

# The middle of each class, in eighths: FEW is 1 to 2, SCT 3 to 4 and BKN 5 to 7.
CLASS_OKTAS = {"FEW": 1.5, "SCT": 3.5, "BKN": 6.0, "OVC": 8.0, "VV": 8.0}
CLEAR_WORDS = ("SKC", "CLR", "NSC", "NCD", "CAVOK")
CLASS_MARGIN_OKTAS = 1  # from the middle of a class to its top


class Layer(NamedTuple):
    oktas: float | None
    base_ft: float | None = None
    fault: str = ""
    """Why it has no amount, if it has none."""

    def is_above(self, limit_ft: float | None) -> bool:
        return limit_ft is not None and self.base_ft is not None and self.base_ft > limit_ft


NO_AMOUNT = Layer(None, fault="cloud of unknown amount")
NOT_UNDERSTOOD = Layer(None, fault="cloud that was not understood")
SUSPECT = Layer(None, fault="cloud marked as suspect or erroneous")


@dataclass(frozen=True, eq=False, slots=True)
class Sky:
    """What one report says. Reports that say the same share one, so that it is judged once."""

    layers: tuple[Layer, ...] = ()
    total_oktas: float | None = None
    """The cover of all layers together, if the report states it."""
    obscured: bool = False
    low_cloud_only: bool = False
    unobserved_layers: int = 0
    """How many more layers its trend and its remarks hold."""
    correction: bool = False
    stand_in: bool = False
    """Whether it is wanted only where no fuller report is near."""
    from_ceiling: bool = False
    """Whether it is inferred from a ceiling, for want of any amount of cloud."""
    why_none: str = "no sky reported"

    @staticmethod
    def of_coded(layers: Sequence[Layer], *, stand_in: bool, low_cloud_only: bool = False) -> "Sky":
        """Return the sky of layers with no total. NOAA writes a clear sky as one of no oktas."""
        return Sky(
            tuple(layer for layer in layers if layer.oktas != 0),
            0 if any(layer.oktas == 0 for layer in layers) else None,
            low_cloud_only=low_cloud_only,
            stand_in=stand_in,
        )

    def oktas(self, limit_ft: float | None = None) -> float | None:
        """Return the least cover that the report allows, leaving out cloud above `limit_ft`.

        Layers may overlap, and in METAR each includes those below it, so they are never added up.
        """
        if self.obscured:
            return 8.0
        below, above = self._amounts(limit_ft)
        if self.total_oktas is None:
            return max(below, default=0.0) if below or above else None
        return max(0.0, self.total_oktas - sum(above), *below)

    @property
    def is_suspect(self) -> bool:
        return any(layer.fault == SUSPECT.fault for layer in self.layers)

    def has_unplaced_cloud(self, limit_ft: float) -> bool:
        """Return whether its total holds cloud that no layer puts above or below `limit_ft`."""
        if self.obscured or not self.total_oktas:
            return False
        below, above = self._amounts(limit_ft)
        return self.total_oktas > sum(below) + sum(above) + CLASS_MARGIN_OKTAS

    def _amounts(self, limit_ft: float | None) -> tuple[list[float], list[float]]:
        below: list[float] = []
        above: list[float] = []
        for layer in self.layers:
            if layer.oktas is not None:
                (above if layer.is_above(limit_ft) else below).append(layer.oktas)
        return below, above
