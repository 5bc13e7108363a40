"""The files of one instrument as one curve of equal bins, which is what a trigger needs."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from flightsw.numeric import Floats
from groundsim.core import limits
from groundsim.core.errors import InputError
from groundsim.core.lightcurve import CumulativeCounts, LightCurve
from groundsim.formats.bins import pieces
from groundsim.formats.curves import read_curve_file
from groundsim.formats.reading import CurveFile, CurveOptions, Reading, warn
from groundsim.formats.time_axis import shifts_to_first

_LEAST_LIVE = 0.05  # a bin with less exposure is a gap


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
    anchor_s = _anchor_s(leader.curve, bin_s)
    end_s = leader.curve.stop_s[-1]
    span = np.array([min(c.start_s[0] for c in curves), max(c.stop_s[-1] for c in curves)])
    # A width taken from two large times is too rough to step through the whole file with.
    bin_s = (end_s - anchor_s) / round((end_s - anchor_s) / bin_s)
    first, last = np.rint((span - anchor_s) / bin_s).astype(int)
    names = tuple(name for curve in curves for name in curve.names)
    if (last - first) * len(names) > limits.CURVE_SAMPLES or len(names) > limits.CURVE_DETECTORS:
        raise InputError(
            f"{files[0].path}: {len(names)} detectors over {span[1] - span[0]:g} s "
            f"in bins of {bin_s:g} s are over the limits of {limits.CURVE_DETECTORS} detectors "
            f"and {limits.CURVE_SAMPLES:,} values; do the files share a time axis?"
        )
    if max(c.start_s[0] for c in curves) >= min(c.stop_s[-1] for c in curves):
        warn(f"{files[0].path} and the other files have no time in common")
    if len(curves) == 1 and len(curves[0]) == last - first and _is_grid(curves[0], bin_s):
        return curves[0].in_one_band()
    edges = anchor_s + bin_s * np.arange(first, last + 1)
    counts, livetime = np.zeros((2, last - first, len(names)))
    for rows in pieces(last - first):
        near = edges[rows.start : rows.stop + 1]
        found, exposure = np.concatenate([_between(curve, near) for curve in curves], axis=2)
        present = exposure > _LEAST_LIVE * bin_s
        counts[rows], livetime[rows] = np.maximum(found, 0) * present, exposure / bin_s * present
    return LightCurve.unchecked(edges[:-1], edges[1:], counts[:, :, None], livetime, names)


def _anchor_s(curve: LightCurve, bin_s: float) -> float:
    """The start of the first bin that has this width."""
    width = curve.width_s
    return float(curve.start_s[np.argmax((width > 0.9 * bin_s) & (width < 1.12 * bin_s))])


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


def _between(curve: LightCurve, edges: Floats) -> Floats:
    """[counts or exposure, bin, plate]"""
    part = curve.between(edges[0], edges[-1])
    if not len(part):
        return np.zeros((2, len(edges) - 1, len(curve.names)))
    return np.diff(CumulativeCounts(part).up_to(edges), axis=1)
