"""Event lists, and their binning."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from flightsw.clock import TICKS_PER_S
from flightsw.numeric import Floats
from groundsim.core import limits
from groundsim.core.errors import InputError
from groundsim.core.lightcurve import LightCurve
from groundsim.formats.bins import pieces, too_large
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
    early_s = min(each.time_s.min() for each in lists) - phase_s
    late_s = max(each.time_s.max() for each in lists) - phase_s
    furthest_s = max(early_s, late_s, key=abs)
    if np.spacing(abs(furthest_s)) > bin_s / 2:
        raise InputError(too_large(furthest_s, path))
    first = np.floor(early_s / bin_s)
    last = np.floor(late_s / bin_s) + 1
    if (last - first) * len(lists) > limits.CURVE_SAMPLES:
        raise InputError(
            f"{path}: {late_s - early_s:g} s in bins of {bin_s:g} s "
            f"is over the limit of {limits.CURVE_SAMPLES // len(lists):,} bins"
        )
    edges = np.arange(first, last + 1) * bin_s + phase_s
    livetime = np.column_stack([_livetime(each, edges) for each in lists])
    counts = np.zeros(livetime.shape)
    for plate, each in enumerate(lists):
        for rows in pieces(len(each.time_s)):
            times = each.time_s[rows] - phase_s
            if band is not None and each.energy_kev is not None:
                energy = each.energy_kev[rows]
                times = times[(energy >= band[0]) & (energy < band[1])]
            # The nudge keeps times that were rounded onto an edge from falling to either side.
            index = np.clip(np.floor(times / bin_s + 1e-6) - first, 0, len(edges) - 2)
            np.add.at(counts[:, plate], index.astype(np.int64), 1.0)
    if band is not None and not counts.any():
        raise InputError(f"{path}: no events between {band[0]:g} and {band[1]:g} keV")
    lost = counts[livetime == 0].sum() / counts.sum()
    if lost > 0.5:
        warn(f"{path}: {lost:.0%} of the events lie outside the good times, and are left out")
    counts *= livetime > 0
    names = tuple(each.name for each in lists)
    return LightCurve.unchecked(edges[:-1], edges[1:], counts[:, :, None], livetime, names)


def _livetime(events: Events, edges: Floats) -> Floats:
    """A bin that is only partly in good time has only that part of the exposure."""
    good = events.good_s if events.good_s is not None else _busy_intervals(events.time_s)
    good = np.clip(good, events.time_s.min(), events.time_s.max() + 1e-9)
    good_so_far = np.repeat(np.concatenate([[0.0], np.cumsum(good[:, 1] - good[:, 0])]), 2)[1:-1]
    share = np.diff(np.interp(edges, good.ravel(), good_so_far)) / np.diff(edges)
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
        [np.append(times[0], times[gaps + 1]), np.append(times[gaps], times[-1] + 1e-9)], axis=1
    )
