"""A JSON list of records as a table."""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any

from satlock_world.parsing.csv_tables import Row, Sheet, key_of

_key_of = lru_cache(maxsize=1024)(key_of)


def records_sheet(records: Sequence[Mapping[str, Any]], source: object) -> Sheet:
    """Return records as a table, in which `{"clouds": {"all": 5}}` has the column `clouds_all`."""
    headings: dict[str, str] = {}
    rows = []
    for count, record in enumerate(records, 1):
        cells = {}
        for name, value in _fields(record, ""):
            headings.setdefault(_key_of(name), name)
            if value is not None and (text := str(value).strip()):
                cells[_key_of(name)] = text
        rows.append(Row(f"{source}, sample {count}", cells))
    return Sheet(headings, rows, [])


def _fields(record: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, object]]:
    for name, value in record.items():
        if isinstance(value, dict):
            yield from _fields(value, f"{prefix}{name}.")
        elif not isinstance(value, list):
            yield prefix + name, value
