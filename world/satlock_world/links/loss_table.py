"""A user's own channel loss against elevation, from CSV."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from satlock_core import limits
from satlock_core.arrays import Floats
from satlock_core.errors import InputError
from satlock_core.files.reading import read_text
from satlock_world.parsing.csv_tables import number, read_sheet

_COLUMNS = {"elevation_deg": 90, "loss_db": 300}  # with the most that each may be


class LossTable(NamedTuple):
    elevation_deg: Floats
    loss_db: Floats

    def transmittance(self, elevation_deg: Floats) -> Floats:
        """Return the transmittance, interpolated in decibels.

        Nothing passes below the first row, and the last holds above it.
        """
        loss_db = np.interp(elevation_deg, self.elevation_deg, self.loss_db, left=np.inf)
        return np.asarray(10 ** (-loss_db / 10))


def read_loss_table(path: Path) -> LossTable:
    text = read_text(path, limits.SETTINGS_FILE_BYTES)
    sheet = read_sheet(text, path, lambda keys: _COLUMNS.keys() <= set(keys))
    if sheet is None or len(sheet.rows) < 2:
        raise InputError(
            f"{path}: needs a header line with elevation_deg and loss_db, and two rows or more"
        )
    losses: dict[float, float] = {}
    for row in sheet.rows:
        values = []
        for column, most in _COLUMNS.items():
            if column not in row.cells:
                raise InputError(f"{row.place}: has no {column}; fill it in")
            values.append(number(row.cells[column], f"{row.place}, {column}"))
            if not 0 <= values[-1] <= most:
                raise InputError(f"{row.place}: {column} must lie between 0 and {most}")
        if losses.setdefault(values[0], values[1]) != values[1]:
            raise InputError(f"{row.place}: the elevation {values[0]:g} has two losses; keep one")
    return LossTable(*np.array(sorted(losses.items())).T)
