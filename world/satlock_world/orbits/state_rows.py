"""The rows of numbers in an ephemeris, of which a file may hold half a million."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from satlock_core.arrays import Floats
from satlock_world.parsing.quantities import number

_ROWS_AT_ONCE = 2000


@dataclass
class StateRows:
    """Rows as they were written."""

    where: str
    """What comes before a row's count in its place, such as "a.oem, line"."""
    counts: list[int] = field(default_factory=list)
    texts: list[str] = field(default_factory=list)

    def add(self, count: int, text: str) -> None:
        self.counts.append(count)
        self.texts.append(text)

    def place(self, row: int) -> str:
        return f"{self.where} {self.counts[row]}"

    def take_numbers(self, columns: Sequence[int], separator: str | None = None) -> Floats:
        """Return the numbers [rows, columns], and let go of their text."""
        texts, self.texts = self.texts, []
        table = np.empty((len(texts), len(columns)))
        for first in range(0, len(texts), _ROWS_AT_ONCE):
            some = texts[first : first + _ROWS_AT_ONCE]
            part = table[first : first + len(some)]
            try:
                plain = [text.replace(",", ".").replace("−", "-") for text in some]
                part[:] = np.loadtxt(plain, delimiter=separator, usecols=columns, comments=None)
            except ValueError:
                part[:] = np.nan
            for row in np.flatnonzero(~np.isfinite(part).all(axis=1)).tolist():
                cells = some[row].split(separator)  # slowly, to name the cell that is wrong
                part[row] = [number(cells[column], self.place(first + row)) for column in columns]
        return table
