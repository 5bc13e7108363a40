"""The lines above a text table: the columns' names, a time zero and energy bands."""

import re
from pathlib import Path

from flightsw.clock import TICKS_PER_S
from groundsim.core.errors import InputError
from groundsim.core.timescale import SCALES, mjd_tick, parse_utc
from groundsim.formats import cells
from groundsim.formats.column_names import band_of, role_of
from groundsim.formats.reading import Band, TimeZero, warn

COMMENT = ("#", "!", "%", "//")
# The Interplanetary Network's first line: spacecraft, day/month/year, and the second of that day.
_IPN = re.compile(r"\s*'[^']*'\s*'\s*(\d\d?)/\s*(\d\d?)/\s*(\d\d|\d{4})\s*'\s+(\d+\.?\d*)(.*)")
_SUBHEADING = re.compile(r"[(\[].*[)\]]|-*|s|ms|sec|d|UTC|(counts?|cts?|cnts?)(/s)?", re.I)
_ZERO = re.compile(
    r"\W*(T_?0|trig(?:ger)?[ _]?time|time[ _]?zero)\s*(?:\(UTC?\))?\s*[=:]\s*(.+)", re.I
)
_KEYWORD = re.compile(r"\W*(MJDREF[IF]?|TIMESYS)\s*[=:]\s*'?([-+.\w]+)", re.I)


def ipn_header_lines(lines: list[str]) -> int:
    """How many lines an IPN header takes. Its band, background and bin width look like rows."""
    for at, line in enumerate(lines[:20]):
        if found := _IPN.match(line):
            wanted = 4 - len(found[5].split())
            for later in lines[at + 1 :]:
                if wanted <= 0 or len(later.split()) > wanted:
                    break
                wanted = wanted - len(later.split())
                at = at + 1
            return at + 1
    return 0


def find_header(
    above: list[str], delimiter: str | None, width: int, dates: list[int]
) -> tuple[str, ...] | None:
    """The line above the data, behind a comment mark or not, if it has a cell for each column.

    Lines of units or energy bands under it become part of the names.
    """
    candidates = [line for line in above if line.strip(' \t,;"#-=|+')]
    details: list[list[str]] = []
    while len(candidates) > 1:
        row = _names(candidates[-1], delimiter, width, dates)
        if not row or not all(_SUBHEADING.fullmatch(cell) or band_of(cell) for cell in row):
            break
        if not _names(candidates[-2], delimiter, width, dates):
            break
        details.insert(0, row)
        candidates.pop()
    plain = [line for line in candidates if not line.lstrip().startswith(COMMENT)]
    for line in [*plain[-1:], *candidates[-1:]]:
        if names := _names(line, delimiter, width, dates):
            for row in details:
                names = [
                    f"{name} ({cell.strip('()[]')})" if cell.strip("-") else name
                    for name, cell in zip(names, row, strict=True)
                ]
            return tuple(names)
    return None


def _names(line: str, delimiter: str | None, width: int, dates: list[int]) -> list[str] | None:
    bare = line.lstrip(" ").lstrip("#!%/").lstrip(" ")
    joined = re.sub(r"(\d) ([kM]eV)", r"\1\2", bare)
    spaced = cells.split(bare, None), cells.split(joined, None), joined.split()
    for row in (cells.split(bare, delimiter), *spaced):
        row += [""] * (len(row) == width - 1 and delimiter is not None and delimiter in bare)
        if delimiter is None and len(row) == width + len(dates):
            for at in dates:  # the day and the time of day have a name each
                row[at : at + 2] = [" ".join(row[at : at + 2])]
        if len(row) == width and not any(cell.endswith(":") or "=" in cell for cell in row):
            return row
    return None


def warn_of_lost_header(above: list[str], width: int, path: Path) -> None:
    """Without their names, columns of errors or exposures would pass for detectors."""
    for number, line in enumerate(above):
        names = re.findall(r"[^\s,;|#]+", line)
        if width > 2 and len(names) >= width - 1 and not re.search("[:=]", line):
            roles = [role_of(name) for name in names]
            if "start" in roles[:3] and not _IPN.match(line):
                warn(
                    f"{path}, line {number + 1}: this looks like a header, but it is not directly "
                    f"above the rows or lacks {width} names, so the columns are read without names"
                )
                return


def ecsv_units(preamble: list[str], header: tuple[str, ...], path: Path) -> tuple[str, ...]:
    """The names with the units that the YAML above them gives."""
    from astropy.table import meta

    try:
        lines = [line[2:] for line in preamble[1:] if line.startswith("#")]
        columns = meta.get_header_from_yaml(lines)["datatype"]
        units = {column["name"]: column.get("unit") for column in columns}
    except (meta.YamlParseError, KeyError, TypeError) as error:
        raise InputError(f"{path}: the ECSV header cannot be read ({error!r})") from None
    return tuple(f"{name} [{units[name]}]" if units.get(name) else name for name in header)


def stated_zero(preamble: list[str]) -> TimeZero:
    for line in preamble:
        if found := _IPN.match(line):
            return _second_of_day(found[3], found[2], found[1], found[4], "IPN header")
    for line in preamble:
        if not (found := _ZERO.match(line)):
            continue
        value = found[2].strip(" ,;\t'\"")
        second = re.match(r"(\d+\.?\d*)\s*s\s*UT", value)
        name = re.search(r"GRB ?(\d{4}|\d\d)(\d\d)(\d\d)(?!\d)", "\n".join(preamble))
        if second and name:  # the Konus catalogues give the day only in the burst's name
            return _second_of_day(name[1], name[2], name[3], second[1], found[1])
        try:
            if cells.kind_of(value) == "date" and ":" in value:
                return TimeZero(found[1], parse_utc(value))
        except ValueError:
            pass
        return TimeZero(f"{found[1]} = {value[:40]}, with no date")
    keys = {found[1].upper(): found[2] for line in preamble if (found := _KEYWORD.match(line))}
    day = keys.get("MJDREFI", keys.get("MJDREF", ""))
    scale = keys.get("TIMESYS", "").upper()
    fraction = keys.get("MJDREFF", "0")
    if scale in SCALES and all(
        re.fullmatch(r"\d{1,5}(\.\d*)?(e-\d+)?", x, re.I) for x in (day, fraction)
    ):
        return TimeZero("MJDREF", mjd_tick(float(day), float(fraction), scale))
    return TimeZero()


def _second_of_day(year: str, month: str, day: str, second: str, source: str) -> TimeZero:
    century = "" if len(year) == 4 else "19" if int(year) >= 72 else "20"
    try:
        midnight = parse_utc(f"{century}{year}-{month}-{day}")
    except ValueError:
        return TimeZero(f"in the {source}", doubt=f"{day}/{month}/{year} is not a day/month/year")
    return TimeZero(source, midnight + round(float(second) * TICKS_PER_S))


def stated_bands(preamble: list[str], names: list[str]) -> list[Band | None]:
    """Each count column's band: in its name, in a line `G1: 13-50 keV`, or under Emin and Emax."""
    edges = [
        [float(each) for each in re.findall(r"\d+\.?\d*", line.partition(":")[2])]
        for start in ("emin (kev):", "emax (kev):")
        for line in preamble
        if line.lstrip("# ").lower().startswith(start)
    ]
    if [len(row) for row in edges] == [len(names)] * 2:
        return list(zip(edges[0], edges[1], strict=True))
    listed = {
        found[1]: band
        for line in preamble
        if (found := re.match(r"\W*(\w+)\s*[:=](.*)", line)) and (band := band_of(found[2]))
    }
    return [band_of(name) or listed.get(name) for name in names]
