"""A likelihood over sky directions and a few spectra, on sliding windows.

Theory of operation
-------------------
A column is one channel of one plate. In a window it has n counts over a background b. A burst of
strength s with one of the `Patterns` adds s r to it, and twice the log likelihood ratio is

    TS = 2 sum over columns of (n ln(1 + s r / b) - s r) / k,

as in the targeted search of GBM's data (Blackburn et al. 2015, ApJS 217, 8). The factor k = 1 + b v
allows for the background's relative variance v. For many counts the best s gives the matched filter

    TS = (sum r (n - b) / (b k))^2 / sum r^2 / (b k),

which picks the pattern. That one is then fitted exactly, since a hard channel has few counts. Most
windows are dismissed before that, by the bound of `window_sums`.

Few short bursts are soft, and most of what passes for one is. So the softest spectrum has the prior
weight w against the others, and 2 ln(1 / w) is subtracted from its TS. So is the window's
`trials_penalty`. The result is converted to the Gaussian sigma of the same tail probability, so
that a threshold means the same for any plates and channels.
"""

import math

import numpy as np
from scipy import special

from flightsw.numeric import Floats, Ints, inner_kernel, kernel
from flightsw.trigger.coherent import Coherent, window_grid
from flightsw.trigger.interface import SCORE_FLOOR, Algorithm, Setup, trials_penalty
from flightsw.trigger.window_sums import EXCESS, EXPECTED, CandidateWindows, WindowSums

# The errors of the channels' backgrounds go together in a ramp or a flicker. A pattern rests on
# about two channels, so each one's variance is doubled.
_SHARED_ERROR = 2.0
_TRIALS_AT_SIGMA = 5.5
_NEWTON_STEPS = 4
_LEAST_MEAN = 1e-6  # a window with less background than this lies in a gap


def spectral(
    setup: Setup,
    shortest_ms: float = 3.0,
    longest_ms: float = 4096.0,
    trials_weight: float = 1.0,
    soft_weight: float = 0.03,
) -> Algorithm:
    """Without a response any pattern of plates is possible, and that is `Coherent`'s test."""
    if not 0 < soft_weight <= 1:
        raise ValueError("soft_weight must be above 0 and at most 1")
    if setup.patterns is None:
        return Coherent(setup, shortest_ms, longest_ms, trials_weight)
    return Spectral(setup, shortest_ms, longest_ms, trials_weight, soft_weight)


def variance_factor(mean: Floats, uncertainty: Floats) -> Floats:
    """The k of the module's docstring. The last axis of both arrays is the channel."""
    return 1 + mean * uncertainty * _shared_error(mean.shape[-1])


def _shared_error(channels: int) -> float:
    return _SHARED_ERROR if channels > 1 else 1.0


class Spectral:
    """Tests all plates and channels together against the direction and spectrum that fit best."""

    default_threshold = 5.6
    wants_channels = True

    def __init__(
        self,
        setup: Setup,
        shortest_ms: float,
        longest_ms: float,
        trials_weight: float,
        soft_weight: float,
    ) -> None:
        assert setup.patterns is not None
        lengths, strides = window_grid(setup, shortest_ms, longest_ms)
        self._penalty = trials_penalty(np.array(lengths) * setup.bin_s, trials_weight)
        self._patterns = setup.patterns.columns
        self._by_column = np.ascontiguousarray(self._patterns.T)
        self._shared_error = _shared_error(setup.channels)
        # In one channel, spectra differ too little to be told apart.
        soft = setup.patterns.softest & (setup.channels > 1)
        self._handicap = -2 * math.log(soft_weight) * soft
        trials = setup.patterns.trials(_TRIALS_AT_SIGMA)
        self._log_trials = math.log(trials * np.where(soft, soft_weight, 1).mean())
        self.ignore_below(SCORE_FLOOR)
        self._sums = WindowSums(len(self._by_column), lengths, strides)

    def ignore_below(self, score: float) -> None:
        """Lower scores may be given as 0, which spares most of the fits."""
        log_tail = special.log_ndtr(-0.999 * score) - self._log_trials
        self._floor = float(special.ndtri_exp(log_tail)) ** 2

    def score(self, counts: Floats, expected: Floats, uncertainty: Floats) -> tuple[Floats, Ints]:
        score = np.zeros(len(counts))
        length = np.zeros(len(counts), np.int32)
        n, b, v = (each.reshape(len(each), -1) for each in (counts, expected, uncertainty))
        _test_windows(
            self._sums.take(n, b, self._floor + self._penalty),
            b,
            v,
            self._shared_error,
            self._sums.lengths,
            self._penalty,
            self._patterns,
            self._by_column,
            self._handicap,
            self._floor,
            score,
            length,
        )
        if np.count_nonzero(length):
            rows = np.flatnonzero(length)
            log_tail = special.log_ndtr(-np.sqrt(score[rows])) + self._log_trials
            score[rows] = -special.ndtri_exp(log_tail)
        return score, length


@kernel
def fit(excess: Floats, mean: Floats, factor: Floats, pattern: Floats) -> float:
    """TS for one pattern, by Newton's method from the matched filter's s. Arrays are [column]."""
    matched = norm = 0.0
    for column in range(len(mean)):
        if mean[column] > _LEAST_MEAN:
            weight = pattern[column] / (mean[column] * factor[column])
            matched += weight * excess[column]
            norm += weight * pattern[column]
    if matched <= 0:
        return 0.0
    strength = matched / norm
    statistic = 0.0
    for step in range(_NEWTON_STEPS + 1):
        slope = curvature = 0.0
        for column in range(len(mean)):
            if mean[column] <= _LEAST_MEAN:
                continue
            counts, added = excess[column] + mean[column], strength * pattern[column]
            if step == _NEWTON_STEPS:
                log_ratio = counts * math.log1p(added / mean[column]) - added
                statistic += 2 * log_ratio / factor[column]
            share = pattern[column] / (mean[column] + added)
            slope += (counts * share - pattern[column]) / factor[column]
            curvature += counts * share * share / factor[column]
        strength = max(strength + slope / (curvature + 1e-300), strength / 2)
    return max(statistic, 0.0)


