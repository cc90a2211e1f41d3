"""Tables as spreadsheets and web services save them: any separator, titles, decimal commas."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import chain, islice, takewhile

from satlock_core import limits
from satlock_core.errors import InputError
from satlock_core.files.tally import Tally
from satlock_world.parsing.sheet import PackedRows, Row, Sheet, key_of

_SEPARATORS = ",;\t|"
_FIRST_LINES = 100  # each is tried as the header; further down, only those without a value
_SEARCHED_CHARACTERS = 1_000_000  # of lines that were tried
_PIECE_CHARACTERS = 1 << 17
_LINE_CHARACTERS = 1 << 20
_BLOCK_CELLS, _BLOCK_ROWS = 4096, 32  # at least
_ABSENT_CELLS = 10_000_000  # that short rows leave out
_HEADING = r'(?![ "]*+[-+]?\d[-+\d.:/ TZ]*+"?[,;\t|\n])[^,;\t|\n]*+'
_HEADINGS = re.compile(rf"\n({_HEADING}(?:[,;\t|]{_HEADING})++)(?=\n)")
_VALUE = re.compile(r"[NSEW']? ?[-+−]?[.,]?\d")
_DATE = re.compile(r"\d[-/.]\w{1,9}[-/.]\d|\d:\d\d|^\d{8}")
_MISSING = re.compile(r"m|n/?a|nan|null|-+", re.IGNORECASE)
_TOTAL = r"(grand |sub-?)?totals?|sum|mean|average|avg"
TOTALS = re.compile(rf"({_TOTAL}) ?:?", re.IGNORECASE)
TAKEN_FOR_TOTALS = "taken for a totals row; remove it, or change the name"
_UNIT = re.compile(
    r"[\[(].*[\])]|-+|[%°º]\w?|[kc]?m|ft|s|min|h|0 ?(-|–|\.\.|to) ?(1|8|10|100)|"
    r"(?i:deg(rees?)?([ _]?(n|e|s|w|north|east|south|west))?|rad(ians?)?|met(re|er)s?|feet|"
    r"sec(ond)?s?|db|[kmg]?bits?(/\w+)?|percent|pct|fraction|o[kc]tas?|eighths|tenths|"
    r"units?:?|text|string|utc|gmt|iso ?8601|yyyy.*)"
)


def read_sheet(
    text: str,
    source: object,
    is_header: Callable[[Sequence[str]], object],
    *,
    tally: Tally | None = None,
    lines_above: int = 0,
    repeats: bool = False,
    unheaded: bool = False,
) -> Sheet | None:
    """Return the table under the first line whose column keys satisfy `is_header`, if any does.

    `tally` gets the lines under it that are not among the rows, and the caller counts the rows.
    `lines_above` keeps line numbers right where the text is a later part of a file. With `repeats`,
    only the first of several columns with one heading is read. With `unheaded`, a column with no
    heading is kept, under a key like `_3` for the third.
    """
    if not any(map(text.__contains__, _SEPARATORS)):
        return None
    try:
        for start, line in _possible_headers(text):
            for separator in sorted(_SEPARATORS, key=line.count, reverse=True):
                cells = _cells(line, separator) if separator in line else []
                if len(cells) > 1 and is_header([key_of(cell) for cell in cells]):
                    table = _Table(text, start, separator, source, lines_above)
                    return table.read(tally or Tally(source), repeats, unheaded)
    except csv.Error as error:
        cause = "it may be cut short, or else " if "end of data" in str(error) else ""
        raise InputError(
            f"{source}: not readable as CSV ({error}); {cause}check its quotes"
        ) from None
    return None


def _possible_headers(text: str) -> Iterator[tuple[int, str]]:
    """Yield where each line that could be the header starts, and its first part."""
    start = 0
    for _ in range(_FIRST_LINES):
        yield start, text[start : start + 10_000].partition("\n")[0]
        if not (start := text.find("\n", start) + 1):
            return
    searched = 0
    for found in _HEADINGS.finditer(text, start - 1):
        yield found.start(1), (line := found[1][:10_000])
        if (searched := searched + max(len(line), 50)) > _SEARCHED_CHARACTERS:
            return


def _cells(line: str, separator: str) -> list[str]:
    return [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    ]


class _Table:
    """The text from a header on, and the rules that tell its rows from its other lines."""

    def __init__(self, text: str, start: int, separator: str, source: object, above: int) -> None:
        self._text, self._start, self._separator, self._source = text, start, separator, source
        self._above = above + text.count("\n", 0, start)
        self._headings = _cells(next(self._lines()).rstrip("\n"), separator)
        self._keys = [key_of(heading) for heading in self._headings]
        self._units = self._row_of_units()
        labels = (re.escape(next(filter(None, row), "#")) for row in (self._headings, self._units))
        # Most rows show by their first cell that they are nothing else.
        doubtful = rf"\s*+(#|$|({_TOTAL}|{'|'.join(labels)}) ?:?\s*+$)"
        self._doubtful = re.compile(doubtful, re.IGNORECASE).match
        on_a_line = "\n" + doubtful.replace(r"\s*+", r"[^\S\n]*+")
        self._any_doubtful = re.compile(on_a_line, re.IGNORECASE | re.MULTILINE).search
        self._last: list[str] = []
        self._absent_cells = self._doubtful_lines = 0

    def read(self, tally: Tally, repeats: bool, unheaded: bool) -> Sheet:
        keys = self._distinct_keys(repeats)
        if unheaded:
            keys = [key or f"_{count}" for count, key in enumerate(keys, 1)]
        rows = self._rows(keys, tally)
        units = {k: unit.strip("[]() ") for k, unit in zip(keys, self._units, strict=False)}
        units = {key: unit for key, unit in units.items() if key and unit.strip("-")}
        headings = {
            key: f"{heading} ({units[key]})" if key in units else heading
            for key, heading in zip(keys, self._headings, strict=True)
            if key
        }
        above = self._text[: self._start].rsplit("\n", _FIRST_LINES + 1)[-_FIRST_LINES - 1 :]
        preamble = [_cells(line[:10_000], self._separator) for line in above if line.strip()]
        if preamble and rows and _alike(preamble[-1], next(iter(rows)), keys):
            # Sorting a file's lines leaves its header among the rows.
            count = self._text.count(self._separator, 0, self._start) // (len(keys) - 1)
            tally.lose("above the header", count=count)
        return Sheet(headings, rows, preamble, units)

    def _distinct_keys(self, repeats: bool) -> list[str]:
        twice = [key for key, count in Counter(self._keys).items() if key and count > 1]
        if twice and not repeats:
            raise InputError(
                f"{self._place(self._above + 1)}: the column {twice[0]!r} is there twice"
            )
        first = {key: index for index, key in reversed(list(enumerate(self._keys)))}
        return [key * (first[key] == index) for index, key in enumerate(self._keys)]

    def _place(self, line: int) -> str:
        return f"{self._source}, line {line}"

    def _lines(self) -> Iterator[str]:
        return chain.from_iterable(map(io.StringIO, self._pieces()))

    def _pieces(self) -> Iterator[str]:
        start = self._start
        while start < len(self._text):
            end = self._text.find("\n", start + _PIECE_CHARACTERS) + 1 or len(self._text)
            if end - start > _LINE_CHARACTERS:
                raise InputError(f"{self._source}: has a line of 1 MiB or more, so is not a table")
            yield self._text[start:end]
            start = end

    def _row_of_units(self) -> list[str]:
        """Return the first row if it has a unit above some values, and no value or name."""
        reader = csv.reader(self._lines(), delimiter=self._separator, skipinitialspace=True)
        near = takewhile(lambda _: reader.line_num < 10_000, islice(reader, 1, None))
        rows = (cells for row in near if any(cells := [cell.strip() for cell in row[:1000]]))
        first = next((row for row in rows if row[0][:1] != "#" and row != self._headings), [])
        units = [index for index, cell in enumerate(first) if _UNIT.fullmatch(cell)]
        others = [cell for index, cell in enumerate(first) if index not in units and cell != "1"]
        if not units or any(_VALUE.match(cell) or _DATE.search(cell) for cell in others):
            return []
        below = list(islice(rows, 100))
        valued, worded = set(), set()
        for index, cell in ((index, cell) for row in below for index, cell in enumerate(row)):
            if _VALUE.match(cell):
                valued.add(index)
            elif cell and not _MISSING.fullmatch(cell):
                worded.add(index)
        names = {index for index in worded - valued if index < len(first) and first[index]}
        return _trimmed(first) if valued & {*units} and names <= {*units} else []

    def _rows(self, keys: list[str], tally: Tally) -> PackedRows:
        rows = PackedRows(keys, self._source)
        above = 0
        if self._text.find('"', self._start) >= 0:  # a quoted cell may run on over several lines
            self._add_carefully(rows, self._lines(), above, tally)
            return rows
        for piece in self._pieces():
            count = piece.count("\n")
            if above and (cells := self._plain_cells(piece, count)):
                first = self._above + above + 1
                rows.add_block(cells, range(first, first + count))
                self._last = cells[-len(keys) :]
            else:
                self._add_carefully(rows, io.StringIO(piece), above, tally)
            above += count
        return rows

    def _plain_cells(self, piece: str, lines: int) -> list[str]:
        """Return the cells of lines that are all plainly whole rows, or else none."""
        separator, width = self._separator, len(self._keys)
        cells = piece.replace("\n", f"{separator}\n{separator}").split(separator)
        ends = slice(width, None, width + 1)
        if cells.pop() or len(cells) != lines * (width + 1) or set(cells[ends]) != {"\n"}:
            return []
        del cells[ends]
        firsts = cells[::width]
        if "" in firsts:
            firsts = [*filter(None, firsts), *cells[1::width]]
        return [] if self._any_doubtful("\n" + "\n".join(firsts)) else cells

    def _add_carefully(
        self, rows: PackedRows, lines: Iterator[str], above: int, tally: Tally
    ) -> None:
        """Add the rows among some lines. `above` counts the table's lines before them."""
        if not above:
            next(lines)  # the header
        above, width = self._above + max(above, 1), len(self._keys)
        reader = csv.reader(lines, delimiter=self._separator, skipinitialspace=True, strict=True)
        block: list[str] = []
        numbers: list[int] = []
        for cells in filter(any, reader):
            line = above + reader.line_num
            doubtful = self._doubtful(cells[0] or next(filter(None, cells)))
            if doubtful and not self._is_data(cells, line, tally):
                continue
            if len(cells) != width:
                self._fit(cells, line)
            block += cells
            self._last = cells
            numbers.append(line)
            if len(block) >= _BLOCK_CELLS and len(numbers) >= _BLOCK_ROWS:
                rows.add_block(block, numbers)
                block, numbers = [], []
        rows.add_block(block, numbers)

    def _fit(self, cells: list[str], line: int) -> None:
        """Pad a short row, or cut the empty cells off a long one."""
        width = len(self._keys)
        if "".join(cells[width:]).strip():
            raise InputError(
                f"{self._place(line)}: {len(cells)} values under {width} headings; "
                f"put quotes around any value that holds {self._separator!r}"
            )
        self._absent_cells += max(width - len(cells), 0)
        if self._absent_cells > _ABSENT_CELLS:
            raise InputError(
                f"{self._source}: its rows are far shorter than its {width} headings; "
                "remove the columns that are not needed"
            )
        cells[width:] = [""] * (width - len(cells))

    def _is_data(self, raw: list[str], line: int, tally: Tally) -> bool:
        """Return whether a line is a row, and count it if not.

        One that could be either is counted as lost, so that the reader warns of it.
        """
        self._doubtful_lines += 1
        if self._doubtful_lines > limits.OTHER_LINES:
            raise InputError(
                f"{self._source}: has more than {limits.OTHER_LINES:,} comments, totals or "
                "repeated headers; remove them"
            )
        if not (cells := _trimmed([cell.strip() for cell in raw])):
            return False
        label, last = next(filter(None, cells)), self._last
        if [cell.casefold() for cell in cells] == self._header:
            tally.skip("the header again", self._place(line))
        elif cells == self._units:
            tally.skip("units", self._place(line))
        elif cells[0].startswith("#"):
            whole = len(raw) == len(self._keys) or any(map(_VALUE.match, cells[1:]))
            if len(cells) == 1 or not whole or label.startswith(("# ", "##")):
                tally.skip("a comment", self._place(line))
            elif label in self._quoted_names:
                return True
            else:
                reason = "taken for a comment; put a space after its #, or quotes around a name"
                tally.lose(reason, self._place(line))
        elif not TOTALS.fullmatch(label) or any(map(_DATE.search, cells)):
            return True
        elif last and (
            _VALUE.match(last[min(cells.index(label), len(last) - 1)])
            or any(map(_DATE.search, last))
        ):
            tally.skip("totals", self._place(line))
        else:
            tally.lose(TAKEN_FOR_TOTALS, self._place(line))
        return False

    @cached_property
    def _header(self) -> list[str]:
        return _trimmed([heading.casefold() for heading in self._headings])

    @cached_property
    def _quoted_names(self) -> set[str]:
        return {found[1].strip() for found in re.finditer(r'\n *"(#[^"\n]*)"', self._text)}


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _alike(cells: list[str], row: Row, keys: list[str]) -> bool:
    """Return whether a line has its dates and numbers in the same columns as a row."""

    def kinds(texts: Sequence[str]) -> list[int]:
        return [2 if _DATE.search(text) else bool(_VALUE.match(text)) for text in texts]

    if len(cells) != len(keys) or cells[0].startswith("#"):
        return False
    found = kinds([cell for key, cell in zip(keys, cells, strict=True) if key])
    return sum(found) > 1 and found == kinds([row.cells.get(key, "") for key in keys if key])
