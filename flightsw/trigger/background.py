"""The running background of each plate, and its uncertainty.

Theory of operation
-------------------
Bins are summed into cells of T = 0.5 s. A cell has n counts and an exposure e, the sum of its
bins' livetime fractions. A plate's state is x = (l, s): the level l is the logarithm of the counts
in one fully live bin, and the slope s is dl/dt in 1/s. The slope does a random walk:

    x' = F x + w,   F = [1  T],   cov(w) = Q = q [T^3/3  T^2/2],   n ~ Poisson(e exp(l)).
                        [0  1]                   [T^2/2  T    ]

No one diffusion q suits both a quiet sky and the edge of the electron belt. So three extended
Kalman filters with different q run as an interacting multiple model, or IMM (Blom and Bar-Shalom
1988, IEEE Trans. Automatic Control 33, 780). The estimate is then as precise as a long average
while nothing happens, and as quick as a short fit once something does. Each cell takes these steps:

1. `_mix_and_predict` mixes the models' states and moves them one cell on.
2. `_innovation_gate` rejects an outlying cell. The filters then coast on their prediction.
3. `_kalman_update` corrects each model, and gives the likelihood of the cell under it.
4. `_update_probabilities` applies Bayes' rule to the models.
5. `_forecast` extrapolates the mixture to the bins that come next.

Two things depart from the standard IMM. The likelihood in step 4 is the product over all plates,
because a ramp reaches them all. And a cell reaches the filters 4 s late, so that the start of a
burst, which may be too faint for the gate, does not raise its own background.

Recovery
--------
The gate alone cannot handle a long burst. The filters learn a slope from its faint parts, coast on
that slope away from the data, and then never accept a cell again. So a plate is called disturbed
for a while after it has had many outliers, a lasting slope that is too steep for a ramp, or a
deficit, which no burst can cause. Then:

* `_limit_slope` lets the filters coast only on a slope that the calm sky before had, too.
* `_forecast` does not extrapolate any steeper fall, since a tail ends where the background begins.
  Nor does it go far above the highest recent cell.
* `_recover` compares the filters with the last 8 s of cells, accepted or not. If those are steady
  and the filters are off, it starts the filters again from them. There is no new warm-up.

None of this acts on a quiet sky, on a slow ramp or after a short burst.

Flicker
-------
The belt's counts also wander from second to second. With a `Flicker`, the level itself does a
random walk with the diffusion (w f)^2, where f is the belt's share of it. That is all above the
quiet level, which the satellite knows from its time outside the belt.

The constants are tuned, not derived. Their comments say what each trades off.
"""

import math
from typing import NamedTuple

import numpy as np

from flightsw.numeric import Floats, inner_kernel, kernel
from flightsw.trigger.interface import Setup

# A longer cell has more nearly Gaussian counts and costs less, but follows changes later.
_CELL_S = 0.5
# About the longest default trigger window. A longer delay makes the forecast less certain.
_DELAY_S = 4.0
# The first level needs this many counts, for an error under 20%, as the update is linearised.
_COUNTS_TO_START = 30.0
# There is no forecast until this many cells agree, so that one outlier cannot set the background.
_CELLS_TO_START = 4

# A lower gate would reject the sudden start of a ramp; a higher one would admit brighter bursts.
_GATE_SIGMA = 6.0
# After an outlier, the gate reopens only when so many cells in a row are under this excess. The
# hysteresis keeps out a burst's tail and the dips between its pulses.
_REOPEN_SIGMA = 1.5
_CELLS_TO_REOPEN = 2
# After this long without an accepted cell the filters restart, and an excess becomes background.
_LONGEST_COAST_S = 60.0

