"""A table of numbers from text, as people and spreadsheets write it."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from flightsw.numeric import Floats, Ints
from groundsim.core.errors import InputError

_COMMENT = ("#", "!", "%", "//")
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "--", "-"}
_SPACED_DECIMAL_COMMAS = re.compile(
    r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?(\s+([-+]?\d+(,\d+)?([eE][-+]?\d+)?|nan))+", re.I
)


@dataclass(frozen=True)
class Table:
    header: tuple[str, ...] | None
    values: Floats  # NaN for an empty cell
    lines: Ints  # where each row stands in the file


def parse_table(text: str, path: Path) -> Table:
    """Find the delimiter, the header and the first row.

    Any later line that is not a row is an error.
    """
    if text.startswith("# %ECSV"):
        return _parse_ecsv(text, path)
    lines = text.split("\n")
    filled = [
        at
        for at, line in enumerate(lines)
        if line.strip(' \t,;"') and not line.lstrip(' \t"').startswith(_COMMENT)
    ]
    sample = [lines[at] for at in filled[len(filled) // 2 :][:: max(1, len(filled) // 100)]]
    if not sample:
        raise InputError(f"{path}: holds no data")
    delimiter = _delimiter(sample)
    width = Counter(len(_split(line, delimiter)) for line in sample).most_common(1)[0][0]
    first = next(
        (n for n, at in enumerate(filled) if _begins_data(_split(lines[at], delimiter), width)),
        None,
    )
    if first is None:
        raise InputError(f"{path}: holds no rows of numbers")
    while first > 1 and _is_spoilt_row(
        [_split(lines[at], delimiter) for at in filled[first - 2 : first]], width
    ):
        first -= 1
    rows = filled[first:]
    values = _numbers([lines[at] for at in rows], rows, delimiter, width, path)
    header = _header(lines[: rows[0]], delimiter, width)
    while values.shape[1] > 1 and np.isnan(values[:, -1]).all() and not (header and header[-1]):
        values, header = values[:, :-1], header and header[:-1]  # a delimiter closes each line
    return Table(header, values, np.array(rows) + 1)


def _delimiter(sample: list[str]) -> str | None:
    """None stands for any run of spaces."""
    for mark in ";|\t":
        if sum(mark in line.strip(" ") for line in sample) > len(sample) / 2:
            aligned = mark == "\t" and all(
                "\t\t" in line or re.search(r"\d +[-\d]", line) for line in sample
            )
            return None if aligned else mark
    if sum("," in line for line in sample) > len(sample) / 2:
        return (
            None if all(_SPACED_DECIMAL_COMMAS.fullmatch(line.strip()) for line in sample) else ","
        )
    return None


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        # A quoted name, or a name with its unit, is one cell.
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+(?: [(\[][^)\]]*[)\]])?', line)]
    cells = (
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        if '"' in line
        else line.split(delimiter)
    )
    return [cell.strip() for cell in cells]


def _number(cell: str, delimiter: str | None) -> float:
    if cell.lower() in _MISSING:
        return np.nan
    if "_" in cell or (delimiter == "," and re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell)):
        raise ValueError(cell)  # 1,234 in quotes may be a thousand or one
    return float(cell.replace(",", "."))


def _begins_data(cells: list[str], width: int) -> bool:
    """A row starts with a number.

    One that goes on badly is a fault to report, not a title to skip.
    """
    try:
        float(cells[0].replace(",", "."))
    except ValueError:
        return False
    return sum(map(bool, cells)) > 1 and len(cells) == width if width > 1 else len(cells) == 1


def _is_spoilt_row(two_lines: list[list[str]], width: int) -> bool:
    """Numbers after a bad time, under a line as full as a header.

    It would pass for the header, and be lost.
    """
    above, cells = two_lines
    full = len(above) == len(cells) == width > 1 and all(above[1:])
    return full and _begins_data(cells[1:], width - 1)


def _numbers(
    rows: list[str], at: list[int], delimiter: str | None, width: int, path: Path
) -> Floats:
    try:
        plain = rows if delimiter == "," else (row.replace(",", ".") for row in rows)
        return np.loadtxt(plain, delimiter=delimiter, ndmin=2, comments="#")
    except ValueError:
        values = np.full((len(rows), width), np.nan)
    for number, row in enumerate(rows):
        cells = _split(re.sub(r"\s#\s.*", "", row), delimiter)
        while len(cells) > width and not cells[-1]:
            cells.pop()
        where = f"{path}, line {at[number] + 1}"
        if len(cells) != width:
            raise InputError(f"{where}: {len(cells)} columns where the other rows have {width}")
        for column, cell in enumerate(cells):
            try:
                values[number, column] = _number(cell, delimiter)
            except ValueError:
                raise InputError(
                    f"{where}, column {column + 1}: {cell[:40]!r} is not a plain number"
                ) from None
    return values


def _header(above: list[str], delimiter: str | None, width: int) -> tuple[str, ...] | None:
    """The line above the data, behind a comment mark or not, if it has a cell for each column."""
    candidates = [line for line in above if line.strip(' \t,;"#-=')]
    plain = [line for line in candidates if not line.lstrip().startswith(_COMMENT)]
    for line in [*plain[-1:], *candidates[-1:]]:
        bare = line.lstrip(" ").lstrip("#!%/").lstrip(" ")
        for cells in (_split(bare, delimiter), _split(bare, None)):
            cells += [""] * (
                len(cells) == width - 1 and delimiter is not None and delimiter in bare
            )
            if len(cells) == width and not any(cell.endswith(":") or "=" in cell for cell in cells):
                return tuple(cells)
    return None


def _parse_ecsv(text: str, path: Path) -> Table:
    from astropy.io import ascii as astropy_ascii

    try:
        table = astropy_ascii.read(text, format="ecsv")
        values: Floats = np.stack(
            [np.ma.filled(np.ma.asarray(column, float), np.nan) for column in table.itercols()],
            axis=1,
        )
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(f"{path}: not an ECSV table of numbers ({error})") from None
    header = tuple(
        f"{column.name} [{column.unit}]" if column.unit else column.name
        for column in table.itercols()
    )
    return Table(
        header, values, np.arange(len(values)) + 1 + text.rstrip().count("\n") + 1 - len(values)
    )
