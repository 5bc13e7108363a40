"""The time column of a text table: which it is, its unit and its zero."""

import itertools
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flightsw.clock import TICKS_PER_S
from flightsw.numeric import Flags, Floats
from groundsim.core import limits
from groundsim.core.errors import InputError
from groundsim.core.timescale import DAY_COUNTS, DAY_S, SCALES, mjd_tick
from groundsim.formats.bins import edges, pieces, sample, widths_around
from groundsim.formats.column_names import SECONDS_PER, Role, unit_s, words
from groundsim.formats.headers import stated_zero
from groundsim.formats.reading import CurveOptions, TimeZero, warn
from groundsim.formats.table import Table

# The MJD at which each count of days starts. INTEGRAL's IJD is always in TT.
_DAY_COUNTS = {name.lower(): start for name, start in DAY_COUNTS.items()} | {"ijd": 51544.0}
_PLACE_IN_BIN = {"middle": 0.5, "stop": 1.0}
_ROUNDED_STEP = 0.2  # Printed times leave equal steps unequal by up to this fraction.
_LARGEST_IN_ANY_UNIT = 1e9 * limits.CURVE_TIME_S


@dataclass(frozen=True)
class Times:
    column: int
    stop_column: int | None
    seconds: Floats
    scale: float  # seconds for each unit of the column
    zero: TimeZero
    ends: "OtherEnds | None" = None


@dataclass(frozen=True)
class OtherEnds:
    """What a start and an end on another axis than the time column's say about each bin."""

    width_s: Floats
    touches_next: Flags


def rises(column: NDArray[Any], strictly: bool = True) -> bool:
    part = column[sample(len(column))]
    part = part[~np.isnan(part)]
    steps_up = part[1:] > part[:-1] if strictly else part[1:] >= part[:-1]
    return bool(len(part) and steps_up.all())


def with_every_time(table: Table, names: tuple[str, ...], roles: list[Role], path: Path) -> Table:
    """A row without a time gets the one that even steps leave for it, and is otherwise left out."""
    at = _time_column(table, names, roles, path)
    missing = np.isnan(table.columns[at])
    if not missing.any():
        return table
    rows = np.arange(len(table))
    if np.count_nonzero(~missing) > 1:
        times = np.interp(rows, rows[~missing], table.columns[at][~missing], np.nan, np.nan)
        steps = np.diff(times, prepend=np.nan)
        usual = np.nanmedian(steps)
        is_usual = abs(steps - usual) < _ROUNDED_STEP * usual
        if is_usual.mean() > 0.5:
            missing &= ~is_usual
        table.columns[at] = times
    if not missing.any():
        return table
    where = f"{path}, line {table.line(np.argmax(missing))}"
    if missing.mean() >= 0.5:
        raise InputError(f"{where}: the time is missing, as in most rows")
    warn(f"{where}: the time is missing, so this row is left out ({missing.sum():,} in all)")
    return table.rows(~missing)


def read_times(
    table: Table, names: tuple[str, ...], roles: list[Role], options: CurveOptions, path: Path
) -> Times:
    at = _time_column(table, names, roles, path)
    times = table.columns[at].astype(float, copy=False)
    if not np.isfinite(times).all():
        line = table.line(np.argmin(np.isfinite(times)))
        raise InputError(f"{path}, line {line}: the time is infinite")
    if max(times.max(), -times.min()) > _LARGEST_IN_ANY_UNIT:
        row = np.argmax(abs(times))
        raise InputError(
            f"{path}, line {table.line(row)}: the time {times[row]:g} is too large in any unit"
        )
    kind = table.kinds[at]
    scale = _seconds_per_unit(times, names[at], options, path) if kind == "number" else 1.0
    ends = _other_ends(table, names, roles, at, scale * np.ptp(times))
    stop = None if ends else _stop_column(table, roles, at)
    dates = [n for n, kind in enumerate(table.kinds) if kind == "date" and roles[n] != "stop"]
    zero = stated_zero(table.preamble)
    own = words(names[at])
    days = next((word for word in own if word in _DAY_COUNTS), None)
    origin = 0.0
    if kind == "number":
        first_day = times[0] + _DAY_COUNTS[days] if days else 0.0
        if days and scale == DAY_S and 41317 < first_day < 99000:  # 1972 to 2129
            origin = float(times[0])
            zero = _zero_of_days(first_day, days, own)
    elif kind == "clock":
        midnights = DAY_S * np.cumsum(np.diff(times, prepend=0.0) < -DAY_S / 2)
        zero = TimeZero("midnight of a day that is not stated")
        if dates and table.date_tick is not None and ":" not in table.first_row[dates[0]]:
            midnights = table.columns[dates[0]].astype(float)
            origin = float(times[0] + midnights[0])
            zero = _zero_of_dates(table.date_tick + round(origin * TICKS_PER_S), own)
        if stop is not None:
            table.columns[stop] = midnights + times + (table.columns[stop] - times) % DAY_S
        table.columns[at] = midnights + times
    elif table.date_tick is not None:
        origin = float(times[0])
        zero = _zero_of_dates(table.date_tick + round(origin * TICKS_PER_S), own)
    for column in {at, stop} if origin or scale != 1 else ():
        if column is not None:
            values = table.columns[column].astype(float, copy=False)
            values -= origin
            values *= scale
            table.columns[column] = values
    times = table.columns[at] = table.columns[at].astype(float, copy=False)
    if kind == "number" and dates and table.date_tick is not None:
        zero = _zero_beside_dates(times, table.columns[dates[0]], table.date_tick) or zero
    for name, other in zip(names, table.kinds, strict=True):
        if other == "text" and zero.tick is None and {"utc", "date", "time"} & set(words(name)):
            zero = replace(zero, doubt=f"column {name!r} was not used; dates need the year first")
    return Times(at, stop, times, scale, zero, ends)