# A coast of this length is more than a short burst causes, even one that straddles two wide cells.
_LONG_COAST_S = 6.0
_LONG_COAST_CELLS = 3
# An accepted cell makes up for this much of an outlier, so that a flicker adds up to a long coast.
_STRAIN_RELIEF = 0.25
# How long a plate stays disturbed. A tail that gives no outlier for so long is as smooth as a ramp.
_DISTURBED_S = 60.0
# The usual slope is an average over this time, so that the rise of a burst adds little to it.
_USUAL_SLOPE_S = 60.0
# Slopes in 1/s. The first is always plausible, and drifts by 2% in the longest coast. The second,
# an e-folding in 200 s, is a little steeper than the belt's fast ramps.
_QUIET_SLOPE = 3e-4
_STEEPEST_RAMP = 5e-3
# A cell strains the filters like an outlier if it leaves them steeper than this. The margin is for
# their overshoot at the sudden start of a ramp.
_STRAINING_SLOPE = 1.5 * _STEEPEST_RAMP
# The accepted cells are averaged over this time, for a floor under a level that falls too steeply.
_FLOOR_S = 2.0
# The priors at a recovery. The usual slope is known then, so the quiet model is likelier than at a
# start, which makes the forecast precise sooner.
_RECOVERY_PROBABILITY = np.array([0.98, 0.0199, 0.0001])
# The stretch that a recovery starts from. With the delay, it puts the recovery 12 s after a burst's
# end. A longer one would be more precise, but later.
_STRETCH_S = 8.0
# A stretch is steady if its chi-square about a ramp is within this many standard deviations.
_STEADY_SIGMA = 2.5
# The filters are off if their chi-square is worse than that ramp's by this much. For the ramp's two
# parameters, chance does that once in 400 stretches.
_MISFIT = 12.0
# Strained filters are too vague if their forecast has this many times the variance of the stretch's
# mean. A free line through the stretch, extrapolated over the delay, would have 13 times.
_VAGUE_VARIANCE = 8.0
# A recovery that raises the forecast by more standard deviations than this keeps the old variance
# for a while. A smaller rise cannot make a trigger.
_HOLD_SIGMA = 3.0
# The most that a strained forecast may be, relative to the highest recent cell. It leaves room for
# a rise of 5% a second over the delay.
_HEADROOM = 1.25
# A steady excess is taken for background once it has fallen to this fraction of its recent peak.
# A higher one may be the flat top of a burst, and has to wait for `_LONGEST_COAST_S`.
_FADED_FRACTION = 0.5
# An empty cell beside one with this many counts is missing data, as exp(-15) is 3e-7.
_NEVER_EMPTY_COUNTS = 15.0

# The models are a quiet sky, a ramp and a fast change.
_MODELS = 3
# The diffusion q, in 1/s^3. In 100 s the slope wanders by sqrt(100 q), which is one e-folding in
# 3 h, 5 min and 30 s. Along the orbit, the belt's fastest 5% e-fold in 4.5 min.
_SLOPE_DIFFUSION = np.array([1e-10, 1e-7, 1e-5])
# The priors at a start. The slopes, in 1/s, are e-foldings in 83 min, 4 min and 50 s.
_PRIOR_SLOPE_SIGMA = np.array([2e-4, 4e-3, 2e-2])
_PRIOR_PROBABILITY = np.array([0.8, 0.19, 0.01])
# Markov transition rates in 1/s, from row to column. The models last 54 min, 90 s and 30 s on
# average. Leaving the quiet model more often would catch ramps sooner, but add noise when quiet.
_TRANSITIONS_PER_S = np.array(
    [
        [0.0, 3e-4, 1e-5],
        [1e-2, 0.0, 1e-3],
        [1e-3, 3e-2, 0.0],
    ]
)
_LEAVING_PER_S = _TRANSITIONS_PER_S.sum(axis=1)
_LONGEST_TRANSITION_S = 10.0  # keeps the transition probabilities under 1 for very wide bins
_LEAST_PROBABILITY = 1e-12  # so that a model can always recover
_LARGEST_EXPONENT = 200.0  # so that the likelihoods of all models cannot underflow together

# The last axis of `filters`, [plate, model, 6]: the model's probability, x, and its covariance P.
_PROBABILITY, _LEVEL, _SLOPE, _VAR_LEVEL, _COVARIANCE, _VAR_SLOPE = range(6)

# The last axis of `state`, [plate, 14].
_ACCEPTED_CELLS = 0  # since the filters started; 0 until they have
_START_COUNTS = 1  # gathered for the first level
_START_EXPOSURE = 2
_COAST_S = 3  # since the last accepted cell
_CELLS_IN_GATE = 4  # in a row
_FORECAST = 5  # counts in the first bin of the current cell, if fully live; 0 in the warm-up
_FORECAST_STEP = 6  # the change from bin to bin
_FORECAST_VARIANCE = 7  # relative
_FLOOR = 8  # the recent accepted counts in a fully live bin
# The rest outlasts a restart.
_STRAIN_S = 9  # the time in outliers, less the relief
_DISTURBED_FOR_S = 10  # how much longer; 0 if the plate is calm
_USUAL_SLOPE = 11  # while it was calm
_HELD_VARIANCE = 12  # the forecast's variance before the last recovery
_HOLD_S = 13  # how much longer that applies

# An axis of two rings. `cells`, [cell, 2, plate], is the delay line. `past`,
# [plate, cell, 2], holds the cells that have left it, back to the start of the longest coast.
_COUNTS, _EXPOSURE = range(2)


