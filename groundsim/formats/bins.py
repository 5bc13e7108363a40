"""Steps that every reader of binned data needs: edges, energy channels and a check of the noise."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.ndimage import correlate1d, median_filter

from flightsw.numeric import Flags, Floats, Ints
from groundsim.core import limits
from groundsim.core.errors import InputError
from groundsim.core.lightcurve import LightCurve
from groundsim.formats.reading import Band, CurveOptions, warn

_PIECE_ROWS = 8192
_SAMPLE_ROWS = 10_000
_LEAST_PAIRS = 30


def pieces(rows: int) -> Iterator[slice]:
    """Work on a long column goes piece by piece, so that its temporary arrays stay small."""
    return (slice(at, min(at + _PIECE_ROWS, rows)) for at in range(0, rows, _PIECE_ROWS))


def numbers_in_runs(stops: Ints, sizes: Ints) -> Ints:
    """The bins' numbers, for runs of consecutive bins that each end before one of `stops`."""
    return np.asarray(np.repeat(stops - np.cumsum(sizes), sizes) + np.arange(sizes.sum()))


def sample(rows: int) -> slice:
    """Enough neighbouring rows to judge a column by."""
    first = max(0, (rows - _SAMPLE_ROWS) // 2)
    return slice(first, first + _SAMPLE_ROWS)


def check_size(columns: int, rows: int, path: Path, most: int = limits.CURVE_DETECTORS) -> None:
    if columns > most or columns * rows > limits.CURVE_SAMPLES:
        raise InputError(
            f"{path}: {columns} count columns of {rows:,} rows; "
            f"the limits are 1 to {most} columns "
            f"and {limits.CURVE_SAMPLES:,} values"
        )


def too_large(time_s: float, where: Path | str) -> str:
    return f"{where}: the time {time_s:g} s is too large for the ends of its bin to be told apart"


def edges(start: Floats, stop: Floats | None) -> tuple[Floats, Floats]:
    """The bins' starts and ends. The result may take over the memory of `start`."""
    bounds = np.empty(len(start) + 1)
    width = bounds[:-1]
    for rows in pieces(len(start)):
        first = max(0, rows.start - 4)
        last = rows.stop + 4
        near = start[first:last]
        if stop is not None:
            found = np.minimum(stop[first:last], np.append(near[1:], np.inf)) - near
        else:
            steps = np.diff(near)
            steps = np.append(steps, steps[-1] if len(steps) < 3 else np.median(steps[-3:]))
            usual = median_filter(steps, 5, mode="mirror")
            # A lone long step is a gap; several in a row are wider bins.
            found = np.where(steps > 1.6 * usual, usual, steps)
        width[rows] = found[rows.start - first : rows.stop - first]
    bin_s = _equal_width(start, width)
    if bin_s is not None:
        origin = start[0]
        for rows, slots in _slots(start, float(width.mean())):
            width[rows] = origin + bin_s * slots
        if slots[-1] == len(start) - 1:  # without gaps, one array holds both starts and ends
            bounds[-1] = origin + bin_s * len(start)
            return bounds[:-1], bounds[1:]
        return width, np.add(width, bin_s, out=start)
    return start, np.add(start, width, out=width)


def _slots(start: Floats, bin_s: float) -> Iterator[tuple[slice, Floats]]:
    """The number of each bin, if all are equal and gaps are whole numbers of them."""
    reached = 0.0
    for rows in pieces(len(start)):
        steps = np.diff(start[rows], prepend=start[max(0, rows.start - 1)])
        slots = reached + np.cumsum(np.rint(steps / bin_s))
        reached = slots[-1]
        yield rows, slots


def _equal_width(start: Floats, width: Floats) -> float | None:
    """The width of equal bins, whose printed times were rounded."""
    if not width.max() < 1.6 * width.min():
        return None
    mean_s = float(width.mean())
    bin_s = float(start[-1] - start[0]) / max(1, *(each[-1] for _, each in _slots(start, mean_s)))
    miss_s = max(
        abs(start[0] + bin_s * slots - start[rows]).max() for rows, slots in _slots(start, mean_s)
    )
    return bin_s if miss_s < 0.45 * bin_s and abs(mean_s / bin_s - 1) < 0.02 else None


def widths_around(time_s: Floats) -> Floats:
    """Bin widths from times that are not the starts.

    The step across a gap or a change of width is no bin's width, so each bin takes the step on the
    side where the steps are steadier.
    """
    steps = np.pad(np.diff(time_s), 2, mode="reflect")
    width = np.empty(len(time_s))
    for rows in pieces(len(time_s)):
        near = steps[rows.start : rows.stop + 3]
        change = abs(np.diff(near))
        width[rows] = np.where(change[:-2] < change[2:], near[1:-2], near[2:-1])
    return width


def scatter_of(counts: Floats, width_s: Floats) -> float | None:
    """The variance over Poisson's, where neighbours differ by the root of their sum.

    A burst adds variance of its own, so only the quieter half of the curve is asked.
    """
    bin_s = float(np.median(width_s))
    total = counts[1:] + counts[:-1]
    usual = abs(width_s / bin_s - 1) < 0.1
    usable = (total > 0) & usual[1:] & usual[:-1]
    if usable.sum() < _LEAST_PAIRS:
        return None
    # The level round a pair leaves the pair's own counts out, whose noise would bias the choice.
    level = correlate1d(total[usable], [1, 1, 1, 0, 0, 0, 1, 1, 1], mode="mirror")
    quiet = np.argsort(level, kind="stable")[: max(_LEAST_PAIRS, len(level) // 2)]
    squares = np.sort((np.diff(counts)[usable] ** 2 / total[usable])[quiet])
    # 0.623 is the mean of a chi-square's lower 90%.
    return float(squares[: len(squares) * 9 // 10].mean() / 0.623)


def _is_poisson(scatter: float) -> bool:
    return 0.5 < scatter < 1.8


def check_scatter(counts: Floats, width_s: Floats, was_rate: bool, what: str, remedy: str) -> None:
    """Doubt counts that do not scatter as Poisson's do. `remedy` is for a swap with rates."""
    scatter = scatter_of(counts, width_s)
    bin_s = float(np.median(width_s))
    if scatter is None or _is_poisson(scatter):
        return
    # Rates taken for counts scatter 1/width times as much, and the reverse width times. A swap
    # explains nothing if that factor would itself pass for Poisson's.
    swap = bin_s if was_rate else 1 / bin_s
    is_swapped = _is_poisson(scatter / swap) and not _is_poisson(swap)
    if is_swapped and not was_rate:
        raise InputError(
            f"{what} scatters {scatter:.2g} times as much as Poisson counts, "
            f"as rates in bins of {bin_s:g} s would; {remedy}"
        )
    if is_swapped:
        warn(f"{what} was read as rates, but scatters as counts in a bin would; {remedy}")
    elif was_rate and 0 < scatter < 0.2:
        warn(
            f"{what} scatters only {scatter:.2g} times as much as Poisson counts, so "
            "bursts will be missed; it must be in counts/s of the whole detector"
        )
    elif scatter > 2.5:
        warn(
            f"{what} scatters {scatter:.2g} times as much as Poisson counts, "
            "so significances will be too high and errors too small"
        )


def channels_in_band(bands: Floats | None, options: CurveOptions, path: Path) -> Flags | None:
    """Which of `bands` [..., 2] have their geometric middle in the band; None for no choice."""
    if options.band_kev is None:
        return None
    if bands is None:
        if not (options.band_if_possible or options.band_is_stated):
            warn(
                f"{path}: the file is already binned and gives no energies for these counts, "
                "so the energy band is ignored"
            )
        return None
    low, high = options.band_kev
    middle = np.sqrt(np.maximum(bands[..., 0], bands[..., 1] / 100) * bands[..., 1])
    inside: Flags = (middle >= low) & (middle < high)
    if inside.any():
        return inside
    if options.band_if_possible:
        return None
    raise InputError(
        f"{path}: no channel has its middle between {low:g} and {high:g} keV; "
        f"the file covers {bands.min():g} to {bands.max():g} keV"
    )


def in_band(
    curve: LightCurve, bands: Floats | None, options: CurveOptions, path: Path
) -> tuple[LightCurve, Band | None]:
    """The channels in the band, and the energies they cover. `bands` is [plate, channel, 2]."""
    inside = channels_in_band(bands, options, path)
    if bands is None:
        return curve, None
    if inside is not None:
        counts = (curve.counts * inside)[:, :, inside.any(axis=0)]
        curve = LightCurve.unchecked(
            curve.start_s, curve.stop_s, counts, curve.livetime_fraction, curve.names
        ).columns(np.flatnonzero(inside.any(axis=1)).tolist())
        bands = bands[inside]
    return curve, (float(bands.min()), float(bands.max()))


def shared_livetime(counts: Floats, livetime: Floats) -> Floats:
    """One live share for channels that have their own; both arrays are [time, channel].

    Each channel weighs as much as its mean rate, so that the summed rate stays level.
    """
    weight = counts.sum(axis=0) / np.maximum(livetime.sum(axis=0), 1e-12) + 1e-12
    return np.asarray(np.minimum(livetime @ weight / weight.sum(), 1.0))