def _time_column(table: Table, names: tuple[str, ...], roles: list[Role], path: Path) -> int:
    kinds = table.kinds
    usable = [at for at, kind in enumerate(kinds) if kind != "text"]
    named = [
        at for at in usable if roles[at] in ("start", "middle", "stop") or kinds[at] != "number"
    ]
    days = [at for at in named if kinds[at] == "date" and ":" not in table.first_row[at]]
    named = [at for at in named if at not in days] or named
    moving = [at for at in named if table.columns[at][-1] != table.columns[at][0]] or named

    def rank(at: int) -> tuple[bool, bool, bool, bool]:
        # Seconds are finer than dates or days, and are the axis on which users expect results.
        coarse = kinds[at] != "number" or unit_s(names[at]) == DAY_S
        return roles[at] == "stop", not rises(table.columns[at], False), coarse, kinds[at] == "date"

    first = usable[0]
    if moving:
        best = min(moving, key=rank)
        # `from, end, counts` names only the ends.
        if roles[best] != "stop" or best == first or not rises(table.columns[first]):
            return best
    part = table.columns[first][sample(len(table))]
    if np.count_nonzero(part[1:] <= part[:-1]) > 0.2 * len(part):
        rising = [at for at in usable if rises(table.columns[at])]
        if len(rising) == 1 and len(table) >= 10:
            return rising[0]
        if kinds[0] == "text":
            raise InputError(
                f"{path}, line {table.line(0)}: no column holds times; {table.first_row[0]!r} is "
                "neither a number nor a date with the year first, as 2028-06-21 03:00:00"
            )
    return first


def _stop_column(table: Table, roles: list[Role], at: int) -> int | None:
    if roles[at] in _PLACE_IN_BIN or len(table.columns) < 3 or len(table) < 2:
        return None
    rows = sample(len(table))
    start = table.columns[at][rows].astype(float)
    for column in [*(n for n, role in enumerate(roles) if role == "stop"), at + 1]:
        if table.kinds[column : column + 1] != (table.kinds[at],) or roles[column] == "middle":
            continue
        stop = table.columns[column][rows]
        touching = np.mean(abs(start[1:] - stop[:-1]) < 0.3 * (stop[:-1] - start[:-1])) > 0.5
        if np.mean(stop > start) > 0.9 and (touching or roles[column] == "stop"):
            return column
    return None


def _other_ends(
    table: Table, names: tuple[str, ...], roles: list[Role], at: int, span_s: float
) -> OtherEnds | None:
    """A column of ends goes with the starts that it follows most closely. None if that is `at`."""
    rows = sample(len(table))
    pairs = []
    for start, stop in itertools.permutations(range(len(roles)), 2):
        is_start = start == at or roles[start] == "start"
        if is_start and roles[stop] == "stop" and table.kinds[start] == table.kinds[stop] != "text":
            widths = table.columns[stop][rows].astype(float) - table.columns[start][rows]
            if np.mean(widths > 0) > 0.9:
                pairs.append((float(np.nanmedian(widths)), start != at, start, stop))
    _, is_other, start, stop = min(pairs, default=(0.0, False, at, at))
    if not is_other:
        return None
    starts = table.columns[start].astype(float)
    stops = table.columns[stop].astype(float)
    unit = unit_s(names[start]) if table.kinds[start] == "number" else 1.0
    if unit is None:  # Both axes span the same rows.
        span = np.nanmax(starts) - np.nanmin(starts)
        unit = min(SECONDS_PER.values(), key=lambda each: abs(each * span - span_s))
    width = stops - starts
    touches_next = np.append(starts[1:] - stops[:-1] < _ROUNDED_STEP * width[:-1], False)
    return OtherEnds(width * unit, touches_next)


