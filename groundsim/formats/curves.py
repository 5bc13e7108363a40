"""The one reader of light curves, for `trigger`, `localize` and templates."""

import csv
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from scipy.ndimage import median_filter

from flightsw.numeric import Floats
from flightsw.trigger.interface import FACES
from groundsim.core import limits
from groundsim.core.errors import InputError, InputWarning, suggest
from groundsim.core.lightcurve import LightCurve
from groundsim.formats.events import Events, bin_events
from groundsim.formats.table import Table, parse_table
from groundsim.formats.text import decode, read_bytes

Values = Literal["counts", "rates"]
TimeUnit = Literal["s", "ms"]
Layout = Literal["bins", "events"]

_RATE = re.compile(r"rate|/ ?s|s\^?-1|cps|hz|per.s", re.I)
_ENERGY = re.compile(r"^(energy|e|e_kev|kev|pha|pi|chan(nel)?)\b|^energy", re.I)
_NOT_COUNTS = re.compile(
    r"err|sigma|uncert|^(bkg|background|exposure|live.?time|fracexp|timedel|width|dt)\b", re.I
)
_MILLISECONDS = re.compile(r"(^|[^a-z])(ms|msec|millis\w*)($|[^a-z])", re.I)
_SECONDS = re.compile(r"(^|[^a-z])(s|sec|seconds?|met)($|[^a-z])", re.I)
_UNIT = re.compile(r"\s*[(\[].*[)\]]$")


@dataclass(frozen=True)
class CurveOptions:
    """What settles an ambiguous file, and how events are binned."""

    values: Values | None = None
    time_unit: TimeUnit | None = None
    layout: Layout | None = None
    band_kev: tuple[float, float] | None = None
    band_if_possible: bool = False
    event_bin_s: float = 0.001
    spelling: str = '{key} = "{value}"'  # how the caller's users write an option

    def either(self, key: str, *values: str) -> str:
        options = (
            self.spelling.format(key=key, flag=key.replace("_", "-"), value=value)
            for value in values
        )
        return " or ".join(options)


def read_curve(
    path: Path, options: CurveOptions, columns: Sequence[str | int] | None = None
) -> LightCurve:
    """Read a table or an event list.

    `columns` picks count columns by header or by number from 1.
    """
    data = read_bytes(path, limits.DATA_FILE_BYTES)
    content: Events | LightCurve | Table
    if data.startswith(b"SIMPLE  ="):
        from groundsim.formats.fits_curves import read_fits

        content = read_fits(data, path)
    else:
        content = _without_index(parse_table(decode(data, path), path))
        if _holds_events(content, options, path):
            content = _events(content, options, path)
    if isinstance(content, Events):
        band = None if options.band_if_possible and content.energy_kev is None else options.band_kev
        if columns is not None and len(columns) > 1:
            raise InputError(
                f"{path}: an event list is one detector, but {len(columns)} plates are named"
            )
        return bin_events(content, options.event_bin_s, band, path)
    if options.band_kev is not None and not options.band_if_possible:
        warnings.warn(
            f"{path}: the file is already binned, so the energy band is ignored",
            InputWarning,
            stacklevel=2,
        )
    if isinstance(content, Table):
        return _binned(content, options, columns, path)
    if columns is None or len(content.names) == 1 == len(columns):
        return content
    return content.columns(
        [_find_column(each, ("time", *content.names), 1, path) - 1 for each in columns]
    )


def _without_index(table: Table) -> Table:
    values = table.values
    if values.shape[1] < 2 or len(values) < 3:
        return table
    first = values[:, 0]
    named = table.header is not None and table.header[0].lower() in ("", "index", "unnamed: 0")
    counting = table.header is None and first[0] in (0, 1) and (np.diff(first) == 1).all()
    rising = (
        (np.diff(values[:, 1]) >= 0).all()
        and values[-1, 1] > values[0, 1]
        and not np.array_equal(values[:, 1], first + 1)
    )
    if (named or counting) and rising and (first % 1 == 0).all():
        return Table(table.header and table.header[1:], values[:, 1:], table.lines)
    return table


