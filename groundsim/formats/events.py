"""Event lists, and their binning."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from flightsw.clock import TICKS_PER_S
from flightsw.numeric import Floats, Ints
from groundsim.core import limits
from groundsim.core.errors import InputError
from groundsim.core.lightcurve import LightCurve
from groundsim.formats.bins import numbers_in_runs, pieces, too_large
from groundsim.formats.column_names import find_column
from groundsim.formats.reading import Band, CurveFile, CurveOptions, TimeZero, warn

_GAP_IN_MEAN_STEPS = 40.0  # a Poisson stream is silent this long once in 1e17 events


@dataclass(frozen=True)
class Events:
    """One detector's photons."""

    name: str
    time_s: Floats
    energy_kev: Floats | None
    good_s: Floats | None  # rows of start and stop; None if the file does not say
    place: Callable[[int], str]  # where in the file an event stands


def event_file(
    lists: list[Events],
    zero: TimeZero,
    options: CurveOptions,
    columns: Sequence[str | int] | None,
    path: Path,
) -> CurveFile:
    """The detectors' events in common bins. `columns` picks some of several detectors."""
    if columns and len(lists) > 1:
        header = ("time", *(each.name for each in lists))
        lists = [lists[find_column(each, header, {0}, path) - 1] for each in columns]
    elif columns and len(columns) > 1:
        raise InputError(
            f"{path}: an event list is one detector, but {len(columns)} plates are named"
        )
    band, bin_s = options.band_kev, options.event_bin_s
    if band is not None and any(each.energy_kev is None for each in lists):
        if not options.band_if_possible:
            raise InputError(
                f"{path}: the events have no energies in keV, so no band can be chosen"
            )
        band = None
    phase_s = 0.0
    if options.event_edge_tick is not None and zero.tick is not None:
        phase_s = (options.event_edge_tick - zero.tick) / TICKS_PER_S % bin_s
    return CurveFile(
        path, _binned(lists, bin_s, phase_s, band, path), "events", "counts", zero, band
    )


def _binned(
    lists: list[Events], bin_s: float, phase_s: float, band: Band | None, path: Path
) -> LightCurve:
    """Bins that begin `phase_s` after multiples of `bin_s`."""
    for each in lists:
        if len(each.time_s) < 2 or not np.isfinite(each.time_s).all() or not np.ptp(each.time_s):
            raise InputError(f"{path}: too few events, or events with no time")
        ends = int(each.time_s.argmin()), int(each.time_s.argmax())
        furthest = ends[int(abs(each.time_s[list(ends)]).argmax())]
        if np.spacing(abs(each.time_s[furthest])) > bin_s / 2:
            raise InputError(too_large(each.time_s[furthest], each.place(furthest)))
    good_s = [_good_intervals(each) for each in lists]
    numbers = _bins_within((np.concatenate(good_s) - phase_s) / bin_s, len(lists), bin_s, path)
    start_s = numbers * bin_s + phase_s
    stop_s = (numbers + 1) * bin_s + phase_s
    livetime = np.column_stack([_livetime(each, start_s, stop_s) for each in good_s])
    counts = np.zeros(livetime.shape)
    outside = 0
    for plate, each in enumerate(lists):
        for rows in pieces(len(each.time_s)):
            times = each.time_s[rows] - phase_s
            if band is not None and each.energy_kev is not None:
                energy = each.energy_kev[rows]
                times = times[(energy >= band[0]) & (energy < band[1])]
            # The nudge keeps times that were rounded onto an edge from falling to either side.
            own = np.floor(times / bin_s + 1e-6)
            index = np.minimum(np.searchsorted(numbers, own), len(numbers) - 1)
            is_live = (numbers[index] == own) & (livetime[index, plate] > 0)
            outside += int(np.count_nonzero(~is_live))
            np.add.at(counts[:, plate], index[is_live], 1.0)
    if band is not None and not (outside or counts.any()):
        raise InputError(f"{path}: no events between {band[0]:g} and {band[1]:g} keV")
    if (lost := outside / (outside + counts.sum())) > 0.5:
        warn(f"{path}: {lost:.0%} of the events lie outside the good times, and are left out")
    names = tuple(each.name for each in lists)
    return LightCurve.unchecked(start_s, stop_s, counts[:, :, None], livetime, names)


def _bins_within(intervals: Floats, detectors: int, bin_s: float, path: Path) -> Ints:
    """The numbers of the bins that touch any of `intervals` [interval, 2], which are in bins.

    Gaps get no bins, so memory follows the data and not their span.
    """
    firsts, lasts = np.floor(intervals[np.argsort(intervals[:, 0])]).astype(np.int64).T
    stops = np.maximum.accumulate(lasts + 1)
    firsts[1:] = np.maximum(firsts[1:], stops[:-1])
    sizes = stops - firsts
    if not sizes.any():
        raise InputError(f"{path}: no event lies in the good times")
    if sizes.sum() * detectors > limits.CURVE_SAMPLES:
        raise InputError(
            f"{path}: {sizes.sum() * bin_s:g} s in bins of {bin_s:g} s "
            f"is over the limit of {limits.CURVE_SAMPLES // detectors:,} bins"
        )
    return numbers_in_runs(stops, sizes)


def _good_intervals(events: Events) -> Floats:
    """When the detector was on, [interval, 2], from its first event to its last."""
    times = events.time_s
    if events.good_s is not None:
        good = np.clip(events.good_s, times.min(), times.max() + 1e-9)
        return np.asarray(good[good[:, 1] > good[:, 0]])
    good = _busy_intervals(times)
    is_lone = good[:, 0] == good[:, 1]
    if is_lone.any():
        row = int(np.argmax(times == good[is_lone][0, 0]))
        warn(
            f"{events.place(row)}: the event at {times[row]:g} s lies far from all others, so it "
            f"is left out ({is_lone.sum():,} in all)"
        )
    return np.asarray(good[~is_lone])


def _livetime(good_s: Floats, start_s: Floats, stop_s: Floats) -> Floats:
    """A bin that is only partly in good time has only that part of the exposure."""
    if not len(good_s):
        return np.zeros(len(start_s))
    so_far_s = np.repeat(np.concatenate([[0.0], np.cumsum(good_s[:, 1] - good_s[:, 0])]), 2)[1:-1]
    share = np.interp(stop_s, good_s.ravel(), so_far_s)
    share -= np.interp(start_s, good_s.ravel(), so_far_s)
    share /= stop_s - start_s
    return np.where(share > 0.5, np.minimum(share, 1.0), 0.0)


def _busy_intervals(times: Floats) -> Floats:
    if (times[1:] < times[:-1]).any():
        times = np.sort(times)
    steps = np.diff(times)
    # The upper quartile, unlike the mean, is moved neither by gaps nor by a burst of up to half the
    # events.
    quartile, most = np.quantile(steps, [0.75, 0.99], overwrite_input=True)
    usual = max(float(quartile), float(np.minimum(steps, most, out=steps).mean()))
    np.subtract(times[1:], times[:-1], out=steps)
    gaps = np.flatnonzero(steps > max(_GAP_IN_MEAN_STEPS * usual, 0.5))
    return np.stack(
        [np.append(times[0], times[gaps + 1]), np.append(times[gaps], times[-1])], axis=1
    )
