"""Binned FITS tables: OGIP light curves, lcurve's output, and GBM's CTIME, CSPEC and TRIGDAT."""

import re
from dataclasses import dataclass

import numpy as np

from flightsw.numeric import Floats
from groundsim.core.lightcurve import LightCurve
from groundsim.formats import bins
from groundsim.formats.column_names import is_rate
from groundsim.formats.fits_table import FitsTable, time_axis
from groundsim.formats.reading import CurveOptions, TimeZero, warn

_GBM_DETECTORS = (*(f"n{each}" for each in "0123456789ab"), "b0", "b1")
# TRIGDAT has no EBOUNDS. These are the nominal edges in keV, as in the GBM team's tools.
_NAI_EDGES = (3.4, 10.0, 22.0, 44.0, 95.0, 300.0, 500.0, 800.0, 2000.0)
_BGO_EDGES = (150.0, 400.0, 850.0, 1500.0, 3000.0, 5500.0, 10000.0, 20000.0, 50000.0)
_TRIGDAT_RATE_S = 1.024  # its rates are counts in this time, though their unit says a second
_SLIVER_S = 0.004  # TRIGDAT's edges jitter by less than this


@dataclass(frozen=True)
class Binned:
    curve: LightCurve
    bands: Floats | None  # [plate, channel, 2]
    zero: TimeZero
    rates: bool
    notes: list[str]


def count_columns(table: FitsTable) -> list[str]:
    if single := table.first_of("COUNTS", "RATE", "COUNT", "RATES", "COUNT_RATE"):
        return [single]
    for stem in ("COUNTS?", "RATE"):
        if found := [name for name in table.names if re.fullmatch(rf"{stem}_?\d+", name)]:
            return found
    return []


def is_trigdat(table: FitsTable) -> bool:
    return table.name == "EVNTRATE" and {"TIME", "ENDTIME", "RATE"} <= set(table.names)


def read_binned(table: FitsTable, bounds: Floats | None, options: CurveOptions) -> Binned:
    """`bounds` are the rows of the file's EBOUNDS, [channel, 2]."""
    notes: list[str] = []
    start, stop, zero = _edges(table, notes)
    names = count_columns(table)
    size = len(table)
    rates = "RATE" in names[0] or is_rate(table.unit_of(names[0]))
    rates = options.values == "rates" if options.values else rates
    series = [table.column(name).reshape(size, -1) for name in names]
    values = np.concatenate(series, axis=1)
    shares = [
        _livetime(table, name, stop - start, each.shape[1])
        for name, each in zip(names, series, strict=True)
    ]
    live = np.concatenate(shares, axis=1)
    # A row with no time or no width is no bin, and a flagged one may stand anywhere.
    kept = stop > start
    if not (np.diff(start[kept]) > 0).all():
        kept &= live.any(axis=1)
    rows = np.flatnonzero(kept)
    start = start[rows]
    stop = stop[rows]
    values = values[rows]
    live = live[rows]
    if len(rows) < 2:
        raise table.fault("a light curve needs at least two rows with a time and a width")
    if not (rising := np.diff(start) > 0).all():
        raise table.fault(f"the time does not increase in row {rows[np.argmin(rising) + 1] + 1}")
    stop = np.minimum(stop, np.append(start[1:], np.inf))
    live = np.where(np.isfinite(values), live, 0.0)
    counts = np.where(live > 0, values, 0.0) * (live * (stop - start)[:, None] if rates else 1.0)
    if (counts < 0).any():
        raise table.fault(
            f"row {rows[np.argmax((counts < 0).any(axis=1))] + 1} has negative counts; "
            "a curve with its background subtracted cannot be used"
        )
    if table.text("HDUCLAS2").upper() == "NET":
        warn(
            f"{table.path}: HDUCLAS2 says that the background is subtracted, which hides its noise"
        )
    if gaps := size - np.count_nonzero(live.any(axis=1)):
        notes.append(f"{gaps} of {size} rows flagged or empty, read as gaps")
    columns = counts.shape[1]
    bounds = (
        bounds if bounds is not None and len(bounds) == columns else _keyed_bands(table, columns)
    )
    own_shares = "FRACEXP" in table.names and table.column("FRACEXP").ndim > 1
    spectral = bounds is not None or (len(names) == 1 and ("ENDTIME" in table.names or own_shares))
    choice = options.count_columns or ("bands" if spectral else "detectors")
    if columns == 1 or choice == "bands":
        live = bins.shared_livetime(counts, live)[:, None]
        counts = counts[:, None]
        labels = [table.path.name]
        bands = None if bounds is None else bounds[None]
    else:
        bins.check_size(columns, size, table.path)
        labels = names if len(names) == columns else [str(n + 2) for n in range(columns)]
        counts = counts[:, :, None]
        bands = None if bounds is None else bounds[:, None]
        if not options.count_columns:
            notes.append(
                f"if these are energy bands, say {options.either('count_columns', 'bands')}"
            )
    curve = LightCurve.unchecked(start, stop, counts, live, tuple(labels))
    part = curve.rows(bins.sample(len(curve)))
    level = np.where(part.livetime_fraction > 0.5, part.band_counts, np.nan)
    remedy = f"say which with {options.either('values', 'rates', 'counts')}"
    for name, column in zip(labels, level.T, strict=True) if options.values is None else ():
        what = f"{table.path}: {name if len(labels) > 1 else names[0]}"
        bins.check_scatter(column, part.width_s, rates, what, remedy)
    return Binned(curve, bands, zero, rates, notes)


