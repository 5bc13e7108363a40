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

The constants are tuned, not derived. Their comments say what each trades off.
"""

import math

import numpy as np

from flightsw.numeric import Floats, kernel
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
_LONGEST_TRANSITION_S = 10.0  # keeps the transition probabilities under 1 for very wide bins
_LEAST_PROBABILITY = 1e-12  # so that a model can always recover
_LARGEST_EXPONENT = 200.0  # so that the likelihoods of all models cannot underflow together

# The last axis of `filters`, [plate, model, 6]: the model's probability, x, and its covariance P.
_PROBABILITY, _LEVEL, _SLOPE, _VAR_LEVEL, _COVARIANCE, _VAR_SLOPE = range(6)

# The last axis of `state`, [plate, 8].
_ACCEPTED_CELLS = 0  # since the filters started; 0 until they have
_START_COUNTS = 1  # gathered for the first level
_START_EXPOSURE = 2
_COAST_S = 3  # since the last accepted cell
_CELLS_IN_GATE = 4  # in a row
_FORECAST = 5  # counts in the first bin of the current cell, if fully live; 0 in the warm-up
_FORECAST_STEP = 6  # the change from bin to bin
_FORECAST_VARIANCE = 7  # relative

# The last axis of `cells`, [cell, plate, 2], a ring that is the delay line.
_COUNTS, _EXPOSURE = range(2)


class Background:
    """Predicts each bin's background from the bins before it."""

    def __init__(self, setup: Setup) -> None:
        plates = len(setup.plates)
        self._cell_bins = setup.bins(_CELL_S)
        self._cell_s = self._cell_bins * setup.bin_s
        delay_cells = math.ceil(_DELAY_S / self._cell_s)
        self.warm_up_s = (delay_cells + _CELLS_TO_START) * self._cell_s
        self._cells = np.zeros((delay_cells + 1, plates, 2))
        self._filters = np.zeros((plates, _MODELS, 6))
        self._state = np.zeros((plates, 8))
        self._seen = 0

    def predict(self, counts: Floats, livetime_fraction: Floats) -> tuple[Floats, Floats]:
        """Take the next bins; return their expected counts and the relative variance of those.

        All four arrays are [time, plate]. The livetime fraction is 0 in a gap. Both results are 0
        in a gap and during the warm-up.
        """
        expected, uncertainty = np.empty_like(counts), np.empty_like(counts)
        _filter_bins(
            counts,
            livetime_fraction,
            self._seen,
            self._cell_bins,
            self._cell_s,
            self._cells,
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
    cells: Floats,
    filters: Floats,
    state: Floats,
    expected: Floats,
    uncertainty: Floats,
) -> None:
    """Fill `expected` and `uncertainty` from the forecast, and step the IMM as each cell ends."""
    scratch, likelihood = np.empty((_MODELS, 6)), np.empty(_MODELS)
    # The time from the middle of the delayed cell to the middle of the next cell to be filled.
    lead_s = len(cells) * cell_s
    start = 0
    while start < len(counts):
        cell, phase = divmod(seen + start, cell_bins)
        stop = min(len(counts), start + cell_bins - phase)
        newest, oldest = cell % len(cells), (cell + 1) % len(cells)
        for plate in range(counts.shape[1]):
            forecast, step = state[plate, _FORECAST], state[plate, _FORECAST_STEP]
            variance = state[plate, _FORECAST_VARIANCE]
            total, exposure = cells[newest, plate, _COUNTS], cells[newest, plate, _EXPOSURE]
            for row in range(start, stop):
                livetime = livetime_fraction[row, plate]
                expected[row, plate] = (forecast + step * (phase + row - start)) * livetime
                uncertainty[row, plate] = variance if livetime > 0 else 0.0
                total += counts[row, plate]
                exposure += livetime
            cells[newest, plate, _COUNTS], cells[newest, plate, _EXPOSURE] = total, exposure
        if phase + stop - start == cell_bins:
            likelihood[:] = 1.0
            for plate in range(counts.shape[1]):
                n, e = cells[oldest, plate, _COUNTS], cells[oldest, plate, _EXPOSURE]
                _imm_step(filters[plate], state[plate], n, e, cell_s, scratch, likelihood)
            for plate in range(counts.shape[1]):
                _update_probabilities(filters[plate], likelihood)
                _forecast(filters[plate], state[plate], lead_s, cell_s, cell_bins)
            cells[oldest] = 0.0
        start = stop


# From here on `filters`, [model, 6], and `state`, [8], are those of one plate.


@kernel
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
    if state[_ACCEPTED_CELLS] == 0:
        _initialize(filters, state, counts, exposure)
        return
    _mix_and_predict(filters, cell_s, scratch)
    if exposure > 0 and _innovation_gate(filters, state, counts, exposure):
        _kalman_update(filters, counts, exposure, likelihood)
        state[_ACCEPTED_CELLS] += 1
        state[_COAST_S] = 0.0
        return
    state[_COAST_S] += cell_s
    # With only a cell or two behind it, the estimate is as likely to be the outlier as the cell is.
    unconfirmed = exposure > 0 and state[_ACCEPTED_CELLS] < _CELLS_TO_START
    if state[_COAST_S] > _LONGEST_COAST_S or unconfirmed:
        state[:] = 0.0  # a restart, with a new warm-up


