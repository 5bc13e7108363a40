"""How long the burst lasts, and each satellite's bins and background during that time.

The search gives only the burst's brightest part. The window grows from there in rounds:

1. Take a region of equal cells, which holds the window so far and a flank on each side.
2. Fit each plate's background outside the cells that are marked as burst (see `background`).
3. Sum the plates of the satellites that detected the burst, each moved by its rough delay. A
   plate's weight is its excess rate over its background rate, the best one for a faint signal.
4. Mark the cells where the sum is significant on any time scale (see `core.excess`).
5. Extend the window over the marked cells that no long pause separates from the peak.

Only the last round's marks count, unless the window is confined. An earlier round's background may
have followed a slow rise, and made the quiet time before it look like an excess.

Times are on the clock of the detection. A satellite's own time is that plus its delay.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import label, maximum_filter1d

from flightsw.numeric import Flags, Floats
from groundsim.core.excess import mark_excess
from groundsim.core.lightcurve import LightCurve
from groundsim.core.observation import SpacecraftData
from groundsim.localize.background import fit_background, polynomial_basis
from groundsim.localize.search import Counterpart, Detection

Span = tuple[float, float]

_MOST_ROUNDS = 8
_LEAST_GROWTH = 1.15  # The rounds end when the window grows by less than this factor.
# Noise passes this in 2e-6 of the trials, so that thousands of cells seldom hold a false mark.
_MARK_SIGMA = 4.6
_BURST_SCALE_S = 1.0
# A pause does not end an episode if it is shorter than this, or than the episode so far.
_LEAST_PAUSE_S = 1.0
# Fractions of the length that are added for faint wings. Bursts fade more slowly than they rise.
_PAD_BEFORE, _PAD_AFTER = 0.1, 0.2

# A flank is at least this long. A longer one has less noise, but a parabola fits it less well.
_LEAST_FLANK_S = 8.0
_LEAST_FLANK_BINS = 12
# A lone flank may lie on the source's own rise. So it gains this many times what the other lacks of
# the window's length.
_LONE_FLANK = 8.0
_CONFINED_FLANK = 0.5  # the flank of a confined window, as a fraction of its longest length
_LEAST_CELLS, _MOST_CELLS = 64, 4096

# A satellite within about this light time is tried at all its possible delays. A more distant one
# is tried only about this far from the delay that the search found.
_NEAR_S = 1.0
# Beyond the fitted region the polynomial is followed only to |u| = 1.2, and then held level.
_MOST_EXTRAPOLATION = 1.2
# The background is a variance in the fit, so it is kept above this fraction of its central value.
_LEAST_BACKGROUND_FRACTION = 0.2


@dataclass(frozen=True)
class SourceInterval:
    """One satellite's bins round the burst, with their background."""

    spacecraft: SpacecraftData
    curve: LightCurve  # the bins that may hold the burst, at any of the delays to try
    background: Floats  # [bin, plate], counts
    basis: Floats  # [bin, term], the terms of the background's polynomial
    covariance: Floats  # [plate, term, term], of its coefficients, (counts/s)^2
    background_rate: Floats  # [plate], counts/s
    quiet_livetime: Floats  # [plate], the live share of a bin beside the burst
    bin_s: float  # the width of its bins at the peak
    significance: float  # in the search
    detected: bool  # whether that is firm
    delay_s: float  # as the search found it
    delay_range_s: tuple[float, float]  # the delays to try
    excess_rate: Floats  # [plate], counts/s at the peak

    @property
    def delay_span_s(self) -> float:
        return self.delay_range_s[1] - self.delay_range_s[0]

    def rebinned(self, bin_s: float) -> "SourceInterval":
        """With whole bins summed to at most `bin_s`. Each goes into the sum that has its middle."""
        curve = self.curve
        if bin_s < 1.99 * curve.width_s.min():
            return self
        bin_s = min(bin_s, self.bin_s * max(int(bin_s / self.bin_s + 0.01), 1))
        starts = np.flatnonzero(np.diff((curve.middle_s - curve.start_s[0]) // bin_s, prepend=-1))
        start_s = curve.start_s[starts]
        stop_s = curve.stop_s[np.append(starts[1:], len(curve)) - 1]
        counts = np.add.reduceat(curve.band_counts * (curve.livetime_fraction > 0), starts)
        livetime = np.add.reduceat(curve.exposure_s, starts) / (stop_s - start_s)[:, None]
        basis = np.add.reduceat(self.basis, starts)
        return replace(
            self,
            bin_s=max(bin_s, self.bin_s),
            curve=LightCurve.unchecked(start_s, stop_s, counts[:, :, None], livetime, curve.names),
            background=np.add.reduceat(self.background, starts),
            basis=basis / basis[:, :1],  # The constant term has counted the old bins.
        )


@dataclass(frozen=True)
class Window:
    """A satellite sees the burst from `start_s` to `stop_s`, plus its delay."""

    start_s: float
    stop_s: float
    intervals: list[SourceInterval]
    covering_s: Span | None  # what it was told to cover

    @property
    def span_s(self) -> Span:
        return float(self.start_s), float(self.stop_s)

    @property
    def length_s(self) -> float:
        return self.stop_s - self.start_s

    @property
    def middle_s(self) -> float:
        return (self.start_s + self.stop_s) / 2


def find_window(
    detection: Detection, within_s: Span | None = None, covering_s: Span | None = None
) -> Window:
    """Grow the window from the peak, or from `covering_s`, and take each satellite's data in it.

    With `within_s` the window stays between those times, and the flanks are short, so that the
    background's parabola can follow a slower source under the burst.
    """
    earliest_s, latest_s = within_s or (-np.inf, np.inf)
    flank_s = None if within_s is None else _CONFINED_FLANK * (latest_s - earliest_s)
    peak_s, width_s = detection.time_s, detection.width_s
    first_s, last_s = least_s = burst_s = covering_s or (peak_s - width_s, peak_s + width_s)
    detected = [each for each in detection.counterparts if each.detected]
    edges_s = np.array([first_s, last_s])
    marked = np.array([True])
    for _ in range(_MOST_ROUNDS):
        old_middles_s = (edges_s[1:] + edges_s[:-1]) / 2
        edges_s = _region_edges_s(detection, first_s, last_s, flank_s)
        middles_s = (edges_s[1:] + edges_s[:-1]) / 2
        # The background fit leaves out the marks of the last round, and the window so far.
        excluded = np.interp(middles_s, old_middles_s, marked, left=0, right=0) > 0.3
        excluded |= _cells_between(edges_s, first_s, last_s)
        from_peak_s = abs(middles_s - peak_s)
        marked = _mark_burst(detected, edges_s, excluded) | (from_peak_s < width_s)
        marked &= _cells_between(edges_s, earliest_s, latest_s)

        length_s = last_s - first_s
        pause_cells = int(max(_LEAST_PAUSE_S, length_s) / (edges_s[1] - edges_s[0]))
        episodes, _ = label(maximum_filter1d(marked, pause_cells + 1))
        rows = np.flatnonzero(marked & (episodes == episodes[np.argmin(from_peak_s)]))
        if not len(rows):
            break
        burst_s = min(least_s[0], edges_s[rows[0]]), max(least_s[1], edges_s[rows[-1] + 1])
        first_s, last_s = min(first_s, burst_s[0]), max(last_s, burst_s[1])
        if last_s - first_s < _LEAST_GROWTH * length_s:
            break

    if not within_s:
        first_s, last_s = burst_s
    length_s = last_s - first_s
    # The widest bins that hold the burst must lie in the window whole.
    margin_s = max(width_s / 2, *(_bin_at_peak_s(each, peak_s) for each in detected))
    start_s = max(first_s - _PAD_BEFORE * length_s - margin_s, earliest_s)
    stop_s = min(last_s + _PAD_AFTER * length_s + margin_s, latest_s)
    if within_s:  # The flanks must lie outside the window, however much it has grown.
        edges_s = _region_edges_s(detection, start_s, stop_s, flank_s)
        marked = np.zeros(len(edges_s) - 1, bool)
    marked |= _cells_between(edges_s, start_s, stop_s)
    intervals = [
        _source_interval(each, detection, (start_s, stop_s), edges_s, marked)
        for each in detection.counterparts
    ]
    return Window(start_s, stop_s, [each for each in intervals if each], covering_s)


def _bin_at_peak_s(counterpart: Counterpart, peak_s: float) -> float:
    curve = counterpart.spacecraft.curve
    row = min(int(np.searchsorted(curve.stop_s, peak_s + counterpart.delay_s)), len(curve) - 1)
    return float(curve.stop_s[row] - curve.start_s[row])


def _cells_between(edges_s: Floats, first_s: float, last_s: float) -> Flags:
    return (edges_s[1:] > first_s) & (edges_s[:-1] < last_s)


def _region_edges_s(
    detection: Detection, first_s: float, last_s: float, flank_s: float | None
) -> Floats:
    """Equal cells over the window and its flanks, as far as any satellite has data."""
    curves = [(each.spacecraft.curve, each.delay_s) for each in detection.counterparts]
    widest_bin_s = max(float(curve.width_s[0]) for curve, _ in curves)
    begin_s = min(curve.start_s[0] - delay_s for curve, delay_s in curves)
    end_s = max(curve.stop_s[-1] - delay_s for curve, delay_s in curves)
    if flank_s is None:
        length_s = last_s - first_s
        missing_s = np.clip(length_s - min(first_s - begin_s, end_s - last_s), 0, length_s)
        flank_s = max(_LEAST_FLANK_S, 2 * length_s) + _LONE_FLANK * float(missing_s)
    flank_s = max(flank_s, _LEAST_FLANK_BINS * widest_bin_s)
    low_s, high_s = max(first_s - flank_s, begin_s), min(last_s + flank_s, end_s)
    # Four cells resolve the peak.
    cells = int(np.clip(4 * (high_s - low_s) / detection.width_s, _LEAST_CELLS, _MOST_CELLS))
    return np.linspace(low_s, high_s, cells + 1)


def _counts_and_exposure(counterpart: Counterpart, edges_s: Floats) -> Floats:
    """A satellite's data in the region, [counts or exposure, cell, plate]."""
    return np.diff(counterpart.cumulative.up_to(edges_s + counterpart.delay_s), axis=1)


def _mark_burst(counterparts: list[Counterpart], edges_s: Floats, excluded: Flags) -> Flags:
    """The cells in which the weighted sum of all plates is significant."""
    total, mean, variance = np.zeros((3, len(excluded)))
    basis = polynomial_basis(np.linspace(-1, 1, len(excluded)))
    for each in counterparts:
        counts, exposure = _counts_and_exposure(each, edges_s)
        coefficients, _ = fit_background(counts, exposure, excluded)
        background = np.maximum(basis @ coefficients.T, 0) * exposure
        # Flicker raises the variance on the time scale of a burst by this factor.
        noise = 1 + each.background_rate.sum() * (each.spacecraft.flicker * _BURST_SCALE_S) ** 2
        weight = each.excess_rate / each.background_rate / noise
        total += counts @ weight
        mean += background @ weight
        variance += noise * (background @ weight**2)
    # With this factor the sum's variance equals its mean, as that of Poisson counts does.
    to_counts = mean.sum() / max(variance.sum(), 1e-300)
    return mark_excess(total * to_counts, mean * to_counts, _MARK_SIGMA)


def _delay_range_s(counterpart: Counterpart, resolution_s: float, length_s: float) -> Span | None:
    """The delays to try. The search's may be off by its resolution, or be that of another pulse."""
    reach_s = _NEAR_S + 2 * resolution_s + length_s / 2
    if counterpart.max_delay_s <= reach_s:
        longest_s = counterpart.max_delay_s + resolution_s / 2
        return -longest_s, longest_s
    if not counterpart.detected:
        return None  # Nothing says where in a distant satellite's curve the burst would be.
    return counterpart.delay_s - reach_s, counterpart.delay_s + reach_s


def _source_interval(
    counterpart: Counterpart,
    detection: Detection,
    window_s: Span,
    edges_s: Floats,
    marked: Flags,
) -> SourceInterval | None:
    """A satellite's part of the window, if it has one. `marked` flags the burst in the region."""
    spacecraft = counterpart.spacecraft
    bin_s = _bin_at_peak_s(counterpart, detection.time_s)
    delay_range_s = _delay_range_s(
        counterpart, detection.width_s + bin_s, window_s[1] - window_s[0]
    )
    if delay_range_s is None:
        return None
    curve = spacecraft.curve.between(*np.add(window_s, delay_range_s))
    if not curve.livetime_fraction.any():
        return None

    # The less certain the delay, the more cells beside the burst are kept out of the background.
    cell_s = edges_s[1] - edges_s[0]
    margin_cells = int((bin_s if counterpart.detected else counterpart.max_delay_s) / cell_s)
    excluded = maximum_filter1d(marked, 2 * margin_cells + 1)
    counts, exposure = _counts_and_exposure(counterpart, edges_s)
    coefficients, covariance = fit_background(counts, exposure, excluded)
    # A random walk of the diffusion q strays from its best line over the time T by q T / 15.
    span_s = edges_s[-1] - edges_s[0]
    covariance[:, 0, 0] += (spacecraft.flicker * coefficients[:, 0]) ** 2 * span_s / 15

    # The polynomial's u is -1 and 1 at the middles of the region's first and last cells.
    first_s = edges_s[0] + cell_s / 2 + counterpart.delay_s
    last_s = edges_s[-1] - cell_s / 2 + counterpart.delay_s
    position = 2 * (curve.middle_s - first_s) / (last_s - first_s) - 1
    basis = polynomial_basis(np.clip(position, -_MOST_EXTRAPOLATION, _MOST_EXTRAPOLATION))
    least_rate = _LEAST_BACKGROUND_FRACTION * abs(coefficients[:, 0]) + 1e-3
    rate = np.maximum(basis @ coefficients.T, least_rate)
    return SourceInterval(
        spacecraft=spacecraft,
        curve=curve,
        background=rate * curve.exposure_s,
        basis=basis,
        covariance=covariance,
        background_rate=rate.mean(axis=0),
        quiet_livetime=np.quantile(exposure / cell_s, 0.75, axis=0) + 1e-12,
        bin_s=bin_s,
        significance=counterpart.significance,
        detected=counterpart.detected,
        delay_s=counterpart.delay_s,
        delay_range_s=delay_range_s,
        excess_rate=counterpart.excess_rate,
    )