class Flicker(NamedTuple):
    wander: float  # w, the fraction by which the belt's counts change in 1 s
    quiet_per_s: tuple[float, ...]  # the counts without the belt, by plate and then channel


class Background:
    """Predicts each bin's background from the bins before it."""

    def __init__(self, setup: Setup, flicker: Flicker | None = None) -> None:
        plates = len(setup.plates) * setup.channels  # Each channel is filtered like a plate.
        self._wander, quiet_per_s = flicker or Flicker(0.0, (0.0,) * plates)
        self._quiet = np.array(quiet_per_s) * setup.bin_s
        self._cell_bins = setup.bins(_CELL_S)
        self._cell_s = self._cell_bins * setup.bin_s
        delay_cells = math.ceil(_DELAY_S / self._cell_s)
        self.warm_up_s = (delay_cells + _CELLS_TO_START) * self._cell_s
        self._cells = np.zeros((delay_cells + 1, 2, plates))
        self._filters = np.zeros((plates, _MODELS, 6))
        self._state = np.zeros((plates, 14))
        past_cells = max(math.ceil(_LONGEST_COAST_S / self._cell_s), _LONG_COAST_CELLS) + 1
        self._past = np.zeros((plates, past_cells, 2))
        self._seen = 0

    def predict(self, counts: Floats, livetime_fraction: Floats) -> tuple[Floats, Floats]:
        """Take the next bins; return their expected counts and the relative variance of those.

        The livetime fraction is [time, plate], and 0 in a gap. The other arrays are [time, plate
        and channel]. Both results are 0 in a gap and during the warm-up.
        """
        counts = np.ascontiguousarray(counts)
        expected = np.empty_like(counts)
        uncertainty = np.empty_like(counts)
        _filter_bins(
            counts,
            livetime_fraction,
            self._seen,
            self._cell_bins,
            self._cell_s,
            self._wander,
            self._quiet,
            self._cells,
            self._past,
            self._filters,
            self._state,
            expected,
            uncertainty,
        )
        self._seen += len(counts)
        return expected, uncertainty


@kernel
def _filter_bins(
    counts: Floats,
    livetime_fraction: Floats,
    seen: int,
    cell_bins: int,
    cell_s: float,
    wander: float,
    quiet: Floats,
    cells: Floats,
    past: Floats,
    filters: Floats,
    state: Floats,
    expected: Floats,
    uncertainty: Floats,
) -> None:
    """Fill `expected` and `uncertainty` from the forecast, and step the IMM as each cell ends."""
    scratch = np.empty((_MODELS, 6))
    likelihood = np.empty(_MODELS)
    # The time from the middle of the delayed cell to the middle of the next cell to be filled.
    lead_s = len(cells) * cell_s
    start = 0
    while start < len(counts):
        cell, phase = divmod(seen + start, cell_bins)
        stop = min(len(counts), start + cell_bins - phase)
        newest = cell % len(cells)
        oldest = (cell + 1) % len(cells)
        _fill(
            counts,
            livetime_fraction,
            start,
            stop,
            phase,
            state,
            cells[newest],
            expected,
            uncertainty,
        )
        if phase + stop - start == cell_bins:
            likelihood[:] = 1.0
            latest = cell % past.shape[1]
            for plate in range(len(state)):
                n, e = cells[oldest, _COUNTS, plate], cells[oldest, _EXPOSURE, plate]
                past[plate, latest, _COUNTS], past[plate, latest, _EXPOSURE] = n, e
                _imm_step(filters[plate], state[plate], n, e, cell_s, scratch, likelihood)
            for plate in range(len(state)):
                _update_probabilities(filters[plate], likelihood)
                if state[plate, _DISTURBED_FOR_S] > 0 or state[plate, _COAST_S] > _LONGEST_COAST_S:
                    _recover(filters[plate], state[plate], past[plate], latest, cell_s, scratch)
                _forecast(filters[plate], state[plate], past[plate], lead_s, cell_s, cell_bins)
                if wander > 0:
                    _diffuse(filters[plate], state[plate], wander, quiet[plate], lead_s, cell_s)
            cells[oldest] = 0.0
        start = stop