def _keyed_bands(table: FitsTable, columns: int) -> Floats | None:
    """Bands in the keywords E_MIN1, E_MAX1 and so on."""
    found = [[table.value(f"{key}{n + 1}") for key in ("E_MIN", "E_MAX")] for n in range(columns)]
    if any(None in pair for pair in found) or table.text("EUNIT").lower() not in ("", "kev"):
        return None
    return np.array(found, float)


def _edges(table: FitsTable, notes: list[str]) -> tuple[Floats, Floats, TimeZero]:
    name = table.first_of("TIME", "TSTART", "START")
    stated = table.value("TIMEDEL")
    if name is not None:
        time_s = table.seconds(name)
    elif stated:  # equal bins need no column: TIMEZERO is the time of the first
        time_s = np.arange(len(table)) * stated * table.scale_s(None)
    else:
        raise table.fault("it has neither a TIME column nor the keyword TIMEDEL")
    timed = np.isfinite(time_s)
    if time_s.ndim > 1 or timed.sum() < 2:
        raise table.fault("a light curve needs at least two rows, with one time in each")
    add_s, zero = time_axis(table, float(time_s[timed][0]))
    if end := table.first_of("ENDTIME", "TSTOP", "STOP"):
        stop = table.column(end) * table.scale_s(end if table.unit_of(end) else name)
        return time_s + add_s, stop + add_s, zero
    if "TIMEDEL" in table.names:
        width = table.seconds("TIMEDEL")
    elif "XAX_E" in table.names:  # lcurve's half width
        width = (
            2 * table.column("XAX_E") * table.scale_s("XAX_E" if table.unit_of("XAX_E") else name)
        )
    else:
        width = np.full(len(time_s), np.nan)
        width[timed] = _width_s(table, stated, time_s[timed], table.scale_s(name))
    place = table.value("TIMEPIXR")
    if place is None:
        place = 0.5 if name in ("TIME", None) else 0.0  # OGIP's times are centres unless stated
    if place:
        notes.append(f"times are the bins' {'centres' if place == 0.5 else f'point {place:g}'}")
    start = time_s + add_s - place * width
    return start, start + width, zero


