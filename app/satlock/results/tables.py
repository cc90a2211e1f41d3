"""Tables of results, for the terminal, JSON and CSV alike."""

import csv
import io
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

Rows = Sequence[Mapping[str, Any]]
Table = tuple[Sequence[str], Rows]
"""The columns of a CSV file, and its rows."""


class Text(NamedTuple):
    """A table for the terminal. A heading that starts with `>` has its column aligned right."""

    headings: Sequence[str]
    rows: Sequence[Sequence[object]]
    title: str = ""


class Listing(NamedTuple):
    """A plan's schedule, in each form that `show` prints."""

    json: dict[str, Any]
    csv: Table
    text: list[Text]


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
