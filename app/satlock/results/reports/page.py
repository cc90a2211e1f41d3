"""The templates, and the writing of files, that every report shares."""

import base64
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2

from satlock.results import formatting
from satlock.results.tables import Table, csv_text
from satlock_core.files.writing import write_output

_EMBEDDED_CSV_BYTES = 200_000

TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
TEMPLATES.filters |= {
    words.__name__: words
    for words in (
        formatting.amount,
        formatting.clock,
        formatting.date_and_clock,
        formatting.degrees,
        formatting.key_unit,
        formatting.percent,
        formatting.whole_percent,
    )
}


def write_json(path: Path, value: object) -> None:
    write_output(path, (json.dumps(value, allow_nan=False) + "\n").encode())


def write_report(folder: Path, template: str, tables: Mapping[str, Table], **values: Any) -> None:
    """Write report.html, and NAME.csv for each table. The page carries the small tables too."""
    downloads = {}
    for name, (columns, rows) in tables.items():
        data = csv_text(columns, rows).encode()
        write_output(folder / f"{name}.csv", data)
        embedded = f"data:text/csv;base64,{base64.b64encode(data).decode()}"
        downloads[f"{name}.csv"] = embedded if len(data) <= _EMBEDDED_CSV_BYTES else None
    page = TEMPLATES.get_template(template).render(downloads=downloads, **values)
    write_output(folder / "report.html", page.encode())