def _width_s(
    table: FitsTable, stated: float | None, time_s: Floats, unit_s: float
) -> Floats | float:
    if not stated or stated < 0:
        return bins.widths_around(time_s)
    step_s = float(np.median(np.diff(time_s)))
    # Writers differ on the unit of TIMEDEL, and the steps tell which one was meant.
    for width_s in (stated * table.scale_s(None), stated * unit_s, stated):
        if 0.6 * step_s < width_s < 1.4 * step_s:
            return width_s
    width_s = stated * table.scale_s(None)
    warn(
        f"{table.path}: TIMEDEL is {width_s:g} s, but the rows are {step_s:g} s apart; "
        "the shorter is taken as the width of a bin"
    )
    return min(width_s, step_s)


def _livetime(table: FitsTable, counts: str, width_s: Floats, columns: int) -> Floats:
    """The live share for one count column, [time, band]. It is 0 in flagged rows."""
    number = re.sub(r"\D", "", counts)
    name = table.first_of(f"EXPOSURE{number}", "EXPOSURE", f"FRACEXP{number}", "FRACEXP")
    share: Floats = np.ones((len(table), 1))
    if name is not None:
        share = table.column(name).reshape(len(table), -1)
        if share.shape[1] not in (1, columns):
            raise table.fault(f"{name} has {share.shape[1]} values a row, and {counts} {columns}")
        if name.startswith("EXPOSURE"):
            unit_s = table.scale_s(name)
            share = share / np.where(width_s > 0, width_s, np.nan)[:, None]
            in_seconds = not table.unit_of(name) and (share * unit_s > 100).any()
            share = share if in_seconds else share * unit_s
    share = np.where(share > 0, np.minimum(share, 1.0), 0.0)
    if "QUALITY" in table.names:
        flagged = table.column("QUALITY").reshape(len(table), -1) != 0
        share = share * ~(flagged if flagged.shape[1] == columns else flagged.any(axis=1)[:, None])
    return np.broadcast_to(share, (len(table), columns))


def read_trigdat(table: FitsTable) -> Binned:
    """The 14 detectors' rates, whose rows of four widths overlap around the trigger."""
    notes = ["of rows that overlap, the narrowest are used"]
    start, stop, zero = _edges(table, notes)
    rates = table.column("RATE")
    if rates.size != len(table) * 14 * 8:
        raise table.fault("RATE must hold 8 channels for each of 14 detectors")
    # The channels of a detector stand together, although TDIM says the opposite.
    counts: Floats = rates.reshape(-1, 14, 8) * ((stop - start) / _TRIGDAT_RATE_S)[:, None, None]
    sound = (stop - start > _SLIVER_S) & (counts >= 0).all(axis=(1, 2))
    if sound.sum() < 2:
        raise table.fault("a light curve needs at least two rows with a time and a width")
    start, stop, counts = _without_overlaps(start[sound], stop[sound], counts[sound])
    edges = np.array([_NAI_EDGES] * 12 + [_BGO_EDGES] * 2)
    curve = LightCurve.unchecked(start, stop, counts, np.ones(counts.shape[:2]), _GBM_DETECTORS)
    return Binned(curve, np.stack([edges[:, :-1], edges[:, 1:]], axis=2), zero, True, notes)


def _without_overlaps(start: Floats, stop: Floats, counts: Floats) -> tuple[Floats, Floats, Floats]:
    """A wide row keeps the time that narrower ones leave, and the counts that they do not hold."""
    kept: list[tuple[float, float, Floats]] = []
    for row in np.argsort(stop - start, kind="stable"):
        first = start[row]
        last = stop[row]
        rest = counts[row]
        free = []
        for begin, end, inner in sorted(kept, key=lambda each: each[0]):
            shared_s = min(end, last) - max(begin, start[row])
            if shared_s > _SLIVER_S:
                rest = rest - inner * shared_s / (end - begin)
                free.append((first, begin))
                first = end
        free = [(a, b) for a, b in [*free, (first, last)] if b - a > _SLIVER_S]
        free_s = sum(b - a for a, b in free)
        kept += [(a, b, np.maximum(rest, 0) * (b - a) / free_s) for a, b in free]
    kept.sort(key=lambda each: each[0])
    start, stop, counts = (np.array(each) for each in zip(*kept, strict=True))
    return start, np.minimum(stop, np.append(start[1:], np.inf)), counts