@inner_kernel
def _fill(
    counts: Floats,
    livetime_fraction: Floats,
    start: int,
    stop: int,
    phase: int,
    state: Floats,
    cell: Floats,
    expected: Floats,
    uncertainty: Floats,
) -> None:
    """Forecast the bins of one cell from its bin `phase` on, and add them to `cell`."""
    at = np.uint64  # Unsigned indices spare numba's test for negative ones.
    channels = len(state) // livetime_fraction.shape[1]
    for column in range(len(state)):
        forecast = state[column, _FORECAST]
        step = state[column, _FORECAST_STEP]
        variance = state[column, _FORECAST_VARIANCE]
        total = cell[_COUNTS, column]
        exposure = cell[_EXPOSURE, column]
        elapsed = float(phase)
        for row in range(at(start), at(stop)):
            livetime = livetime_fraction[row, at(column // channels)]
            expected[row, at(column)] = (forecast + step * elapsed) * livetime
            uncertainty[row, at(column)] = variance if livetime > 0 else 0.0
            total += counts[row, at(column)]
            exposure += livetime
            elapsed += 1.0
        cell[_COUNTS, column] = total
        cell[_EXPOSURE, column] = exposure


# From here on `filters`, [model, 6], and `state`, [14], are those of one plate.


@inner_kernel
def _imm_step(
    filters: Floats,
    state: Floats,
    counts: float,
    exposure: float,
    cell_s: float,
    scratch: Floats,
    likelihood: Floats,
) -> None:
    """Steps 1 to 3 for one cell. This plate's factor is multiplied into `likelihood`, [model]."""
    state[_DISTURBED_FOR_S] = max(state[_DISTURBED_FOR_S] - cell_s, 0.0)
    state[_HOLD_S] = max(state[_HOLD_S] - cell_s, 0.0)
    if state[_ACCEPTED_CELLS] == 0:
        _initialize(filters, state, counts, exposure)
        return
    _mix_and_predict(filters, cell_s, scratch)
    if exposure > 0 and _innovation_gate(filters, state, counts, exposure):
        _kalman_update(filters, counts, exposure, likelihood)
        state[_ACCEPTED_CELLS] += 1
        state[_COAST_S] = 0.0
        _note_accepted(filters, state, counts / exposure, cell_s)
        return
    state[_COAST_S] += cell_s
    if exposure > 0:
        _note_outlier(filters, state, counts, exposure, cell_s)
    if state[_DISTURBED_FOR_S] > 0 or state[_COAST_S] >= _LONG_COAST_S:
        _limit_slope(filters, state)
    # With only a cell or two behind it, the estimate is as likely to be the outlier as the cell is.
    if exposure > 0 and state[_ACCEPTED_CELLS] < _CELLS_TO_START:
        state[:_STRAIN_S] = 0.0  # a restart, with a new warm-up


@inner_kernel
def _initialize(filters: Floats, state: Floats, counts: float, exposure: float) -> None:
    """Gather cells until there are enough counts; then l = ln(n / e), var(l) = 1 / n and s = 0."""
    state[_START_COUNTS] += counts
    state[_START_EXPOSURE] += exposure
    if state[_START_COUNTS] < _COUNTS_TO_START or state[_START_EXPOSURE] <= 0:
        return
    level = math.log(state[_START_COUNTS] / state[_START_EXPOSURE])
    _set_priors(filters, level, 1.0 / state[_START_COUNTS])
    state[_FLOOR] = math.exp(level)
    state[_ACCEPTED_CELLS] = 1
    state[_CELLS_IN_GATE] = _CELLS_TO_REOPEN


@inner_kernel
def _set_priors(filters: Floats, level: float, variance: float) -> None:
    filters[:] = 0.0
    for model in range(_MODELS):
        filters[model, _PROBABILITY] = _PRIOR_PROBABILITY[model]
        filters[model, _LEVEL] = level
        filters[model, _VAR_LEVEL] = variance
        filters[model, _VAR_SLOPE] = _PRIOR_SLOPE_SIGMA[model] ** 2


@inner_kernel
def _mix_and_predict(filters: Floats, step_s: float, before: Floats) -> None:
    """The IMM's interaction, then each model's Kalman prediction. `before` is scratch space.

    With model probabilities mu_i and transition probabilities p_ij from model i to model j:

        c_j = sum_i p_ij mu_i                               the predicted probability
        w_i = p_ij mu_i / c_j                               the mixing weights
        x = sum_i w_i x_i
        P = sum_i w_i (P_i + (x_i - x) (x_i - x)^T)
        x_j = F x,   P_j = F P F^T + Q_j
    """
    for i in range(_MODELS):
        for entry in range(6):
            before[i, entry] = filters[i, entry]
    transition_s = min(step_s, _LONGEST_TRANSITION_S)
    for j in range(_MODELS):
        flows = (
            _transition(0, j, transition_s) * before[0, _PROBABILITY],
            _transition(1, j, transition_s) * before[1, _PROBABILITY],
            _transition(2, j, transition_s) * before[2, _PROBABILITY],
        )
        probability = flows[0] + flows[1] + flows[2]
        weight = (flows[0] / probability, flows[1] / probability, flows[2] / probability)

        level = slope = var_level = covariance = var_slope = 0.0
        for i in range(_MODELS):
            level += weight[i] * before[i, _LEVEL]
            slope += weight[i] * before[i, _SLOPE]
        for i in range(_MODELS):
            d_level, d_slope = before[i, _LEVEL] - level, before[i, _SLOPE] - slope
            var_level += weight[i] * (before[i, _VAR_LEVEL] + d_level**2)
            covariance += weight[i] * (before[i, _COVARIANCE] + d_level * d_slope)
            var_slope += weight[i] * (before[i, _VAR_SLOPE] + d_slope**2)

        noise = _SLOPE_DIFFUSION[j] * step_s  # q T
        level_growth = step_s * (2 * covariance + step_s * (var_slope + noise / 3))
        filters[j, _PROBABILITY] = probability
        filters[j, _LEVEL] = level + slope * step_s
        filters[j, _SLOPE] = slope
        filters[j, _VAR_LEVEL] = var_level + level_growth
        filters[j, _COVARIANCE] = covariance + step_s * (var_slope + noise / 2)
        filters[j, _VAR_SLOPE] = var_slope + noise


@inner_kernel
def _transition(i: int, j: int, step_s: float) -> float:
    """p_ij over that time."""
    return float(1.0 - _LEAVING_PER_S[i] * step_s if i == j else _TRANSITIONS_PER_S[i, j] * step_s)


@inner_kernel
def _mixture(filters: Floats, lead_s: float) -> tuple[float, float, float]:
    """The combined level, slope and variance of the level, t = `lead_s` ahead of the filters.

    Model j predicts l_j + s_j t, with a variance of P_ll + 2 t P_ls + t^2 P_ss + q_j t^3 / 3. The
    mixture's variance is the weighted mean of those, plus the scatter between the models.
    """
    level = slope = variance = 0.0
    for model in range(_MODELS):
        x = filters[model]
        level += x[_PROBABILITY] * (x[_LEVEL] + x[_SLOPE] * lead_s)
        slope += x[_PROBABILITY] * x[_SLOPE]
    for model in range(_MODELS):
        x = filters[model]
        growth = x[_VAR_SLOPE] + _SLOPE_DIFFUSION[model] * lead_s / 3
        within = x[_VAR_LEVEL] + lead_s * (2 * x[_COVARIANCE] + lead_s * growth)
        between = (x[_LEVEL] + x[_SLOPE] * lead_s - level) ** 2
        variance += x[_PROBABILITY] * (within + between)
    return level, slope, variance


@inner_kernel
def _innovation_gate(filters: Floats, state: Floats, counts: float, exposure: float) -> bool:
    """Whether to accept a cell of n counts, where the mixture predicts m with relative variance v.

        sigma^2 = 2 (n ln(n / m) - n + m) / (1 + m v)

    This is the Poisson deviance, scaled by the ratio of the full variance m + m^2 v to the Poisson
    variance m. An excess or a deficit closes the gate. A mild excess is enough to keep it closed.
    """
    level, _, variance = _mixture(filters, 0.0)
    mean = math.exp(level) * exposure
    deviance = 2 * (mean - counts + (counts * math.log(counts / mean) if counts > 0 else 0.0))
    sigma = math.sqrt(max(deviance, 0.0) / (1 + mean * variance))
    closed = state[_CELLS_IN_GATE] < _CELLS_TO_REOPEN
    if sigma > _GATE_SIGMA or (closed and counts > mean and sigma > _REOPEN_SIGMA):
        state[_CELLS_IN_GATE] = 0
    else:
        state[_CELLS_IN_GATE] += 1
    return bool(state[_CELLS_IN_GATE] >= _CELLS_TO_REOPEN)


@inner_kernel
def _kalman_update(filters: Floats, counts: float, exposure: float, likelihood: Floats) -> None:
    """The extended Kalman update of each model, linearised about its prediction m = e exp(l).

        y = n / m - 1                                       the innovation of the level
        S = P_ll + 1 / m                                    its variance; 1 / m is Poisson noise
        K = (P_ll, P_ls) / S,   x += K y,   P -= K S K^T
        L = exp(-y^2 / 2 S) / (m sqrt(S))                   the likelihood

    L is the Gaussian density of n, not of y, since m differs between the models.
    """
    for model in range(_MODELS):
        x = filters[model]
        mean = math.exp(x[_LEVEL]) * exposure
        innovation = counts / mean - 1
        variance = x[_VAR_LEVEL] + 1 / mean
        gain_level, gain_slope = x[_VAR_LEVEL] / variance, x[_COVARIANCE] / variance
        x[_LEVEL] += gain_level * innovation
        x[_SLOPE] += gain_slope * innovation
        x[_VAR_SLOPE] -= gain_slope * x[_COVARIANCE]
        x[_COVARIANCE] *= 1 - gain_level
        x[_VAR_LEVEL] *= 1 - gain_level
        exponent = min(0.5 * innovation**2 / variance, _LARGEST_EXPONENT)
        likelihood[model] *= math.exp(-exponent) / (mean * math.sqrt(variance))
    highest = max(likelihood[0], likelihood[1], likelihood[2])
    for model in range(_MODELS):  # Only ratios matter, and the product must not underflow.
        likelihood[model] /= highest


@inner_kernel
def _update_probabilities(filters: Floats, likelihood: Floats) -> None:
    """Bayes' rule: mu_j = c_j L_j / sum_k c_k L_k, where L is the product over the plates."""
    total = 1e-300  # the probabilities are all zero until the plate's filters start
    for model in range(_MODELS):
        filters[model, _PROBABILITY] *= likelihood[model]
        total += filters[model, _PROBABILITY]
    for model in range(_MODELS):
        filters[model, _PROBABILITY] = max(filters[model, _PROBABILITY] / total, _LEAST_PROBABILITY)


@inner_kernel
def _forecast(
    filters: Floats, state: Floats, past: Floats, lead_s: float, cell_s: float, cell_bins: int
) -> None:
    """Predict the next cell's bins by the tangent to exp(l + s t) at the middle of that cell.

    To first order, the variance of the logarithm is the relative variance of the counts.
    """
    if state[_ACCEPTED_CELLS] < _CELLS_TO_START:
        return
    level, slope, variance = _mixture(filters, lead_s)
    plausible = _plausible_slope(state, slope)
    if state[_DISTURBED_FOR_S] > 0 and plausible > slope:
        level = max(level - slope * lead_s, math.log(state[_FLOOR])) + plausible * lead_s
        slope = plausible
    if state[_DISTURBED_FOR_S] > 0 or state[_STRAIN_S] > 0:
        ceiling = _HEADROOM * _peak_rate(past)
        if 0 < ceiling < math.exp(level):
            level = math.log(ceiling)
            slope = 0.0
    if state[_HOLD_S] > 0:
        variance = max(variance, state[_HELD_VARIANCE])
    change = max(-1.0, min(1.0, slope * cell_s))  # limited, so that the line stays above zero
    state[_FORECAST_STEP] = math.exp(level) * change / cell_bins
    state[_FORECAST] = math.exp(level) - state[_FORECAST_STEP] * (cell_bins - 1) / 2
    state[_FORECAST_VARIANCE] = variance


@inner_kernel
def _diffuse(
    filters: Floats, state: Floats, wander: float, quiet: float, lead_s: float, cell_s: float
) -> None:
    """Add the flicker to the variance of the forecast, and of the level in the next cell."""
    if state[_ACCEPTED_CELLS] == 0:
        return
    share = max(1 - quiet / math.exp(_mixture(filters, 0.0)[0]), 0.0)
    for model in range(_MODELS):
        filters[model, _VAR_LEVEL] += (wander * share) ** 2 * cell_s
    if state[_ACCEPTED_CELLS] >= _CELLS_TO_START:
        state[_FORECAST_VARIANCE] += (wander * share) ** 2 * lead_s


# The kernels below are the recovery.


@inner_kernel
def _note_accepted(filters: Floats, state: Floats, rate: float, cell_s: float) -> None:
    """Update the floor, the strain and the usual slope. `rate` is the cell's n / e."""
    state[_FLOOR] += (rate - state[_FLOOR]) * cell_s / (cell_s + _FLOOR_S)
    slope = _mixture(filters, 0.0)[1]
    if abs(slope) > _STRAINING_SLOPE:
        _add_strain(state, cell_s)
        return
    state[_STRAIN_S] = max(state[_STRAIN_S] - _STRAIN_RELIEF * cell_s, 0.0)
    if state[_DISTURBED_FOR_S] == 0:
        state[_USUAL_SLOPE] += (slope - state[_USUAL_SLOPE]) * min(cell_s / _USUAL_SLOPE_S, 1.0)


@inner_kernel
def _note_outlier(
    filters: Floats, state: Floats, counts: float, exposure: float, cell_s: float
) -> None:
    """Add to the strain. One deficit disturbs the plate, unless it may be missing data."""
    _add_strain(state, cell_s)
    outside_gate = state[_CELLS_IN_GATE] == 0
    if outside_gate and 0 < counts < math.exp(_mixture(filters, 0.0)[0]) * exposure:
        state[_DISTURBED_FOR_S] = _DISTURBED_S


@inner_kernel
def _add_strain(state: Floats, cell_s: float) -> None:
    long_s = max(_LONG_COAST_S, _LONG_COAST_CELLS * cell_s)
    state[_STRAIN_S] = min(state[_STRAIN_S] + cell_s, long_s)
    if state[_STRAIN_S] >= long_s:
        state[_DISTURBED_FOR_S] = _DISTURBED_S


@inner_kernel
def _plausible_slope(state: Floats, slope: float) -> float:
    """The nearest slope between none and twice the usual one, which lags behind a new ramp."""
    lowest = max(min(2 * state[_USUAL_SLOPE], 0.0) - _QUIET_SLOPE, -_STEEPEST_RAMP)
    highest = min(max(2 * state[_USUAL_SLOPE], 0.0) + _QUIET_SLOPE, _STEEPEST_RAMP)
    return float(max(lowest, min(highest, slope)))


@inner_kernel
def _limit_slope(filters: Floats, state: Floats) -> None:
    """Make the mixture's slope plausible. The change may be wrong, so it adds to the variance.

    A fall that was too steep has carried the level past the data, so that is raised to the floor.
    """
    level, slope, _ = _mixture(filters, 0.0)
    change = _plausible_slope(state, slope) - slope
    rise = max(math.log(state[_FLOOR]) - level, 0.0) if change > _QUIET_SLOPE else 0.0
    for model in range(_MODELS):
        filters[model, _LEVEL] += rise
        filters[model, _SLOPE] += change
        filters[model, _VAR_SLOPE] += change**2


@kernel
def _recover(
    filters: Floats, state: Floats, past: Floats, latest: int, cell_s: float, scratch: Floats
) -> None:
    """Start the filters again from the latest cells, if those are a better background.

    They are if the coast has reached its limit, or if the filters misfit them or are vague, and

    * the cells are steady, and lie below the filters or have faded from a peak, or
    * three or more of them all lie below the filters. Two could share one short loss of data.
    """
    if state[_ACCEPTED_CELLS] == 0:
        return
    overdue = state[_COAST_S] > _LONGEST_COAST_S
    counts, exposure, time_s = _latest_stretch(past, latest, cell_s)
    if len(counts) == 0:
        if overdue:
            if state[_DISTURBED_FOR_S] > 0:
                _hold_variance(state)
            state[:_STRAIN_S] = 0.0  # a restart, with a new warm-up
        return
    level, slope, _ = _mixture(filters, 0.0)
    predicted = _ramp(exposure, time_s, level, slope)
    above = False
    for cell in range(len(counts)):
        above |= counts[cell] >= predicted[cell]
    scatter = _chi_square(counts, _fit_ramp(counts, exposure, time_s))
    freedom = len(counts) - 1  # the slope is confined, so it is not counted as free
    steady = scatter < freedom + _STEADY_SIGMA * math.sqrt(2 * freedom)
    if not overdue:
        variance = _mixture(filters, _DELAY_S)[2]
        vague = steady and state[_STRAIN_S] > 0 and variance * counts.sum() > _VAGUE_VARIANCE
        if not vague and _chi_square(counts, predicted) - scatter < _MISFIT:
            return
        if steady:
            rate = counts.sum() / exposure.sum()
            background = predicted.sum() / exposure.sum()
            if rate - background > _FADED_FRACTION * max(_peak_rate(past) - background, 0.0):
                return
        elif len(counts) < _LONG_COAST_CELLS or above:
            return

    if steady:
        _replay(filters, counts, exposure, time_s, state[_USUAL_SLOPE], scratch)
    else:
        # The cells' relative variance about a ramp, scatter / n, is what is known of the level.
        _set_priors(filters, math.log(counts.sum() / exposure.sum()), scatter / counts.sum())
    state[_FLOOR] = math.exp(_mixture(filters, 0.0)[0])
    if state[_FLOOR] > state[_FORECAST] * (1 + _HOLD_SIGMA / math.sqrt(counts.sum())):
        _hold_variance(state)
    state[_ACCEPTED_CELLS] = _CELLS_TO_START
    state[_CELLS_IN_GATE] = _CELLS_TO_REOPEN
    state[_COAST_S] = 0.0
    state[_DISTURBED_FOR_S] = _DISTURBED_S


@inner_kernel
def _hold_variance(state: Floats) -> None:
    """Keep the forecast's variance for the length of a trigger window.

    The windows still hold an excess over the old forecast, and a smaller variance would make that
    significant in hindsight.
    """
    state[_HELD_VARIANCE], state[_HOLD_S] = state[_FORECAST_VARIANCE], _DELAY_S


@kernel
def _latest_stretch(past: Floats, latest: int, cell_s: float) -> tuple[Floats, Floats, Floats]:
    """The counts, exposures and times of the latest live cells, in order, up to time 0.

    They go back as far as it takes to have `_STRETCH_S` of them, two cells, and enough counts for a
    start. There are none if that fails, if the latest cell is a gap, or if data seem to be missing.
    """
    stretch = np.empty((3, len(past)))
    first = len(past)
    total = 0.0
    for age in range(len(past) if past[latest, _EXPOSURE] > 0 else 0):
        cell = past[(latest - age) % len(past)]
        if cell[_EXPOSURE] <= 0:
            continue
        first -= 1
        stretch[0, first], stretch[1, first] = cell[_COUNTS], cell[_EXPOSURE]
        stretch[2, first] = -age * cell_s
        total += cell[_COUNTS]
        if len(past) - first >= max(_STRETCH_S / cell_s, 2.0) and total >= _COUNTS_TO_START:
            counts = stretch[0, first:]
            if min(counts) > 0 or max(counts) < _NEVER_EMPTY_COUNTS:
                return counts, stretch[1, first:], stretch[2, first:]
            break
    return stretch[0, :0], stretch[1, :0], stretch[2, :0]


@kernel
def _fit_ramp(counts: Floats, exposure: Floats, time_s: Floats) -> Floats:
    """The counts of the best ramp that is no steeper than `_STEEPEST_RAMP`.

    With t measured from the exposure's centre and r = sum(n) / sum(e), least squares gives the
    slope s = sum(n t) / (r sum(e t^2)). The ramp is e exp(s t), scaled to sum(n).
    """
    centre_s = moment = spread = 0.0
    for cell in range(len(counts)):
        centre_s += time_s[cell] * exposure[cell]
    centre_s /= exposure.sum()
    for cell in range(len(counts)):
        moment += counts[cell] * (time_s[cell] - centre_s)
        spread += exposure[cell] * (time_s[cell] - centre_s) ** 2
    slope = moment / (counts.sum() / exposure.sum() * spread)
    slope = max(-_STEEPEST_RAMP, min(_STEEPEST_RAMP, slope))
    scale = counts.sum() / _ramp(exposure, time_s, 0.0, slope).sum()
    return _ramp(exposure, time_s, math.log(scale), slope)


@kernel
def _ramp(exposure: Floats, time_s: Floats, level: float, slope: float) -> Floats:
    """The counts e exp(l + s t)."""
    counts = np.empty(len(time_s))
    for cell in range(len(counts)):
        counts[cell] = math.exp(level + slope * time_s[cell]) * exposure[cell]
    return counts


@inner_kernel
def _chi_square(counts: Floats, mean: Floats) -> float:
    total = 0.0
    for cell in range(len(counts)):
        total += (counts[cell] - mean[cell]) ** 2 / mean[cell]
    return total


@inner_kernel
def _peak_rate(past: Floats) -> float:
    """The most counts for each unit of exposure in any cell that is more than half live."""
    most_exposure = peak = 0.0
    for cell in range(len(past)):
        most_exposure = max(most_exposure, past[cell, _EXPOSURE])
    for cell in range(len(past)):
        if past[cell, _EXPOSURE] > most_exposure / 2:
            peak = max(peak, past[cell, _COUNTS] / past[cell, _EXPOSURE])
    return peak


@kernel
def _replay(
    filters: Floats, counts: Floats, exposure: Floats, time_s: Floats, slope: float, scratch: Floats
) -> None:
    """Run new filters over a steady stretch, without the gate, from a prior `slope`.

    They start at its mean, so that the update is linearised near the truth. That prior has the
    weight of only a few counts, since the same cells follow.
    """
    _set_priors(filters, math.log(counts.sum() / exposure.sum()), 1 / _COUNTS_TO_START)
    for model in range(_MODELS):
        filters[model, _PROBABILITY], filters[model, _SLOPE] = _RECOVERY_PROBABILITY[model], slope
    for cell in range(len(counts)):
        if cell:
            _mix_and_predict(filters, time_s[cell] - time_s[cell - 1], scratch)
        likelihood = np.ones(_MODELS)
        _kalman_update(filters, counts[cell], exposure[cell], likelihood)
        _update_probabilities(filters, likelihood)
