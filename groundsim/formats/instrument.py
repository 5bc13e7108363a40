"""The files of one instrument as one curve of equal bins, which is what a trigger needs."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from flightsw.numeric import Floats
from groundsim.core import limits
from groundsim.core.errors import InputError
from groundsim.core.lightcurve import CumulativeCounts, LightCurve
from groundsim.formats.bins import numbers_in_runs, pieces
from groundsim.formats.curves import read_curve_file
from groundsim.formats.reading import CurveFile, CurveOptions, Reading, warn
from groundsim.formats.time_axis import shifts_to_first

_LEAST_LIVE = 0.05  # a bin with less exposure is a gap
# A gap is shortened to the longer of these, so that memory follows the data. After either, the
# trigger knows nothing more of the background before it.
_LONGEST_GAP_S, _LONGEST_GAP_BINS = 600.0, 1 << 18


def read_instrument(paths: list[Path], options: CurveOptions) -> tuple[LightCurve, list[Reading]]:
    """Every detector in one band, and how each file was read."""
    files = []
    for path in paths:
        file = read_curve_file(path, options)
        has_data = file.curve.livetime_fraction.any(axis=0)
        if not has_data.any():
            raise InputError(f"{path}: every bin is empty")
        if not has_data.all():
            empty = ", ".join(np.array(file.curve.names)[~has_data])
            warn(f"{path}: every bin of {empty} is empty, so only the other detectors are searched")
        if options.event_edge_tick is None:
            # Events that are binned on the first file's edges need not be shared between bins.
            options = replace(options, event_edge_tick=file.zero.tick)
        files.append(file)
    shifts_s = shifts_to_first(files)
    readings = list(map(CurveFile.reading, files, shifts_s))
    files = [
        replace(file, curve=file.curve.shifted(shift_s))
        for file, shift_s in zip(files, shifts_s, strict=True)
    ]
    return _on_one_grid(files), readings


def _widths_s(file: CurveFile) -> tuple[float, float, float]:
    """The narrowest and the widest bin that hold data, and the width to search the file with."""
    widths = file.curve.width_s
    live = file.curve.livetime_fraction.any(axis=1)
    least = float(widths.min(where=live, initial=np.inf))
    most = float(widths.max(where=live, initial=0.0))
    like = live & (widths < 1.1 * least if file.narrow_bins_matter else widths > 0.9 * most)
    widths = widths if like.all() else widths[like]
    return least, most, float(np.median(widths, overwrite_input=True))


def _on_one_grid(files: list[CurveFile]) -> LightCurve:
    """All take the widest bins, unless a file's narrow ones matter."""
    curves = [file.curve for file in files]
    least, most, wanted = np.array([_widths_s(file) for file in files]).T
    leader = files[wanted.argmax()]
    bin_s = float(wanted.max())
    if least.min() < 0.6 * bin_s:
        warn(f"{leader.path}: the bins differ in width, so all were summed to {bin_s:g} s")
    if most.max() > 1.6 * bin_s:
        warn(
            f"{leader.path}: bins of up to {most.max():.4g} s were spread evenly over bins of "
            f"{bin_s:.4g} s; a trigger within a wide bin is timed no better than that bin"
        )
    first_s, last_s = _stretches_s(curves, bin_s)
    anchors_s, bin_s = _phases(leader.curve, first_s, last_s, bin_s)
    firsts = np.rint((first_s - anchors_s) / bin_s)
    stops = np.maximum(np.rint((last_s - anchors_s) / bin_s), firsts + 1)
    gaps_s = (anchors_s + bin_s * firsts)[1:] - (anchors_s + bin_s * stops)[:-1]
    longest_s = max(_LONGEST_GAP_S, _LONGEST_GAP_BINS * bin_s)
    stops[:-1] += np.floor(np.clip(gaps_s, 0, longest_s) / bin_s + 1e-3)
    sizes = (stops - firsts).astype(np.int64)
    size = int(sizes.sum())
    names = tuple(name for curve in curves for name in curve.names)
    if size * len(names) > limits.CURVE_SAMPLES or len(names) > limits.CURVE_DETECTORS:
        raise InputError(
            f"{files[0].path}: {len(names)} detectors over {size * bin_s:g} s "
            f"in bins of {bin_s:g} s are over the limits of {limits.CURVE_DETECTORS} detectors "
            f"and {limits.CURVE_SAMPLES:,} values; do the files share a time axis?"
        )
    if max(c.start_s[0] for c in curves) >= min(c.stop_s[-1] for c in curves):
        warn(f"{files[0].path} and the other files have no time in common")
    if len(curves) == 1 and len(curves[0]) == size and _is_grid(curves[0], bin_s):
        return curves[0].in_one_band()
    numbers = numbers_in_runs(stops.astype(np.int64), sizes)
    own_anchors_s = np.repeat(anchors_s, sizes)
    start_s = own_anchors_s + bin_s * numbers
    stop_s = own_anchors_s + bin_s * (numbers + 1)
    counts, livetime = np.zeros((2, size, len(names)))
    for rows in pieces(size):
        parts = [_between(curve, start_s[rows], stop_s[rows]) for curve in curves]
        found, exposure = np.concatenate(parts, axis=2)
        present = exposure > _LEAST_LIVE * bin_s
        counts[rows], livetime[rows] = np.maximum(found, 0) * present, exposure / bin_s * present
    return LightCurve.unchecked(start_s, stop_s, counts[:, :, None], livetime, names)