def _holds_events(table: Table, options: CurveOptions, path: Path) -> bool:
    if options.layout is not None or table.values.shape[1] == 1:
        return options.layout != "bins"
    steps = np.diff(table.values[:, 0])
    regular = len(steps) < 3 or np.mean(abs(np.diff(steps)) <= 0.35 * abs(steps[1:])) > 0.7
    if regular or _has_end_column(table.values):
        return False
    if table.header is not None and any(_ENERGY.search(name) for name in table.header[1:]):
        return True
    if (
        table.header is None
        and table.values.shape[1] == 2
        and len(steps) > 200
        and np.std(steps) > 0.8 * np.mean(steps) > 0
    ):
        return True
    if (steps <= 0).any():
        return False  # the line that breaks the order is reported later
    choice = options.either("layout", "events", "bins")
    raise InputError(
        f"{path}: the times are irregular, so the rows may be events or uneven bins; "
        f"say which with {choice}"
    )


def _has_end_column(values: Floats) -> bool:
    if values.shape[1] < 3 or not (values[:, 1] > values[:, 0]).all():
        return False
    return bool(
        np.mean(abs(values[1:, 0] - values[:-1, 1]) < 0.3 * (values[:-1, 1] - values[:-1, 0])) > 0.5
    )


def _seconds_per_unit(table: Table, options: CurveOptions, path: Path) -> float:
    name, times = table.header[0] if table.header else "", table.values[:, 0]
    if not np.isfinite(times).all():
        raise InputError(
            f"{path}, line {table.lines[np.argmin(np.isfinite(times))]}: the time is missing"
        )
    unit = options.time_unit or (
        "ms" if _MILLISECONDS.search(name) else "s" if _SECONDS.search(name) else None
    )
    if (
        unit is None
        and len(times) > 1
        and (times % 1 == 0).all()
        and np.median(np.diff(times)) >= 2
        and np.ptp(times) > 7200
    ):
        raise InputError(
            f"{path}: the times are whole numbers that span {np.ptp(times):g}, "
            "which looks like milliseconds; "
            f"say which with {options.either('time_unit', 'ms', 's')}"
        )
    return 1e-3 if unit == "ms" else 1.0


def _events(table: Table, options: CurveOptions, path: Path) -> Events:
    names = table.header or ("time", "energy")
    named = [
        at
        for at, name in enumerate(names[: table.values.shape[1]])
        if at and re.match(r"e(nergy|$|[_ (\[])|kev", name, re.I)
    ]
    energy = (
        table.values[:, named[0]] * (1e3 if "mev" in names[named[0]].lower() else 1)
        if named
        else None
    )
    return Events(table.values[:, 0] * _seconds_per_unit(table, options, path), energy, None)


def _binned(
    table: Table, options: CurveOptions, columns: Sequence[str | int] | None, path: Path
) -> LightCurve:
    values = table.values
    header = table.header or tuple(str(number + 1) for number in range(values.shape[1]))
    if len(values) < 2:
        raise InputError(f"{path}: a light curve needs at least two rows")
    scale = _seconds_per_unit(table, options, path)
    if not (np.diff(values[:, 0]) > 0).all():
        line = table.lines[np.argmin(np.diff(values[:, 0]) > 0) + 1]
        hint = (
            ""
            if "time" in header[0].lower()
            else f"; it is read from the first column, {header[0]!r}"
        )
        raise InputError(f"{path}, line {line}: the time does not increase{hint}")
    first_count = 2 if _has_end_column(values) else 1
    start, stop = _edges(values[:, 0] * scale, values[:, 1] * scale if first_count == 2 else None)
    if columns is None:
        chosen = [
            at for at in range(first_count, len(header)) if not _NOT_COUNTS.search(header[at])
        ]
    else:
        chosen = [_find_column(column, header, first_count, path) for column in columns]
    if (
        not 0 < len(chosen) <= limits.CURVE_DETECTORS
        or len(chosen) * len(values) > limits.CURVE_SAMPLES
    ):
        raise InputError(
            f"{path}: {len(chosen)} count columns of {len(values):,} rows; "
            f"the limits are 1 to {limits.CURVE_DETECTORS} columns "
            f"and {limits.CURVE_SAMPLES:,} values"
        )
    counts = values[:, chosen]
    bad = (counts < 0) | np.isinf(counts)
    if bad.any():
        raise InputError(
            f"{path}, line {table.lines[np.argmax(bad.any(axis=1))]}: "
            f"{counts[bad][0]:g} is not a count; "
            "a curve with its background subtracted cannot be used"
        )
    for at, column in enumerate(chosen):
        if options.values == "rates" or (options.values is None and _RATE.search(header[column])):
            counts[:, at] *= stop - start
        elif options.values is None:
            _check_scatter(counts[:, at], stop - start, header[column], options, path)
    names = tuple(_label(header[column]) for column in chosen)
    return LightCurve.unchecked(
        start, stop, np.nan_to_num(counts)[:, :, None], np.isfinite(counts).astype(float), names
    )