@kernel
def best_fit(excess: Floats, mean: Floats, factor: Floats, patterns: Floats) -> tuple[int, float]:
    """The first of `patterns`, [pattern, column], with the highest `fit`, and that TS."""
    bounds = _bounds(excess, mean, factor, np.ascontiguousarray(patterns.T))
    best = int(bounds.argmax())
    highest = fit(excess, mean, factor, patterns[best])
    for pattern in range(len(patterns)):
        if bounds[pattern] * (1 + 1e-9) + 1e-9 >= highest > 0 or bounds[pattern] > highest:
            statistic = fit(excess, mean, factor, patterns[pattern])
            if statistic > highest or (statistic == highest and pattern < best):
                best, highest = pattern, statistic
    return (best, highest) if highest > 0 else (0, 0.0)


@kernel
def _bounds(excess: Floats, mean: Floats, factor: Floats, by_column: Floats) -> Floats:
    """An upper bound of each pattern's `fit`, for all at once with vector instructions.

    The steps are the same, but ln(1 + x) is bounded by Pade's x (6 + x) / (6 + 4 x).
    """
    count = by_column.shape[1]
    strength = np.zeros(count)
    slope = np.zeros(count)
    curvature = np.zeros(count)
    for step in range(_NEWTON_STEPS + 1):
        slope[:], curvature[:] = 0.0, 1e-300
        for column in range(len(mean)):
            if mean[column] <= _LEAST_MEAN:
                continue
            b = mean[column]
            weight = 1 / factor[column]
            row = by_column[column]
            counts = excess[column] + b
            bend = weight * (counts if step else b)  # The first step is the matched filter.
            for pattern in range(count):
                share = row[pattern] / (b + strength[pattern] * row[pattern])
                slope[pattern] += weight * (counts * share - row[pattern])
                curvature[pattern] += bend * share * share
        for pattern in range(count):
            moved = strength[pattern] + slope[pattern] / curvature[pattern]
            strength[pattern] = max(moved, strength[pattern] / 2)
    bounds = np.zeros(count)
    for column in range(len(mean)):
        if mean[column] > _LEAST_MEAN:
            b = mean[column]
            weight = 2 / factor[column]
            row = by_column[column]
            counts = excess[column] + b
            for pattern in range(count):
                added = strength[pattern] * row[pattern]
                logarithm = added * (6 * b + added) / (b * (6 * b + 4 * added))
                bounds[pattern] += weight * (counts * logarithm - added)
    return bounds


@inner_kernel
def _best_match(
    excess: Floats,
    mean: Floats,
    factor: Floats,
    by_column: Floats,
    handicap: Floats,
    scratch: Floats,
) -> tuple[int, float]:
    """The pattern with the highest matched filter, and its TS. `by_column` is [column, pattern]."""
    matched, norm = scratch[0], scratch[1]
    matched[:], norm[:] = 0.0, 1e-300
    for column in range(len(mean)):
        if mean[column] > _LEAST_MEAN:
            weight = 1 / (mean[column] * factor[column])
            row = by_column[column]
            signal = weight * excess[column]
            for pattern in range(len(row)):
                matched[pattern] += signal * row[pattern]
                norm[pattern] += weight * row[pattern] * row[pattern]
    best, highest = 0, 0.0
    for pattern in range(len(matched)):
        to_beat = (highest + handicap[pattern]) * norm[pattern]
        if matched[pattern] > 0 and matched[pattern] ** 2 > to_beat:
            best = pattern
            highest = matched[pattern] ** 2 / norm[pattern] - handicap[pattern]
    return best, highest


@kernel
def _test_windows(
    candidates: CandidateWindows,
    expected: Floats,
    uncertainty: Floats,
    shared_error: float,
    lengths: Ints,
    penalty: Floats,
    patterns: Floats,
    by_column: Floats,
    handicap: Floats,
    floor: float,
    statistic: Floats,
    length: Ints,
) -> None:
    """Fill `statistic` and `length`, [time], from inputs that are [time, column]."""
    columns = expected.shape[1]
    sums = candidates.sums
    excess = np.empty(columns)
    mean = np.empty(columns)
    factor = np.empty(columns)
    scratch = np.empty((2, len(patterns)))
    for index in range(len(candidates.rows)):
        row, window = candidates.rows[index], candidates.windows[index]
        needed = max(floor, statistic[row]) + penalty[window]
        bound = 0.0
        for column in range(columns):
            excess[column] = sums[index, EXCESS, column]
            live = expected[row, column] > 0
            mean[column] = sums[index, EXPECTED, column] * live
            factor[column] = 1 + mean[column] * uncertainty[row, column] * shared_error
            if mean[column] > _LEAST_MEAN and excess[column] > 0:
                bound += excess[column] ** 2 / (mean[column] * factor[column])
        if bound < needed * (1 - 1e-9):  # The bound again, now with k and the best window so far.
            continue
        best, bound = _best_match(excess, mean, factor, by_column, handicap, scratch)
        if bound < needed:
            continue
        value = fit(excess, mean, factor, patterns[best]) - handicap[best]
        if value >= needed:
            statistic[row], length[row] = value - penalty[window], lengths[window]
