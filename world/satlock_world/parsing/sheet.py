"""A table of text, from whatever file it came.

A table may have millions of rows, so each column is kept as a few long strings. `Sheet.column`
and `Sheet.places` are the cheap way to read it, and `Sheet.rows` makes each row when it is asked.
"""

import re
from abc import abstractmethod
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import TypeVar, overload

_T = TypeVar("_T")


@dataclass(frozen=True, slots=True)
class Row:
    place: str
    cells: dict[str, str]
    """The row's cells by column key, without the empty ones."""


@dataclass(frozen=True)
class Sheet:
    headings: dict[str, str]
    """The headings as they were written, by column key. A unit from `units` follows in brackets."""
    rows: Sequence[Row]
    preamble: list[list[str]]
    """The lines above the header, or the last hundred of them."""
    units: dict[str, str] = field(default_factory=dict)
    """What a row of units under the header says, by column key and without brackets."""

    def column(self, key: str) -> list[str]:
        """Return a column's cells, with "" for each empty one."""
        if isinstance(self.rows, PackedRows):
            return self.rows.column(key)
        return [row.cells.get(key, "") for row in self.rows]

    @cached_property
    def places(self) -> Sequence[str]:
        """Each row's place, such as "cloud.csv, line 12"."""
        if isinstance(self.rows, PackedRows):
            return self.rows.places
        return [row.place for row in self.rows]


class _MadeOnDemand(Sequence[_T]):
    @abstractmethod
    def _make(self, index: int) -> _T: ...

    @overload
    def __getitem__(self, index: int) -> _T: ...
    @overload
    def __getitem__(self, index: slice) -> list[_T]: ...
    def __getitem__(self, index: int | slice) -> _T | list[_T]:
        if isinstance(index, slice):
            return list(map(self._make, range(len(self))[index]))
        return self._make(index)


class _Places(_MadeOnDemand[str]):
    def __init__(self, source: object) -> None:
        self._start, self.lines = f"{source}, line ", array("I")

    def __len__(self) -> int:
        return len(self.lines)

    def __iter__(self) -> Iterator[str]:
        return (f"{self._start}{line}" for line in self.lines)

    def _make(self, index: int) -> str:
        return f"{self._start}{self.lines[index]}"


class PackedRows(_MadeOnDemand[Row]):
    """Rows in blocks. In a block each column is one string, with a NUL between its cells."""

    def __init__(self, keys: list[str], source: object) -> None:
        self._keys, self.places = keys, _Places(source)
        self._blocks: dict[str, list[str]] = {key: [] for key in keys if key}

    def add_block(self, cells: list[str], lines: Sequence[int]) -> None:
        """Add whole rows, whose cells are given one after another."""
        self.places.lines.extend(lines)
        for index, key in enumerate(self._keys):
            if key and cells:
                self._blocks[key].append("\0".join(map(str.strip, cells[index :: len(self._keys)])))

    def column(self, key: str) -> list[str]:
        if key not in self._blocks:
            return [""] * len(self)
        column: list[str] = []
        for block in self._blocks[key]:
            cells = block.split("\0")
            shared: dict[str, str] = {}  # so that equal cells cost one string
            column += map(shared.setdefault, cells, cells)
        return column

    def __len__(self) -> int:
        return len(self.places)

    def __iter__(self) -> Iterator[Row]:
        columns = (chain.from_iterable(b.split("\0") for b in c) for c in self._blocks.values())
        for place, cells in zip(self.places, zip(*columns, strict=True), strict=True):
            yield Row(place, {k: cell for k, cell in zip(self._blocks, cells, strict=True) if cell})

    @cached_property
    def _columns(self) -> dict[str, list[str]]:
        return {key: self.column(key) for key in self._blocks}

    def _make(self, index: int) -> Row:
        cells = {key: column[index] for key, column in self._columns.items() if column[index]}
        return Row(self.places[index], cells)


def key_of(heading: str) -> str:
    """Return a heading's column key, so that `Latitude (deg)` becomes `latitude_deg`."""
    return re.sub(r"[\W_]+", "_", heading.casefold()).strip("_")
