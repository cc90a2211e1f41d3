"""A user's own channel loss against elevation, from CSV."""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from satlock_core import limits
from satlock_core.arrays import Floats
from satlock_core.errors import InputError, warn
from satlock_core.files.reading import read_text_with
from satlock_core.files.tally import Tally
from satlock_world.parsing.csv_tables import read_sheet
from satlock_world.parsing.quantities import DECIBELS, DEGREES, Column, column_of, unit_after
from satlock_world.parsing.sheet import Sheet

# Each column's headings, its units, and the most that it may be.
_COLUMNS = {
    "elevation_deg": (("elevation", "elev", "el"), DEGREES, 90),
    "loss_db": (("loss", "total_loss", "attenuation"), DECIBELS, 300),
}
_HIGH_ENOUGH_DEG = 70  # above which a low orbit's loss falls by less than a decibel
_LEAST_DB = 6  # a telescope would have to catch a quarter of the light
_SHUT_DB = 100  # such a row only says that nothing passes
_SCATTER_DB = 6  # between two rows of a measured table
_FROM_TRANSMITTANCE = "a transmittance T is a loss of -10 log10(T) dB"


class LossTable(NamedTuple):
    source: Path
    elevation_deg: Floats
    loss_db: Floats

    def transmittance(self, elevation_deg: Floats) -> Floats:
        """Return the transmittance, interpolated in decibels.

        Nothing passes below the first row, and the last holds above it.
        """
        loss_db = np.interp(elevation_deg, self.elevation_deg, self.loss_db, left=np.inf)
        return np.asarray(10 ** (-loss_db / 10))

    def warn_of_doubts(self, mask_deg: float) -> None:
        """Warn if the table leaves out some of a station's sky, or is unlike any channel's."""
        lowest_deg, highest_deg = self.elevation_deg[[0, -1]]
        if lowest_deg > mask_deg + 1:
            warn(
                f"{self.source}: starts at {lowest_deg:g}°, so nothing passes between there and "
                f"a station's mask of {mask_deg:g}°; add rows, or raise min_elevation_deg"
            )
        if highest_deg < _HIGH_ENOUGH_DEG:
            warn(
                f"{self.source}: ends at {highest_deg:g}°, and its loss there is used up to the "
                "zenith; add rows up to 90°"
            )
        if self.loss_db.max() <= 1:
            warn(f"{self.source}: no loss is above 1 dB; {_FROM_TRANSMITTANCE}")
        elif self.loss_db[-1] > self.loss_db[0]:
            warn(f"{self.source}: its loss grows with elevation; are these angles from the zenith?")
        elif (row := self._first_sudden_fall()) is not None:
            warn(
                f"{self.source}: its loss falls from {self.loss_db[row - 1]:g} to "
                f"{self.loss_db[row]:g} dB at {self.elevation_deg[row]:g}°, faster than range and "
                "air explain; is a row wrong, or the file cut short?"
            )
        elif self.loss_db.min() < _LEAST_DB:
            warn(
                f"{self.source}: {self.loss_db.min():g} dB is too little for a downlink; the table "
                "must hold the beam's spread and pointing as well as the atmosphere"
            )

    def _first_sudden_fall(self) -> int | None:
        """Return the row to which the loss falls by over three times the most that range gives."""
        range_db = -20 * np.log10(np.sin(np.radians(self.elevation_deg)).clip(1e-3))
        sudden = np.diff(self.loss_db) < 3 * np.diff(range_db) - _SCATTER_DB
        rows = np.flatnonzero(sudden & (self.loss_db[:-1] < _SHUT_DB))
        return int(rows[0]) + 1 if len(rows) else None


def read_loss_table(path: Path) -> LossTable:
    table, tally = read_text_with(_parse, path, limits.SETTINGS_FILE_BYTES)
    tally.report(harm="the loss may be wrong there")
    return table


@lru_cache(maxsize=16)
def _parse(text: str, source: Path) -> tuple[LossTable, Tally]:
    tally = Tally(source)
    sheet = read_sheet(
        text, source, lambda keys: all(_named(keys, n) for n in _COLUMNS), tally=tally
    )
    if sheet is None or len(sheet.rows) < 2:
        raise InputError(
            f"{source}: needs a header line with elevation_deg and loss_db, and two rows or more; "
            f"{_FROM_TRANSMITTANCE}"
        )
    columns = {name: _column(sheet, name, source) for name in _COLUMNS}
    losses: dict[float, float] = {}
    for row in sheet.rows:
        elevation_deg, loss_db = (
            _value(name, row.cells.get(column.key), column, row.place)
            for name, column in columns.items()
        )
        if elevation_deg not in losses:
            losses[elevation_deg] = loss_db
            tally.use()
        elif losses[elevation_deg] == loss_db:
            tally.skip("a repeat", row.place)
        else:
            raise InputError(
                f"{row.place}: the elevation {elevation_deg:g} has two losses; keep one"
            )
    if max(losses) < 1.6:
        raise InputError(f"{source}: its elevations look like radians; give degrees")
    return LossTable(source, *np.array(sorted(losses.items())).T), tally


def _named(keys: Sequence[str], name: str) -> dict[str, str]:
    """Return the columns that could be the one named, each with the unit in its heading."""
    headings, units, _ = _COLUMNS[name]
    found = ((key, unit_after(key, heading, units)) for key in keys for heading in headings)
    return {key: unit for key, unit in found if unit is not None}


def _column(sheet: Sheet, name: str, source: Path) -> Column:
    found = _named([name] if name in sheet.headings else list(sheet.headings), name)
    if len(found) > 1:
        raise InputError(f"{source}: {' and '.join(found)} could each be {name}; name one so")
    [(key, headed)] = found.items()
    column = column_of(sheet, key, _COLUMNS[name][1], headed, source)
    in_cells = all(cell.lower().endswith("db") for cell in sheet.column(key))
    if name == "loss_db" and not column.unit and not in_cells:
        raise InputError(
            f"{source}: {sheet.headings[key]!r} is not said to be in dB; if it is, name it loss_db"
        )
    return column


def _value(name: str, cell: str | None, column: Column, place: str) -> float:
    if cell is None:
        raise InputError(f"{place}: has no {name}; fill it in")
    value, most = column.value(cell, f"{place}, {name}"), _COLUMNS[name][2]
    if not 0 <= value <= most + 0.01:  # a right angle in radians is often rounded up
        fix = "; a loss is positive, so drop the sign" if name == "loss_db" and value < 0 else ""
        raise InputError(f"{place}: {name} must lie between 0 and {most}{fix}")
    return value