def _label(name: str) -> str:
    bare = _UNIT.sub("", name).strip("' ")
    return bare.upper() if bare.upper() in FACES else bare


def _find_column(column: str | int, header: Sequence[str], first_count: int, path: Path) -> int:
    if isinstance(column, int):
        found = [column - 1] if 1 <= column <= len(header) else []
    else:
        found = [
            at
            for at, name in enumerate(header)
            if column.strip().lower() in (name.lower(), _label(name).lower())
        ]
    if not found:
        hint = (
            f"; it has {len(header)}"
            if isinstance(column, int)
            else suggest(column, header[first_count:])
        )
        raise InputError(f"{path}: there is no column {column!r}{hint}")
    if len(found) > 1 or found[0] < first_count:
        fault = "appears twice" if len(found) > 1 else "holds times, not counts"
        raise InputError(f"{path}: column {column!r} {fault}")
    return found[0]


def _edges(start: Floats, stop: Floats | None) -> tuple[Floats, Floats]:
    steps = np.diff(start)
    steps = np.append(steps, steps[-1] if len(steps) < 3 else np.median(steps[-3:]))
    usual = median_filter(steps, 5, mode="mirror")
    # A lone long step is a gap; several in a row are wider bins.
    width = np.where(steps > 1.6 * usual, usual, steps)
    if stop is not None:
        width = np.minimum(stop, np.append(start[1:], np.inf)) - start
    if width.max() < 1.6 * width.min():  # equal bins, whose printed times were rounded
        slots = np.append(0, np.cumsum(np.rint(steps[:-1] / width.mean())))
        bin_s = (start[-1] - start[0]) / slots[-1]
        grid = start[0] + bin_s * slots
        if abs(grid - start).max() < 0.45 * bin_s and abs(width.mean() / bin_s - 1) < 0.02:
            return grid, grid + bin_s
    return start, start + width


def _check_scatter(
    counts: Floats, width_s: Floats, name: str, options: CurveOptions, path: Path
) -> None:
    """Neighbouring Poisson counts differ by the root of their sum.

    Rates scatter 1/width times as much.
    """
    bin_s = float(np.median(width_s))
    total = counts[1:] + counts[:-1]
    usable = (
        (total > 0) & (abs(width_s[1:] / bin_s - 1) < 0.1) & (abs(width_s[:-1] / bin_s - 1) < 0.1)
    )
    if usable.sum() < 30:
        return
    squares = np.sort(np.diff(counts)[usable] ** 2 / total[usable])
    # 0.623 is the mean of a chi-square's lower 90%.
    scatter = squares[: len(squares) * 9 // 10].mean() / 0.623
    said = f"{path}: column {name!r} scatters {scatter:.2g} times as much as Poisson counts"
    if not 0.5 < scatter < 1.8 and 0.6 < scatter * bin_s < 1.9:
        raise InputError(
            f"{said}, as rates in bins of {bin_s:g} s would; "
            f"say which with {options.either('values', 'rates', 'counts')}"
        )
    if scatter > 2.5:
        warnings.warn(
            f"{said}, so significances will be too high and errors too small",
            InputWarning,
            stacklevel=2,
        )


def write_curve(path: Path, curve: LightCurve, values: Floats, spelling: str) -> None:
    """Write bin starts and `values` as CSV. A row of empty cells marks where each gap begins."""
    table = np.column_stack([curve.start_s, np.where(curve.livetime_fraction > 0, values, np.nan)])
    gaps = np.flatnonzero(curve.start_s[1:] - curve.stop_s[:-1] > 1e-7)
    table = np.insert(
        table,
        gaps + 1,
        np.column_stack([curve.stop_s[gaps], np.full(values[gaps].shape, np.nan)]),
        axis=0,
    )
    if not len(gaps) and curve.livetime_fraction.all() and not (values % 1).any():
        spelling = "%d"  # the same text, in half the time
    row = "%.6f" + f",{spelling}" * len(curve.names) + "\n"
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerow(["time_s", *curve.names])
        for part in np.array_split(table, len(table) // 10_000 + 1):
            file.write((row * len(part) % tuple(part.ravel().tolist())).replace("nan", ""))
