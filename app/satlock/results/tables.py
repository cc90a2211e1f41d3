"""Rows as CSV."""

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
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows([_cell(row[column]) for column in columns] for row in rows)
    return text.getvalue()


def _cell(value: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from taking a name for a formula."""
    if isinstance(value, list):
        value = " + ".join(value)
    formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if formula else value
