"""Event lists, and their binning."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from flightsw.numeric import Floats
from groundsim.core import limits
from groundsim.core.errors import InputError
from groundsim.core.lightcurve import LightCurve

_GAP_IN_MEAN_STEPS = 40.0  # a Poisson stream is silent this long once in 1e17 events


@dataclass(frozen=True)
class Events:
    time_s: Floats
    energy_kev: Floats | None
    good_s: Floats | None  # rows of start and stop; None if the file does not say


def bin_events(
    events: Events, bin_s: float, band_kev: tuple[float, float] | None, path: Path
) -> LightCurve:
    """Bins on multiples of `bin_s`.

    One that is only partly in good time has only that part of the exposure.
    """
    times = np.sort(events.time_s)
    if len(times) < 2 or not np.isfinite(times).all() or times[0] == times[-1]:
        raise InputError(f"{path}: too few events, or events with no time")
    good = events.good_s if events.good_s is not None else _busy_intervals(times)
    good = np.clip(good, times[0], times[-1] + 1e-9)
    first, last = np.floor(times[0] / bin_s), np.floor(times[-1] / bin_s) + 1
    if last - first > limits.CURVE_SAMPLES:
        raise InputError(
            f"{path}: {times[-1] - times[0]:g} s in bins of {bin_s:g} s "
            f"is over the limit of {limits.CURVE_SAMPLES:,} bins"
        )
    if band_kev is not None:
        if events.energy_kev is None:
            raise InputError(
                f"{path}: the events have no energies in keV, so no band can be chosen"
            )
        times = events.time_s[
            (events.energy_kev >= band_kev[0]) & (events.energy_kev < band_kev[1])
        ]
        if not len(times):
            raise InputError(f"{path}: no events between {band_kev[0]:g} and {band_kev[1]:g} keV")
    edges = np.arange(first, last + 1) * bin_s
    # The nudge keeps times that were rounded onto an edge from falling to either side by chance.
    index = np.clip(np.floor(times / bin_s + 1e-6) - first, 0, len(edges) - 2).astype(np.int64)
    counts = np.bincount(index, minlength=len(edges) - 1).astype(float)
    good_so_far = np.repeat(np.concatenate([[0.0], np.cumsum(good[:, 1] - good[:, 0])]), 2)[1:-1]
    livetime_fraction = np.diff(np.interp(edges, good.ravel(), good_so_far)) / np.diff(edges)
    livetime_fraction = np.where(livetime_fraction > 0.5, np.minimum(livetime_fraction, 1.0), 0.0)
    return LightCurve.unchecked(
        edges[:-1],
        edges[1:],
        (counts * (livetime_fraction > 0))[:, None, None],
        livetime_fraction[:, None],
        (path.name,),
    )


def _busy_intervals(times: Floats) -> Floats:
    steps = np.diff(times)
    # The upper quartile, unlike the mean, is moved neither by gaps nor by a burst of up to half the
    # events.
    usual = max(
        float(np.quantile(steps, 0.75)), float(np.minimum(steps, np.quantile(steps, 0.99)).mean())
    )
    gaps = np.flatnonzero(steps > max(_GAP_IN_MEAN_STEPS * usual, 0.5))
    return np.stack(
        [np.append(times[0], times[gaps + 1]), np.append(times[gaps], times[-1] + 1e-9)], axis=1
    )
