"""Sums over sliding windows of several lengths: the search behind `windows` and `coherent`.

Theory of operation
-------------------
In one window a plate has n counts over a background b, whose relative variance is v. Its test
statistic, which is its significance squared, is

    TS_p = 2 (n ln(n / b) - (n - b)) / (1 + b v)   if n > b, and 0 otherwise.

The numerator is twice the Poisson log likelihood ratio of a free rate against b. The denominator
allows for the background's error: n - b has a variance of b + b^2 v, not b. That scaling is exact
only in the Gaussian limit.

Most windows are dismissed without a logarithm by `window_sums`, since TS_p <= (n - b)^2 / b.
"""

import math
from collections.abc import Sequence

import numpy as np

from flightsw.numeric import Floats, Ints, kernel
from flightsw.trigger.interface import SCORE_FLOOR, Setup
from flightsw.trigger.window_sums import EXCESS, EXPECTED, CandidateWindows, WindowSums

ALL_AXES = 0

# The rows of `terms`, [2, window].
_SCALE, _PENALTY = range(2)
_LEAST_MEAN = 1e-6  # a window with less background than this lies in a gap


class SlidingWindows:
    """Finds, at each bin, the best of the windows that end there.

    A window's statistic is the TS_p of the plate ranked `rank`, where 1 is the highest. With
    `ALL_AXES` it is the sum over the body axes of the better plate on each. It is then multiplied
    by the window's `scale`, and its `penalty` is subtracted. `lengths` and `strides` are in bins.
    """

    def __init__(
        self,
        setup: Setup,
        lengths: Sequence[int],
        strides: Sequence[int],
        scale: Sequence[float],
        penalty: Sequence[float],
        rank: int,
    ) -> None:
        self._sums = WindowSums(len(setup.plates), lengths, strides)
        self._terms = np.array([scale, penalty], np.float64)
        self._axes = setup.axes.astype(np.int64)
        self._rank = rank
        self.floor = SCORE_FLOOR**2  # lower statistics are given as 0

    def best(self, counts: Floats, expected: Floats, uncertainty: Floats) -> tuple[Floats, Ints]:
        """Each bin's best statistic and that window's length, or zeros if under the floor."""
        statistic = np.zeros(len(counts))
        length = np.zeros(len(counts), np.int32)
        # To reach the floor, the plates' statistics must add up to at least this.
        needed = (self.floor + self._terms[_PENALTY]) / self._terms[_SCALE] * max(self._rank, 1)
        _test_windows(
            self._sums.take(counts, expected, needed),
            expected,
            uncertainty,
            self._sums.lengths,
            self._terms,
            self._axes,
            self._rank,
            self.floor,
            statistic,
            length,
        )
        return statistic, length


@kernel
def _test_windows(
    candidates: CandidateWindows,
    expected: Floats,
    uncertainty: Floats,
    lengths: Ints,
    terms: Floats,
    axes: Ints,
    rank: int,
    floor: float,
    statistic: Floats,
    length: Ints,
) -> None:
    """Fill `statistic` and `length`, [time], from inputs that are [time, plate]."""
    plates = expected.shape[1]
    sums = candidates.sums
    each = np.empty(plates)
    for index in range(len(candidates.rows)):
        row, window = candidates.rows[index], candidates.windows[index]
        each[:] = 0.0
        for plate in range(plates):
            excess, mean = sums[index, EXCESS, plate], sums[index, EXPECTED, plate]
            if excess > 0 and mean > _LEAST_MEAN and expected[row, plate] > 0:
                deviance = 2 * ((mean + excess) * math.log1p(excess / mean) - excess)
                slot = axes[plate] if rank == ALL_AXES else plate
                each[slot] = max(each[slot], deviance / (1 + mean * uncertainty[row, plate]))
        for _ in range(rank - 1):  # Those that rank higher are taken out.
            each[each.argmax()] = 0.0
        value = each.sum() if rank == ALL_AXES else each.max()
        value = value * terms[_SCALE, window] - terms[_PENALTY, window]
        if value >= floor and value > statistic[row]:
            statistic[row], length[row] = value, lengths[window]
