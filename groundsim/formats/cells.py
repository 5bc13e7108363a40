"""The cells of a text table: where they part, and the numbers and dates in them."""

import csv
import functools
import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Literal

from groundsim.core.timescale import parse_utc

Kind = Literal["number", "date", "clock", "text"]

_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "---", "--", "-", "indef"}
_NUMBER = r"[-+]?\d+([.,]\d+)*([eE][-+]?\d+)?"
_SPACED_NUMBERS = re.compile(rf"{_NUMBER}(\s+({_NUMBER}|nan))+", re.I)
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-zA-Z]{0,6}"
# With a month's name, the day and the year cannot be mixed up in any order.
_DAY = (
    rf"(?:\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/ ]{_MONTH}[-/ ]\d{{4}}"
    rf"|\d{{4}}[-/ ]{_MONTH}[-/ ]\d\d?|{_MONTH}[-/ ]\d\d?,?[-/ ]\d{{4}})"
)
_DATE = re.compile(rf"({_DAY})(?:[T_ ]+(\d\d?:\d\d)(?::([0-5]\d|60)([.,]\d+)?)?(\D.*)?)?", re.I)
_CLOCK = re.compile(r"(\d\d?):([0-5]\d):((?:[0-5]\d|60)(?:[.,]\d+)?)Z?")
# A quoted name, a date with its time of day, or a name with its unit, is one cell.
_SPACED_CELL = re.compile(rf'"[^"]*"|{_DAY} +\d\d?:\d\d\S*|\S+(?: [(\[][^)\]]*[)\]])?')
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")  # 1,234 may be a thousand or one
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([., '\u2019\u2009\u202f])\d{3}(\1\d{3})*([.,]\d+)?")


def find_delimiter(sample: list[str]) -> str | None:
    """None stands for any run of spaces."""
    for mark in ";|\t":
        if sum(mark in line.strip(" ") for line in sample) > len(sample) / 2:
            aligned = mark == "\t" and all(
                "\t\t" in line or re.search(r"\d +[-\d]", re.sub(rf"{_DAY} +", "", line))
                for line in sample
            )
            return None if aligned else mark
    if sum("," in line for line in sample) > len(sample) / 2:
        return None if all(_SPACED_NUMBERS.fullmatch(line.strip()) for line in sample) else ","
    return None


def split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [cell.strip('"') for cell in _SPACED_CELL.findall(line)]
    cells = line.split(delimiter)
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def kind_of(cell: str) -> Kind:
    if _DATE.fullmatch(cell):
        return "date"
    if _CLOCK.fullmatch(cell):
        return "clock"
    try:
        number(cell, ".")
    except ValueError:
        return "text"
    return "number"


def usual_kind(cells: Iterable[str]) -> Kind:
    kinds = Counter(kind_of(cell) for cell in cells if not is_missing(cell))
    return kinds.most_common(1)[0][0] if kinds else "number"


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that these numbers use where it cannot be a thousands separator."""
    marks = {
        found[1]
        for cell in cells
        if not _EITHER.fullmatch(cell)
        and (found := re.search(r"([.,])\d+([eE][-+]?\d+)?$", cell))
        and cell.count(found[1]) == 1
    }
    return marks.pop() if len(marks) == 1 else None


def has_thousands_points(column: Sequence[str]) -> bool:
    """Whether it has such as 998 beside 1.002, and no other kind of number."""
    grouped = [cell for cell in column if _EITHER.fullmatch(cell) and "." in cell]
    hundreds = [cell for cell in column if re.fullmatch(r"[1-9]\d\d", cell)]
    return bool(grouped and hundreds) and len(grouped) + len(hundreds) == len(column)


def number(cell: str, mark: str | None) -> float:
    """`mark` is the decimal mark, if known. The `ValueError` says what is wrong with the cell."""
    if is_missing(cell):
        return math.nan
    plain = cell
    if either := _EITHER.fullmatch(cell):
        if mark is None and either[1] == ",":
            raise ValueError(
                "may hold a thousands separator or a decimal comma; "
                "save the file without thousands separators, and with decimal points"
            )
        if mark not in (None, either[1]):
            plain = cell.replace(either[1], "")
    elif grouped := _GROUPED.fullmatch(cell):
        plain = cell.replace(grouped[1], "")
    try:
        return float(plain.replace(",", ".").replace("_", "?"))
    except ValueError:
        raise ValueError("is not a plain number") from None


def date(cell: str) -> tuple[int, float]:
    """The tick of a UTC date's minute, and the seconds since."""
    found = _DATE.fullmatch(cell)
    try:
        if found:
            day, minute, second, fraction, zone = found.groups("")
            seconds = float((second or "0") + fraction.replace(",", "."))
            return _minute_tick(f"{day} {minute or '0:00'}{zone}"), seconds
    except ValueError:
        pass
    raise ValueError("is not a date")


_minute_tick = functools.lru_cache(maxsize=16)(parse_utc)


def clock(cell: str) -> float:
    """The seconds since midnight."""
    found = _CLOCK.fullmatch(cell)
    if not found:
        raise ValueError("is not a time of day")
    return int(found[1]) * 3600 + int(found[2]) * 60 + float(found[3].replace(",", "."))