def _seconds_per_unit(times: Floats, name: str, options: CurveOptions, path: Path) -> float:
    unit = SECONDS_PER[options.time_unit] if options.time_unit else unit_s(name)
    if unit is not None or len(times) < 2:
        return unit or 1.0
    part = times[sample(len(times))]
    span = np.ptp(times)
    step = np.median(np.diff(part))
    if (part % 1 == 0).all() and step >= 2 and span > 7200:
        raise InputError(
            f"{path}: the times are whole numbers that span {span:g}, "
            "which looks like milliseconds or less; "
            f"say which with {options.either('time_unit', 'ms', 'us', 'ns', 's')}"
        )
    if 1000 < times[0] < 2.5e6 and 0 < step < 1e-4 and span < 0.2:
        raise InputError(
            f"{path}: the times start at {times[0]:.0f} and span only {span:.2g}, "
            f"which looks like days; say which with {options.either('time_unit', 'd', 's')}"
        )
    return 1.0


def _zero_of_days(mjd: float, count: str, own: list[str]) -> TimeZero:
    stated = [word.upper() for word in own if word.upper() in SCALES] + ["TT"] * (count == "ijd")
    doubt = None if stated else f"its {count.upper()} names no time scale, so UTC was taken"
    tick = mjd_tick(mjd, 0.0, stated[0] if stated else "UTC")
    return TimeZero(f"the first row's {count.upper()}", tick, doubt=doubt)


def _zero_of_dates(tick: int, own: list[str]) -> TimeZero:
    other = [word.upper() for word in own if word.upper() in SCALES[1:]]
    doubt = f"its dates are headed {other[0]}, but were read as UTC" if other else None
    return TimeZero("the first row's date", tick, doubt=doubt)


def _zero_beside_dates(times: Floats, dates: NDArray[Any], date_tick: int) -> TimeZero | None:
    """The zero of a column of seconds, from the dates in the same rows."""
    rows = sample(len(times))
    offsets = (dates[rows] - times[rows])[np.isfinite(dates[rows])]
    if not len(offsets) or np.nanmax(dates) == np.nanmin(dates):
        return None
    # Dates are cut off more often than rounded, so the latest zero is the nearest.
    tick = date_tick + round(offsets.max() * TICKS_PER_S)
    spread_s = np.ptp(offsets)
    doubt = f"its dates and its seconds differ by up to {spread_s:.3g} s"
    return TimeZero("from the dates", tick, doubt=doubt if spread_s > 2e-3 else None)


def bin_edges(
    table: Table, names: tuple[str, ...], roles: list[Role], times: Times, path: Path
) -> tuple[Floats, Floats]:
    seconds, at = times.seconds, times.column
    if len(seconds) < 2:
        raise InputError(f"{path}: a light curve needs at least two rows")
    if not (rising := seconds[1:] > seconds[:-1]).all():
        hint = "" if "time" in names[at].lower() else f"; it is read from column {names[at]!r}"
        line = table.line(np.argmin(rising) + 1)
        raise InputError(f"{path}, line {line}: the time does not increase{hint}")
    stop = None
    place = _PLACE_IN_BIN.get(roles[at], 0.0)
    if times.stop_column is not None:
        stop = table.columns[times.stop_column]
    elif "width" in roles or place or times.ends:
        if "width" in roles:
            column = roles.index("width")
            width = durations_s(table.columns[column], names[column], times.scale)
        elif times.ends and not place:
            # The other axis may be printed more coarsely, so it counts only where a gap follows.
            steps = np.diff(seconds, append=np.nan)
            width = np.where(times.ends.touches_next, steps, times.ends.width_s)
        else:
            width = times.ends.width_s if times.ends else widths_around(seconds)
        for rows in pieces(len(seconds)):
            seconds[rows] -= place * width[rows]
        stop = np.add(seconds, width, out=width)
    if stop is None:
        _need_no_ends(table, names, roles, seconds, path)
    else:
        sound = (stop > seconds) & np.append(True, seconds[1:] > seconds[:-1])
        if not sound.all():
            raise InputError(
                f"{path}, line {table.line(np.argmin(sound))}: the bin has no width, "
                "or begins before the one above it"
            )
    return edges(seconds, stop)


def _need_no_ends(
    table: Table, names: tuple[str, ...], roles: list[Role], seconds: Floats, path: Path
) -> None:
    """Only the ends tell whether a long step is a gap or a wide bin."""
    for name, role, kind in zip(names, roles, table.kinds, strict=True):
        if role == "stop" and kind == "text":
            steps = np.diff(seconds)
            if np.ptp(steps) > 2 * _ROUNDED_STEP * np.median(steps):
                raise InputError(
                    f"{path}: the rows are unevenly spaced, and their ends in column {name!r} "
                    "cannot be read; write dates with the year first, as 2028-06-21 03:00:00"
                )


def durations_s(column: NDArray[Any], name: str, usual_unit_s: float) -> Floats:
    """A column of widths or exposures. Beside times in days it is in seconds, unless it says."""
    return np.asarray(np.multiply(column, unit_s(name) or min(usual_unit_s, 1.0), dtype=float))
