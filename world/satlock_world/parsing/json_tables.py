"""The tables in JSON: lists of records, and parallel lists, under any key."""

import json
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from itertools import chain
from typing import Any

from satlock_core import limits
from satlock_core.errors import InputError
from satlock_world.parsing.sheet import Sheet, key_of

_Columns = dict[str, list[Any]]
_COLUMN_CELLS = 500  # what a column costs however short it is
_EMPTY: dict[str, Any] = {}
_SPACE = re.compile(r"\s*")


class _Places(Sequence[str]):
    def __init__(self, source: object, count: int) -> None:
        self._source, self._numbers = source, range(1, count + 1)

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, index: Any) -> Any:
        return f"{self._source}, sample {self._numbers[index]}"


class JsonTable:
    """Columns of JSON values, which are read as those of a Sheet are."""

    def __init__(
        self, columns: Mapping[str, Sequence[Any]], source: object, places: Sequence[str] = ()
    ) -> None:
        self._spellings: dict[str, list[Sequence[Any]]] = {}
        self.headings: dict[str, str] = {}
        for name, values in columns.items():
            self.headings.setdefault(key := key_of(name), name)
            self._spellings.setdefault(key, []).append(values)
        self.places = places or _Places(source, max(map(len, columns.values()), default=0))

    def column(self, key: str) -> list[str]:
        """Return a column's cells, with "" for each null, list or object."""
        cells = [""] * len(self.places)
        for values in self._spellings.get(key, []):
            if set(map(type, values)) == {str}:
                cells = list(map(str.strip, values))
                continue
            cells = [
                cell if value is None or type(value) in (list, dict) else str(value).strip()
                for cell, value in zip(cells, values, strict=True)
            ]
        return cells


Table = Sheet | JsonTable


def parse_json(text: str, source: object, advice: str, **options: Any) -> Any:
    """Return a file's one document. The `options` are those of `json.loads`."""
    try:
        return json.loads(text, **options)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source}: not valid JSON ({error!s:.200}); {advice}") from None


def parse_documents(text: str, source: object) -> list[Any]:
    """Return the one document of plain JSON, or the many of JSON Lines."""
    objects, strings = text.count("{") + text.count("["), text.count('"') // 2 - text.count('":')
    if objects > limits.JSON_CONTAINERS or strings > limits.JSON_STRINGS:
        raise too_much(source)
    decode, documents, at = json.JSONDecoder().raw_decode, [], 0
    try:
        while (space := _SPACE.match(text, at)) and space.end() < len(text):
            document, at = decode(text, space.end())
            if not isinstance(document, dict | list):
                raise ValueError(f"a stray value, {document!r:.30}")
            documents.append(document)
    except RecursionError:
        raise too_much(source) from None
    except ValueError as error:
        raise InputError(f"{source}: not valid JSON ({error!s:.200}); download it again") from None
    return documents


class TableSearch:
    """A search of JSON for the tables whose column keys satisfy `is_table`.

    A record like `{"clouds": {"all": 5}}` has the column `clouds_all`. Lists under the same keys
    make one table. `handed_down` gives the key, if any, under which a field of an enclosing object
    becomes a column of the tables inside it.
    """

    def __init__(
        self,
        source: object,
        is_table: Callable[[Collection[str]], object],
        handed_down: Callable[[str], str | None],
    ) -> None:
        self._source, self._is_table, self._handed_down = source, is_table, handed_down
        self._cells_left = limits.JSON_CELLS

    def tables(self, documents: list[Any]) -> Iterator[tuple[tuple[str, ...], JsonTable]]:
        """Yield each table, after the keys under which it lies."""
        return self._inside(documents, (), {})

    def _inside(
        self, values: list[Any], keys: tuple[str, ...], outer: _Columns
    ) -> Iterator[tuple[tuple[str, ...], JsonTable]]:
        lists = [v if type(v) is list else (v,) if type(v) is dict else () for v in values]
        if dict not in map(type, chain.from_iterable(lists)):
            return
        if sum(map(len, lists)) > limits.JSON_CONTAINERS:
            raise too_much(self._source)
        records = [item if type(item) is dict else _EMPTY for item in chain.from_iterable(lists)]
        outer = _repeated(outer, list(map(len, lists)))
        del lists
        fields = self._fields(records, len(keys))
        plain = dict(self._flattened(fields, len(keys)))
        if found := self._is_table([key_of(name) for name in plain]):
            yield keys, JsonTable(outer | plain, self._source)
        for name, column in plain.items():
            if key := self._handed_down(key_of(name)):
                outer[key] = column
        listed = {name: column for name, column in fields.items() if list in map(type, column)}
        if self._is_table([key_of(name) for name in listed]):
            yield keys, self._parallel(listed, outer)
        for name, column in (listed if found else fields).items():
            if name in listed or name not in plain:
                yield from self._inside(column, (*keys, name), outer)

    def _fields(self, records: list[dict[str, Any]], depth: int) -> _Columns:
        if max(map(len, records)) * _COLUMN_CELLS > self._cells_left:
            raise too_much(self._source)
        names = dict.fromkeys(chain.from_iterable(records))
        self._cells_left -= (len(names) + 1) * (len(records) + _COLUMN_CELLS)
        if self._cells_left < 0 or depth > limits.JSON_DEPTH:
            raise too_much(self._source)
        return {name: [record.get(name) for record in records] for name in names}

    def _flattened(self, fields: _Columns, depth: int) -> Iterator[tuple[str, list[Any]]]:
        for name, column in fields.items():
            kinds = set(map(type, column))
            if dict in kinds:
                objects = [value if type(value) is dict else _EMPTY for value in column]
                for inner, values in self._flattened(self._fields(objects, depth), depth + 1):
                    yield f"{name}.{inner}", values
            elif list not in kinds:
                yield name, column

    def _parallel(self, listed: _Columns, outer: _Columns) -> JsonTable:
        """Return the table of the lists that match in length, and refuse it if there is none."""
        by_lengths: dict[tuple[int, ...], _Columns] = {}
        for name, column in listed.items():
            lists = [value if type(value) is list else [] for value in column]
            by_lengths.setdefault(tuple(map(len, lists)), {})[name] = [*chain.from_iterable(lists)]
        for lengths, columns in by_lengths.items():
            if self._is_table([key_of(name) for name in columns]):
                return JsonTable(_repeated(outer, lengths) | columns, self._source)
        raise InputError(
            f"{self._source}: its lists {', '.join(listed):.200} differ in length, "
            "so their values cannot be paired; download it again"
        )


def _repeated(columns: _Columns, counts: Sequence[int]) -> _Columns:
    return {
        name: [value for value, count in zip(column, counts, strict=True) for _ in range(count)]
        for name, column in columns.items()
    }


def too_much(source: object) -> InputError:
    return InputError(
        f"{source}: its JSON has too many objects, keys or values, or is nested too deeply; "
        "cut it down to the places, dates and fields that you need"
    )