def _stretches_s(curves: list[LightCurve], bin_s: float) -> tuple[Floats, Floats]:
    """Where the data begin and end, between the gaps of a bin or more that all files have."""
    firsts, lasts = [], []
    for curve in curves:
        breaks = np.flatnonzero(curve.start_s[1:] - curve.stop_s[:-1] >= bin_s)
        firsts.append(curve.start_s[np.append(0, breaks + 1)])
        lasts.append(curve.stop_s[np.append(breaks, -1)])
    first_s = np.sort(np.concatenate(firsts))
    last_s = np.sort(np.concatenate(lasts))
    is_gap = first_s[1:] - last_s[:-1] >= bin_s
    return first_s[np.append(True, is_gap)], last_s[np.append(is_gap, True)]


def _phases(
    leader: LightCurve, first_s: Floats, last_s: Floats, bin_s: float
) -> tuple[Floats, float]:
    """Where a bin begins in each stretch, since a gap may shift them all, and their exact width."""
    width = leader.width_s
    starts_s = leader.start_s[(width > 0.9 * bin_s) & (width < 1.12 * bin_s)]
    anchors_s = starts_s[np.minimum(np.searchsorted(starts_s, first_s), len(starts_s) - 1)]
    has_leader = (anchors_s >= first_s) & (anchors_s < last_s)
    # A width taken from two large times is too rough to step through the whole file with.
    ends_s = leader.stop_s[np.searchsorted(leader.stop_s, last_s, "right") - 1]
    longest_s = float(np.max(ends_s - anchors_s, where=has_leader, initial=0.0))
    return np.where(has_leader, anchors_s, first_s), longest_s / round(longest_s / bin_s)


def _is_grid(curve: LightCurve, bin_s: float) -> bool:
    """Whether the curve can be searched as it is, which saves a copy of a large file."""
    for rows in pieces(len(curve)):
        part = curve.rows(rows)
        grid = curve.start_s[0] + bin_s * np.arange(rows.start, rows.stop)
        miss_s = max(abs(part.start_s - grid).max(), abs(part.width_s - bin_s).max())
        faint = (part.livetime_fraction <= _LEAST_LIVE) & (part.livetime_fraction > 0)
        if miss_s > 1e-3 * bin_s or faint.any():
            return False
    return True


def _between(curve: LightCurve, start_s: Floats, stop_s: Floats) -> Floats:
    """[counts or exposure, bin, plate]"""
    part = curve.between(start_s[0], stop_s[-1])
    if not len(part):
        return np.zeros((2, len(start_s), len(curve.names)))
    totals = CumulativeCounts(part)
    return np.asarray(totals.up_to(stop_s) - totals.up_to(start_s))
