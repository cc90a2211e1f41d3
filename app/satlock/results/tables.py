"""Tables of results, for the terminal, JSON and CSV alike."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from satlock.results.formatting import key_unit

Rows = Sequence[Mapping[str, Any]]
Table = tuple[Sequence[str], Rows]
"""The columns of a CSV file, and its rows."""
DOWNLINKED = "The amounts are downlinked key, of which a delivered bit takes two."


class Text(NamedTuple):
    """A table to read. A heading that starts with `>` has its column aligned right."""

    headings: Sequence[str]
    rows: Sequence[Sequence[object]]
    title: str = ""

    @staticmethod
    def of(columns: Mapping[str, Iterable[object]], title: str = "") -> "Text":
        """Return the table that has these cells under each heading."""
        return Text(list(columns), list(zip(*columns.values(), strict=True)), title)


class Listing(NamedTuple):
    """A plan's schedule, in each form that `show` prints."""

    json: dict[str, Any]
    csv: Table
    text: list[Text]


def key_columns(rows: Rows, keys: Mapping[str, str]) -> dict[str, list[str]]:
    """Return, under each heading, the rows' amounts of that key in words, all in one unit."""
    unit = key_unit(row[key] for row in rows for key in keys.values())
    return {heading: [unit(row[key]) for row in rows] for heading, key in keys.items()}


def csv_text(columns: Sequence[str], rows: Sequence[Mapping[str, Any]]) -> str:
    """Return these columns of the rows as CSV, under a line of headings."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows([_cell(row[column]) for column in columns] for row in rows)
    return text.getvalue()


def _cell(value: Any) -> Any:
    """Return a value as a cell. An apostrophe stops a spreadsheet taking a name for a formula."""
    if isinstance(value, list):
        value = " + ".join(value)
    formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if formula else value
