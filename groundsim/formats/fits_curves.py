"""Which tables of a FITS file hold its events or its light curve."""

import io
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from flightsw.numeric import Floats
from groundsim.core.errors import InputError
from groundsim.core.lightcurve import LightCurve
from groundsim.formats import bins, fits_bins
from groundsim.formats.column_names import find_column
from groundsim.formats.events import Events, event_file
from groundsim.formats.fits_table import FitsTable, time_axis
from groundsim.formats.reading import CurveFile, CurveOptions, TimeZero, Values, warn
from groundsim.formats.time_axis import seconds_between

_RECORD_BYTES = 2880


def read_fits(
    data: bytes, options: CurveOptions, columns: Sequence[str | int] | None, path: Path
) -> CurveFile:
    with warnings.catch_warnings():
        # This hides astropy's remarks on headers; a real fault raises below.
        warnings.simplefilter("ignore", AstropyWarning)
        tables = _tables(data, path)
        try:
            return _read(tables, options, columns, path)
        except fits.VerifyError as error:
            raise InputError(f"{path}: a FITS keyword cannot be read ({error})") from None


def _tables(data: bytes, path: Path) -> list[FitsTable]:
    try:
        units = fits.open(io.BytesIO(data), lazy_load_hdus=False)
        last = units[-1].fileinfo()
        end = last["datLoc"] + last["datSpan"]
        if len(data) <= end - _RECORD_BYTES or data[end : end + 8] == b"XTENSION":
            raise OSError("its last table is incomplete")
        found: list[Any] = [u for u in units if isinstance(u, fits.BinTableHDU | fits.TableHDU)]
        return [FitsTable(unit, units[0].header, path) for unit in found if unit.data is not None]
    except (OSError, ValueError, TypeError, KeyError, AttributeError, fits.VerifyError) as error:
        raise InputError(f"{path}: the FITS file is damaged or cut short ({error})") from None


def _read(
    tables: list[FitsTable], options: CurveOptions, columns: Sequence[str | int] | None, path: Path
) -> CurveFile:
    filled = [table for table in tables if len(table)]
    for table in filter(fits_bins.is_trigdat, filled):
        found = _binned_file(fits_bins.read_trigdat(table), options, columns, path)
        return replace(found, narrow_bins_matter=True)
    binned = [
        table
        for table in filled
        if fits_bins.count_columns(table)
        if table.first_of("TIME", "TSTART", "START")
        or (table.value("TIMEDEL") and "CHANNEL" not in table.names)
    ]
    timed = [table for table in filled if "TIME" in table.names and not _among(table, binned)]
    lists = [table for table in timed if _holds_events(table)]
    if binned and lists:
        first = next(table for table in filled if _among(table, binned + lists))
        if options.layout == "events" or (options.layout is None and _among(first, lists)):
            binned = []
    if binned:
        found = _binned_file(_joined(binned, tables, options), options, columns, path)
    else:
        lists = lists or _unlabelled_events(timed, options, path)
        found = _event_file(lists, tables, options, columns, path)
    others = [
        table.name
        for table in tables
        if "TIME" in table.names and not _among(table, binned or lists)
    ]
    return replace(
        found, notes=found.notes + [f"tables left out: {', '.join(others)}"] * bool(others)
    )


def _among(table: FitsTable, tables: list[FitsTable]) -> bool:
    return any(table is each for each in tables)


def _holds_events(table: FitsTable) -> bool:
    named = re.search("EVENT|EVT", table.name + table.text("HDUCLAS1").upper())
    return bool(named or table.first_of("PHA", "PI", "ENERGY"))


def _unlabelled_events(
    timed: list[FitsTable], options: CurveOptions, path: Path
) -> list[FitsTable]:
    """The first table with times, and those like it, unless its rows come as evenly as bins."""
    if not timed:
        raise InputError(f"{path}: no table in this FITS file has a TIME column and rows")
    steps = np.diff(timed[0].column("TIME").ravel()[:10_000])
    even = len(steps) > 2 and np.mean(abs(np.diff(steps)) < 0.05 * abs(steps[1:])) > 0.7
    if options.layout == "bins" or (even and options.layout is None):
        raise timed[0].fault(
            f"its rows seem to be bins, but none of its columns ({', '.join(timed[0].names)}) is "
            f"COUNTS or RATE; if they are photons, say {options.either('layout', 'events')}"
        )
    return [table for table in timed if table.names == timed[0].names]


def _labels(tables: list[FitsTable], path: Path) -> list[str]:
    if len(tables) == 1:
        return [path.name]
    for labels in ([each.text("DETNAM") for each in tables], [each.name for each in tables]):
        if all(labels) and len(set(labels)) == len(labels):
            return labels
    return [f"{table.name}{number + 1}" for number, table in enumerate(tables)]


def _companion(
    pattern: str, table: FitsTable, peers: list[FitsTable], tables: list[FitsTable]
) -> FitsTable | None:
    """The GTI or EBOUNDS of one detector: by its name, by its number, or by the tables' order."""
    found = [each for each in tables if re.search(pattern, each.name) and len(each)]
    if len(peers) > 1:
        for mark in (lambda each: each.text("DETNAM"), lambda each: re.sub(r"\D", "", each.name)):
            same = [each for each in found if mark(each) and mark(each) == mark(table)]
            if len(same) == 1:
                return same[0]
        if len(found) == len(peers):
            return next(each for each, peer in zip(found, peers, strict=True) if peer is table)
    return found[0] if found else None