@kernel
def _initialize(filters: Floats, state: Floats, counts: float, exposure: float) -> None:
    """Gather cells until there are enough counts; then l = ln(n / e), var(l) = 1 / n and s = 0."""
    state[_START_COUNTS] += counts
    state[_START_EXPOSURE] += exposure
    if state[_START_COUNTS] < _COUNTS_TO_START or state[_START_EXPOSURE] <= 0:
        return
    filters[:] = 0.0
    for model in range(_MODELS):
        filters[model, _PROBABILITY] = _PRIOR_PROBABILITY[model]
        filters[model, _LEVEL] = math.log(state[_START_COUNTS] / state[_START_EXPOSURE])
        filters[model, _VAR_LEVEL] = 1.0 / state[_START_COUNTS]
        filters[model, _VAR_SLOPE] = _PRIOR_SLOPE_SIGMA[model] ** 2
    state[_ACCEPTED_CELLS] = 1
    state[_CELLS_IN_GATE] = _CELLS_TO_REOPEN


@kernel
def _mix_and_predict(filters: Floats, step_s: float, before: Floats) -> None:
    """The IMM's interaction, then each model's Kalman prediction. `before` is scratch space.

    With model probabilities mu_i and transition probabilities p_ij from model i to model j:

        c_j = sum_i p_ij mu_i                               the predicted probability
        w_i = p_ij mu_i / c_j                               the mixing weights
        x = sum_i w_i x_i
        P = sum_i w_i (P_i + (x_i - x) (x_i - x)^T)
        x_j = F x,   P_j = F P F^T + Q_j
    """
    before[:] = filters
    weight = np.empty(_MODELS)
    transition_s = min(step_s, _LONGEST_TRANSITION_S)
    for j in range(_MODELS):
        for i in range(_MODELS):
            transition = _TRANSITIONS_PER_S[i, j] * transition_s
            if i == j:
                transition = 1.0 - _TRANSITIONS_PER_S[i].sum() * transition_s
            weight[i] = transition * before[i, _PROBABILITY]
        probability = weight.sum()

        level = slope = var_level = covariance = var_slope = 0.0
        for i in range(_MODELS):
            weight[i] /= probability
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


@kernel
def _mixture(filters: Floats, lead_s: float) -> tuple[float, float, float]:
    """The combined level, slope and variance of the level, t = `lead_s` ahead of the filters.

    Model j predicts l_j + s_j t, with a variance of P_ll + 2 t P_ls + t^2 P_ss + q_j t^3 / 3. The
    mixture's variance is the weighted mean of those, plus the scatter between the models.
    """
    level = slope = variance = 0.0
    for x in filters:
        level += x[_PROBABILITY] * (x[_LEVEL] + x[_SLOPE] * lead_s)
        slope += x[_PROBABILITY] * x[_SLOPE]
    for model in range(_MODELS):
        x = filters[model]
        growth = x[_VAR_SLOPE] + _SLOPE_DIFFUSION[model] * lead_s / 3
        within = x[_VAR_LEVEL] + lead_s * (2 * x[_COVARIANCE] + lead_s * growth)
        between = (x[_LEVEL] + x[_SLOPE] * lead_s - level) ** 2
        variance += x[_PROBABILITY] * (within + between)
    return level, slope, variance


@kernel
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


@kernel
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
    likelihood /= likelihood.max()  # only ratios matter, and the product must not underflow


@kernel
def _update_probabilities(filters: Floats, likelihood: Floats) -> None:
    """Bayes' rule: mu_j = c_j L_j / sum_k c_k L_k, where L is the product over the plates."""
    total = 1e-300  # the probabilities are all zero until the plate's filters start
    for model in range(_MODELS):
        filters[model, _PROBABILITY] *= likelihood[model]
        total += filters[model, _PROBABILITY]
    for model in range(_MODELS):
        filters[model, _PROBABILITY] = max(filters[model, _PROBABILITY] / total, _LEAST_PROBABILITY)


@kernel
def _forecast(filters: Floats, state: Floats, lead_s: float, cell_s: float, cell_bins: int) -> None:
    """Predict the next cell's bins by the tangent to exp(l + s t) at the middle of that cell.

    To first order, the variance of the logarithm is the relative variance of the counts.
    """
    if state[_ACCEPTED_CELLS] < _CELLS_TO_START:
        return
    level, slope, variance = _mixture(filters, lead_s)
    change = max(-1.0, min(1.0, slope * cell_s))  # limited, so that the line stays above zero
    state[_FORECAST_STEP] = math.exp(level) * change / cell_bins
    state[_FORECAST] = math.exp(level) - state[_FORECAST_STEP] * (cell_bins - 1) / 2
    state[_FORECAST_VARIANCE] = variance
