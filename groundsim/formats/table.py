"""A table from text, as people, spreadsheets and missions write it.

The first lines settle the table's form. The rest pass through in blocks, and each column is kept in
the narrowest type that holds it exactly, so the text is never in memory as a whole.
"""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flightsw.clock import TICKS_PER_S
from flightsw.numeric import Flags, Floats
from groundsim.core.errors import InputError
from groundsim.formats import cells
from groundsim.formats.headers import (
    COMMENT,
    ecsv_units,
    find_header,
    ipn_header_lines,
    warn_of_lost_header,
)

_HEAD_ROWS = 600
_THOUSANDS = "thousands separators without quotes"
_SPREADSHEET_ERROR = re.compile(r"#(N/A\b|NAME\?|(DIV/0|NULL|NUM|REF|VALUE)!)")


@dataclass(frozen=True)
class Table:
    header: tuple[str, ...] | None
    # NaN stands for an empty cell and for text. Dates are in seconds from `date_tick`.
    columns: list[NDArray[Any]]
    kinds: tuple[cells.Kind, ...]
    date_tick: int | None
    preamble: list[str]  # the lines above the first row
    first_row: tuple[str, ...]
    line_blocks: list[Sequence[int]]

    def __len__(self) -> int:
        return len(self.columns[0])

    def line(self, row: int | np.integer[Any]) -> int:
        """Where a row stands in the file."""
        lines = itertools.chain.from_iterable(self.line_blocks)
        return int(next(itertools.islice(lines, int(row), None)))

    def rows(self, kept: Flags) -> "Table":
        lines = np.fromiter(itertools.chain.from_iterable(self.line_blocks), np.int32)
        columns = [each[kept] for each in self.columns]
        return replace(self, columns=columns, line_blocks=[_packed(lines[kept].tolist())])

    def only(self, which: slice) -> "Table":
        return replace(
            self,
            header=self.header and self.header[which],
            columns=self.columns[which],
            kinds=self.kinds[which],
            first_row=self.first_row[which],
        )


@dataclass
class _Form:
    delimiter: str | None
    kinds: tuple[cells.Kind, ...]
    marks: list[str | None]  # each column's decimal mark
    date_tick: int | None = field(default=None, init=False)

    def value(self, cell: str, column: int) -> float:
        kind = self.kinds[column]
        if kind == "text" or cells.is_missing(cell):
            return np.nan
        if kind == "number":
            return cells.number(cell, self.marks[column])
        if kind == "clock":
            return cells.clock(cell)
        tick, seconds = cells.date(cell)
        self.date_tick = tick if self.date_tick is None else self.date_tick
        return (tick - self.date_tick) / TICKS_PER_S + seconds


def parse_table(text: Iterable[str], path: Path) -> Table:
    """Find the delimiter, the header and the first row.

    Any later line that is not a row is an error.
    """
    blocks = _line_blocks(text)
    head: list[str] = []
    filled: list[int] = []
    for block in blocks:
        filled += [len(head) + at for at in _filled(block)]
        head += block
        if len(filled) >= _HEAD_ROWS:
            break
    skipped = ipn_header_lines(head)
    filled = [at for at in filled if at >= skipped]
    if not filled:
        raise InputError(f"{path}: holds no data")
    form, first = _find_form([head[at] for at in filled], path)
    start = filled[first]
    width = len(form.kinds)
    preamble = head[:start]
    first_row = tuple(_cells(head[start], form.delimiter))
    dates = [at for at, kind in enumerate(form.kinds) if kind == "date"]
    header = find_header(preamble[skipped:], form.delimiter, width, dates)
    if not (header and header[-1]):
        _check_groups(head[start:], preamble[skipped:], form, f"{path}, line {start + 1}")
    if header is None:
        warn_of_lost_header(preamble, width, path)
    parts: list[list[NDArray[Any]]] = [[] for _ in range(width)]
    line_blocks: list[Sequence[int]] = []
    number = start + 1
    del head[:start], filled
    for block in itertools.chain([head], blocks):
        if rows := _filled(block):
            lines = [number + at for at in rows]
            values = _numbers([block[at] for at in rows], lines, form, path)
            for part, column in zip(parts, values.T, strict=True):
                part.append(_narrowed(column))
            unbroken = lines[-1] - lines[0] == len(lines) - 1
            line_blocks.append(range(lines[0], lines[-1] + 1) if unbroken else _packed(lines))
        number += len(block)
        block.clear()
    columns = [np.concatenate(parts.pop(0)) for _ in range(width)]
    if header and preamble[0].startswith("# %ECSV"):
        header = ecsv_units(preamble, header, path)
    table = Table(header, columns, form.kinds, form.date_tick, preamble, first_row, line_blocks)
    while len(table.columns) > 1 and not (table.header and table.header[-1]):
        if table.kinds[-1] != "number" or not np.isnan(table.columns[-1]).all():
            break
        table = table.only(slice(-1))  # a delimiter closes each line
    return table


def _line_blocks(text: Iterable[str]) -> Iterator[list[str]]:
    unfinished: list[str] = []
    for piece in text:
        unfinished.append(piece)
        if "\n" in piece:
            lines = "".join(unfinished).split("\n")
            unfinished = [lines.pop()]
            yield lines
    yield ["".join(unfinished)]


def _filled(lines: list[str]) -> list[int]:
    return [
        at
        for at, line in enumerate(lines)
        if line.strip(' \t,;"') and not _is_comment(line.lstrip(' \t"'))
    ]