def _bounds(table: FitsTable | None) -> Floats | None:
    if table is None or not {"E_MIN", "E_MAX"} <= set(table.names):
        return None
    return np.stack([table.kev("E_MIN").ravel(), table.kev("E_MAX").ravel()], axis=1)


def _event_file(
    lists: list[FitsTable],
    tables: list[FitsTable],
    options: CurveOptions,
    columns: Sequence[str | int] | None,
    path: Path,
) -> CurveFile:
    lists = [table for table in lists if len(table) > 1] or lists
    detectors = []
    zeros = list[TimeZero]()
    for table, name in zip(lists, _labels(lists, path), strict=True):
        time_s = table.seconds("TIME")
        if time_s.ndim > 1 or not np.isfinite(time_s).all():
            raise table.fault("every event needs one time")
        add_s, zero = time_axis(table, float(time_s[0]))
        zeros.append(zero)
        add_s += seconds_between(zeros[0], zero) or 0.0
        good = _good_times(_companion("GTI", table, lists, tables), table)
        energy = None
        if options.band_kev is not None:
            energy = _energies(table, _companion("EBOUNDS", table, lists, tables))
        good = good if good is None else good + add_s
        detectors.append(Events(name, time_s + add_s, energy, good, table.place))
    return event_file(detectors, zeros[0], options, columns, path)


def _good_times(good: FitsTable | None, events: FitsTable) -> Floats | None:
    """On the axis of the events' TIME column."""
    if good is None or not {"START", "STOP"} <= set(good.names):
        return None
    stated = good.unit_of("START") or good.text("TIMEUNIT")
    scale_s = good.scale_s("START") if stated else events.scale_s("TIME")
    rows = np.stack([good.column("START").ravel(), good.column("STOP").ravel()], axis=1) * scale_s
    if (own := good.time_zero_s()) is not None:
        rows += sum(own) - sum(events.time_zero_s() or ())
    return np.maximum.accumulate(rows[np.argsort(rows[:, 0])].ravel()).reshape(-1, 2)


def _energies(table: FitsTable, ebounds: FitsTable | None) -> Floats | None:
    channel = table.first_of("PHA", "PI")
    bounds = _bounds(ebounds)
    if "ENERGY" in table.names:
        energy = table.kev("ENERGY")
    elif channel is None or ebounds is None or bounds is None:
        return None
    else:
        numbered = "CHANNEL" in ebounds.names
        numbers = ebounds.column("CHANNEL") if numbered else np.arange(len(bounds))
        energy = np.interp(table.column(channel), numbers, np.sqrt(abs(bounds.prod(axis=1))))
    return energy if energy.ndim == 1 else None


def _joined(
    binned: list[FitsTable], tables: list[FitsTable], options: CurveOptions
) -> fits_bins.Binned:
    """Tables with the same bins are the detectors of one instrument."""

    def read(table: FitsTable) -> fits_bins.Binned:
        bounds = _bounds(_companion("EBOUNDS|ENEBAND", table, binned, tables))
        return fits_bins.read_binned(table, bounds, options)

    first = read(binned[0])
    parts = [first]
    used = binned[:1]
    path = binned[0].path
    for table in binned[1:]:
        part = read(table) if table.names == binned[0].names else None
        if part and part.curve.counts.shape == first.curve.counts.shape:
            start = part.curve.start_s + (seconds_between(first.zero, part.zero) or 0.0)
            if np.allclose(start, first.curve.start_s, rtol=0, atol=1e-5):
                parts.append(part)
                used.append(table)
                continue
        warn(f"{path}: table {table.name} is left out; its bins or columns are not the first's")
    if len(parts) == 1:
        return first
    names = tuple(
        label if len(first.curve.names) == 1 else f"{label} {name}"
        for label in _labels(used, path)
        for name in first.curve.names
    )
    counts = np.concatenate([part.curve.counts for part in parts], axis=1)
    live = np.concatenate([part.curve.livetime_fraction for part in parts], axis=1)
    bands = [part.bands for part in parts if part.bands is not None]
    return replace(
        first,
        curve=LightCurve.unchecked(first.curve.start_s, first.curve.stop_s, counts, live, names),
        bands=np.concatenate(bands) if len(bands) == len(parts) else None,
    )


def _binned_file(
    found: fits_bins.Binned, options: CurveOptions, columns: Sequence[str | int] | None, path: Path
) -> CurveFile:
    curve, bands = found.curve, found.bands
    if columns and not len(curve.names) == 1 == len(columns):
        chosen = [find_column(each, ("time", *curve.names), {0}, path) - 1 for each in columns]
        curve = curve.columns(chosen)
        bands = None if bands is None else bands[chosen]
    narrowed, band = bins.in_band(curve, bands, options, path)
    outside = [name for name in curve.names if name not in narrowed.names]
    if outside and columns:
        raise InputError(f"{path}: detector {outside[0]} has no channel in the band")
    notes = found.notes + [f"outside the band: {', '.join(outside)}"] * bool(outside)
    values: Values = "rates" if found.rates else "counts"
    return CurveFile(path, narrowed, "bins", values, found.zero, band, notes)
