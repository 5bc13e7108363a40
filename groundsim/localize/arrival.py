"""The likelihood of one satellite's arrival time, given a template from other satellites.

The satellite has a signal s and a weight w in each bin (see `folding`). Let f(t) be the template
folded into its bins at the shift t, and A a free scale. In the Gaussian approximation

    ln L(t, A) = A sum(s f) - A^2 sum(w f^2) / 2.

The scale is integrated out over A > 0, with a prior that is flat in A sqrt(sum(w f^2)). With the
matched filter's significance z and the normal distribution function Phi, that leaves

    ln L(t) = z^2 / 2 + ln Phi(z),    z = sum(s f) / sqrt(sum(w f^2)).

This is tabulated, since a faint or repetitive burst gives it several peaks. The weights stay fixed
while t varies. Let g be df/dt, less its part along f, which the scale absorbs. The score
d(ln L)/dt is then A sum(g (s - A w f)), and its variance is the Fisher information

    I = A^2 sum(w g^2).

Three further errors are expressed as a factor on the variance of t: that of the background fit,
that of pile-up and saturation, and a pulse shape that differs from the template's.

All times are in cells of the template's grid.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import maximum_filter1d
from scipy.special import log_ndtr

from flightsw.numeric import Flags, Floats, Ints
from groundsim.localize import folding
from groundsim.localize.fit_state import SATURATED, UNPREDICTED, FitState
from groundsim.localize.template import Template

_GAP_MARGIN_CELLS = 4  # Bins this near to a gap in the template are not used either.
# A bin's variance is at least that of the flux which lies this many sigma below its measured one.
_FLUX_FLOOR_SIGMA = 4

# The table covers the shifts whose ln L is within this of the best, or 8 sigma of a Gaussian.
_TABLE_DEPTH = 33.0
# The step times the rms angular frequency. This is ten steps a period, so no peak is skipped.
_STEP_RAD = 0.6
# These limits bound the time that a table takes.
_MOST_ZOOMS = 8
_LEAST_STEPS, _MOST_SHIFTS = 12, 400
_IRREGULAR_SHIFTS = 64
_MOST_INTERPOLATED_SHIFTS = 2000

# The fraction by which a detector's pulse shape may differ before its error is widened.
_SHAPE_TOLERANCE = 0.05
# A chi-square counts only this many sigma above 1, or noise would widen half of all errors.
_MISFIT_SIGMA = 4
# Saturation flattens each plate's pulse differently. This is tuned at 400 to 1000 ph/cm2/s.
_SATURATED_SLOPE = 2.2


@dataclass(frozen=True)
class ArrivalLikelihood:
    """The result of comparing one satellite with a template."""

    state: FitState
    shifts: Floats  # [shift], in equal steps
    log_likelihood: Floats  # [shift]
    observed_information: float  # -d^2(ln L)/dt^2 at the satellite's current shift
    expected_information: float  # I
    variance_factor: float  # at least 1
    rms_frequency: float  # sqrt(sum(w g^2) / sum(w f^2)), radians per cell

    @property
    def best_shift(self) -> float:
        return float(self.shifts[np.argmax(self.log_likelihood)])


def measure_arrival(
    state: FitState, template: Template, step_s: float, wide: bool
) -> ArrivalLikelihood | None:
    """Compare a satellite with a template. The result is None if they have no signal in common.

    With `wide`, all possible delays are tried, and otherwise only `state.shift_range`. This call
    renews that range, and leaves the template's prediction in `state` for the search for glitches.
    """
    table = folding.integral_table(template.flux)
    flux = state.fold(table, state.shift)
    signal, weight = _robust_signal_and_weight(state, flux)
    cell_of_bin, masked = _bins_on_grid(state, template, wide)
    signal[masked] = weight[masked] = 0.0
    norm = float(weight @ flux**2)
    if norm <= 0:
        return None

    def log_likelihood(shifts: Floats) -> Floats:
        z = folding.matched_filter(table, state.start, state.stop, shifts, signal, weight)
        return np.asarray(z**2 / 2 + log_ndtr(z))

    # Derivatives are central differences over a quarter of a bin, but no less than a cell.
    delta = max(1.0, state.bin_width / 4)
    earlier = state.fold(table, state.shift - delta)
    later = state.fold(table, state.shift + delta)
    slope = (later - earlier) / (2 * delta)
    slope -= flux * float(weight @ (slope * flux)) / norm  # g
    scale = max(float(signal @ flux) / norm, 1e-3)  # A
    slope_norm = float(weight @ slope**2)
    expected = scale**2 * slope_norm
    rms_frequency = math.sqrt(slope_norm / norm) + 1e-12
    before, here, after = log_likelihood(state.shift + delta * np.array([-1.0, 0.0, 1.0]))
    observed = float(2 * here - before - after) / delta**2

    state.others_flux = scale * flux
    score = scale * slope * (signal - scale * weight * flux)
    state.score_terms = np.array([cell_of_bin, score, scale**2 * weight * slope**2])
    state.timing_shape = scale * np.array([flux, slope * ~masked])
    state.sharpness = rms_frequency * state.bin_width
    cells_per_bin = np.maximum(state.stop - state.start, 1)
    state.others_variance = (
        1 / (template.weight[cell_of_bin] * cells_per_bin) + UNPREDICTED * masked
    )

    earliest_s, latest_s = state.interval.delay_range_s
    earliest, latest = earliest_s / step_s, latest_s / step_s
    span = (earliest, latest) if wide else state.shift_range
    shifts, values = _tabulate(log_likelihood, span, rms_frequency, expected)
    # The next round's range has room for the peak to move as the template improves.
    room = (shifts[-1] - shifts[0]) / 3
    state.shift_range = (max(shifts[0] - room, earliest), min(shifts[-1] + room, latest))

    factor = 1 + _background_variance_ratio(state, flux, slope * ~masked)
    # An error d of the flux moves the score by A sum(w g d). Its square is compared with I.
    brightest = state.significant_amplitude.argmax()
    distortion = scale * flux * state.pile_up_error(scale * flux)[:, brightest]
    factor += (scale * float(weight @ (slope * distortion))) ** 2 / max(expected, 1e-300)
    factor *= 1 + (_SATURATED_SLOPE * max(state.saturation_error().max() - SATURATED, 0)) ** 2
    best_fit = state.fold(table, float(shifts[np.argmax(values)]))
    best_fit *= float(signal @ best_fit) / float(weight @ best_fit**2 + 1e-300)
    factor *= _shape_misfit(signal, weight, best_fit, slope, state.others_variance)
    return ArrivalLikelihood(state, shifts, values, observed, expected, factor, rms_frequency)


def _robust_signal_and_weight(state: FitState, flux: Floats) -> tuple[Floats, Floats]:
    """The signal and weight [bin], with no bin's variance far below what its counts imply.

    While the delay is wrong, a bright bin may lie where the template has no burst. It would then
    get the background's small variance, and outweigh all the rest.
    """
    signal, weight = state.signal_and_weight(flux)
    least_flux = (signal - _FLUX_FLOOR_SIGMA * np.sqrt(weight)) / (weight + 1e-300)
    if (least_flux > flux).any():
        return state.signal_and_weight(np.maximum(flux, least_flux))
    return signal, weight


def _bins_on_grid(state: FitState, template: Template, wide: bool) -> tuple[Ints, Flags]:
    """The cell nearest to each bin's middle, and the bins that the template cannot predict."""
    cells = ((state.start + state.stop) / 2 - state.shift).astype(int)
    nearest = np.clip(cells, 0, len(template.flux) - 1)
    masked = maximum_filter1d(template.missing, 2 * _GAP_MARGIN_CELLS + 1)[nearest]
    # A wide search keeps the bins beyond the grid, since the burst may turn out to be in them.
    if not wide:
        masked |= cells != nearest
    return nearest, masked