def _is_comment(line: str) -> bool:
    return line.startswith(COMMENT) and not _SPREADSHEET_ERROR.match(line)


def _cells(line: str, delimiter: str | None) -> list[str]:
    return cells.split(re.sub(r"\s#\s.*", "", line) if "#" in line else line, delimiter)


def _packed(lines: list[int]) -> Any:
    return np.array(lines, np.int32)


def _narrowed(column: Floats) -> NDArray[Any]:
    with np.errstate(invalid="ignore", over="ignore"):
        for narrow in (np.uint8, np.uint16, np.float32):
            if np.array_equal(copy := column.astype(narrow), column, equal_nan=True):
                return copy
    return column.copy()


def _find_form(lines: list[str], path: Path) -> tuple[_Form, int]:
    """The form of the rows, and which of the lines is the first of them."""
    sample = lines[len(lines) // 2 :][:: max(1, len(lines) // 200)]
    delimiter = cells.find_delimiter(sample)
    rows = [_cells(line, delimiter) for line in sample]
    width = Counter(map(len, rows)).most_common(1)[0][0]
    columns = list(zip(*(row for row in rows if len(row) == width), strict=True))
    kinds = tuple(cells.usual_kind(column) for column in columns)
    key = next((at for at, kind in enumerate(kinds) if kind != "text"), None)
    first = None
    if key is not None:
        begins = (_begins_data(_cells(line, delimiter), width, key, kinds[key]) for line in lines)
        first = next((at for at, found in enumerate(begins) if found), None)
    if first is None:
        raise InputError(f"{path}: holds no rows of numbers")
    while first > 1 and _is_spoilt_row(
        [_cells(line, delimiter) for line in lines[first - 2 : first]], width
    ):
        first -= 1
    early = [
        row for line in lines[first : first + 20] if len(row := _cells(line, delimiter)) == width
    ]
    numbers = [
        (*column, *(row[at] for row in early)) if kinds[at] == "number" else ()
        for at, column in enumerate(columns)
    ]
    usual = cells.decimal_mark(itertools.chain(*numbers))
    if usual is None and delimiter != "," and all("," in cell for cell in columns[0]):
        usual = ","  # times with three decimals, from 1,000 s on
    marks = [
        cells.decimal_mark(column) or usual or ("," if cells.has_thousands_points(column) else None)
        for column in numbers
    ]
    return _Form(delimiter, kinds, marks), first


def _begins_data(row: list[str], width: int, key: int = 0, kind: cells.Kind = "number") -> bool:
    """A row starts with a number or a date.

    One that goes on badly is a fault to report, not a title to skip.
    """
    if len(row) != width or (cells.is_missing(row[key]) and row[key].lower() != "nan"):
        return False
    return cells.kind_of(row[key]) == kind and (width == 1 or sum(map(bool, row)) > 1)


def _is_spoilt_row(two_lines: list[list[str]], width: int) -> bool:
    """Numbers after a bad time, under a line as full as a header.

    It would pass for the header, and be lost.
    """
    above, row = two_lines
    full = len(above) == len(row) == width > 1 and all(above[1:])
    return full and _begins_data(row[1:], width - 1)


def _check_groups(lines: list[str], above: list[str], form: _Form, where: str) -> None:
    """Refuse 1,234 or 1 234 in every row, which would pass for two detectors."""
    if form.delimiter not in (",", None):
        return
    width = len(form.kinds)
    rows = [row for line in lines[:200] if len(row := _cells(line, form.delimiter)) == width]
    names = len(cells.split(above[-1], ",")) if above and form.delimiter else 0
    for at in range(2, width):
        pairs = [f"{row[at - 1]},{row[at]}" for row in rows]
        grouped = all(re.fullmatch(r"[1-9]\d{0,2},\d{3}(\.\d+)?", pair) for pair in pairs)
        if grouped and (1 < names < width or any(",0" in pair for pair in pairs)):
            raise InputError(
                f"{where}: columns {at} and {at + 1} look like one number, "
                f"split by {_THOUSANDS}; save the file without them"
            )


def _numbers(rows: list[str], lines: list[int], form: _Form, path: Path) -> Floats:
    width = len(form.kinds)
    commas = "," in form.marks
    uniform = not commas or (set(form.marks) == {","} and not any("." in row for row in rows))
    if uniform and set(form.kinds) == {"number"} and not (commas and form.delimiter == ","):
        try:
            plain = [row.replace(",", ".") for row in rows] if commas else rows
            values: Floats = np.loadtxt(plain, delimiter=form.delimiter, ndmin=2, comments="#")
            if values.shape == (len(rows), width):
                return values
        except ValueError:
            pass  # cell by cell, the fault is either understood or located
    values = np.full((len(rows), width), np.nan)
    for at, line in enumerate(rows):
        row = _cells(line, form.delimiter)
        while len(row) > width and not row[-1]:
            row.pop()
        if len(row) != width:
            grouped = any(re.search(r"[, ]\d{1,3}[, ]\d{3}\b", each) for each in rows)
            raise InputError(
                f"{path}, line {lines[at]}: {len(row)} columns where the other rows have {width}"
                + (f"; {_THOUSANDS} would cause this" if grouped else "")
            )
        for column, cell in enumerate(row):
            try:
                values[at, column] = form.value(cell, column)
            except ValueError as fault:
                raise InputError(
                    f"{path}, line {lines[at]}, column {column + 1}: {cell[:40]!r} {fault}"
                ) from None
    return values