def _background_variance_ratio(state: FitState, flux: Floats, slope: Floats) -> float:
    """The variance of the score from the background fit, over its variance from counting."""
    projection = state.project(flux, slope)
    squares = state.significant_amplitude**2
    from_counting = float(squares @ projection.counting_variance)
    return float(squares @ projection.background_variance) / max(from_counting, 1e-300)


def _shape_misfit(
    signal: Floats, weight: Floats, model: Floats, slope: Floats, model_variance: Floats
) -> float:
    """The reduced chi-square of the flux if it is clearly above 1, and otherwise 1.

    Each bin counts by its timing information h = w g^2, because a misfit elsewhere does not move
    the arrival time. For a correct model, this mean has the sigma sqrt(2 sum(h^2)) / sum(h).
    """
    information = weight * slope**2
    rows = information > 0
    if not rows.any():
        return 1.0
    information = information[rows]
    weight = weight[rows]
    model = model[rows]
    variance = 1 / weight + model_variance[rows] + (_SHAPE_TOLERANCE * model) ** 2
    chi2 = float(np.average((signal[rows] / weight - model) ** 2 / variance, weights=information))
    chi2_sigma = math.sqrt(2 * float(information @ information)) / information.sum()
    return chi2 if chi2 > 1 + _MISFIT_SIGMA * chi2_sigma else 1.0


def _tabulate(
    log_likelihood: Callable[[Floats], Floats],
    span: tuple[float, float],
    rms_frequency: float,
    information: float,
) -> tuple[Floats, Floats]:
    """Equal steps of shift over the part of `span` that matters, and ln L at each.

    Each pass over the data is costly. So a coarse table zooms in for as long as that halves its
    range, and a cubic spline then gives the fine steps.
    """
    low, high = span
    sigma = 1 / math.sqrt(max(information, 1e-30))
    for _ in range(_MOST_ZOOMS):
        wanted_step = min(_STEP_RAD / rms_frequency, (high - low) / _LEAST_STEPS)
        shifts = np.linspace(low, high, min(_MOST_SHIFTS, int((high - low) / wanted_step) + 1))
        step = float(shifts[1] - shifts[0])
        values = log_likelihood(shifts)
        # At a distance x from a peak, z^2 is lower by the fraction (rms_frequency x)^2. A peak
        # halfway between two steps may therefore be this much higher than they are.
        hidden = min(0.5, (step * rms_frequency / 2) ** 2) * values.max()
        rows = np.flatnonzero(values > values.max() - hidden - _TABLE_DEPTH)
        new_low = float(shifts[max(rows[0] - 1, 0)])
        new_high = float(shifts[min(rows[-1] + 1, len(shifts) - 1)])
        if new_high - new_low > 0.5 * (high - low):
            break
        low, high = new_low, new_high
    # If the zoom stopped with steps that are still coarse, ln L is not one parabola.
    if step > 2.5 * sigma and len(shifts) < _IRREGULAR_SHIFTS:
        shifts = np.linspace(low, high, _IRREGULAR_SHIFTS)
        values = log_likelihood(shifts)
    five_per_sigma = 5 * (shifts[-1] - shifts[0]) / sigma
    size = int(np.clip(five_per_sigma, 4 * len(shifts), _MOST_INTERPOLATED_SHIFTS))
    fine = np.linspace(shifts[0], shifts[-1], size)
    return fine, CubicSpline(shifts, values)(fine)
