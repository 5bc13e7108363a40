"""Sums over sliding windows of several lengths: the search behind `windows` and `coherent`.

Theory of operation
-------------------
In one window a plate has n counts over a background b, whose relative variance is v. Its test
statistic, which is its significance squared, is

    TS_p = 2 (n ln(n / b) - (n - b)) / (1 + b v)   if n > b, and 0 otherwise.

The numerator is twice the Poisson log likelihood ratio of a free rate against b. The denominator
allows for the background's error: n - b has a variance of b + b^2 v, not b. That scaling is exact
only in the Gaussian limit.

Cumulative sums of n - b and of b are kept in a ring, so a window of any length costs two
subtractions. Most windows are then dismissed without a logarithm, since TS_p <= (n - b)^2 / b.
"""

import math
from collections.abc import Sequence

import numpy as np

from flightsw.numeric import Floats, Ints, kernel
from flightsw.trigger.interface import Setup

ALL_AXES = 0

# The rows of `windows`, [3, window], in bins. A window is next tested at `_DUE` bins seen.
_LENGTH, _STRIDE, _DUE = range(3)
# The rows of `terms`, [2, window].
_SCALE, _PENALTY = range(2)
# The middle axis of `sums`, [ring, 2, plate].
_EXCESS, _EXPECTED = range(2)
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
        floor: float,
    ) -> None:
        self._windows = np.array([lengths, strides, strides], np.int64)
        self._terms = np.array([scale, penalty], np.float64)
        self._axes, self._rank, self._floor = setup.axes.astype(np.int64), rank, floor
        # The ring's size is a power of two, so that a mask wraps its index.
        self._sums = np.zeros((1 << max(lengths).bit_length(), 2, len(setup.plates)))
        self._seen = 0

    def best(self, counts: Floats, expected: Floats, uncertainty: Floats) -> tuple[Floats, Ints]:
        """Each bin's best statistic and that window's length, or zeros if under the floor."""
        statistic, length = np.zeros(len(counts)), np.zeros(len(counts), np.int32)
        _scan(
            counts,
            expected,
            uncertainty,
            self._seen,
            self._sums,
            self._windows,
            self._terms,
            self._axes,
            self._rank,
            self._floor,
            statistic,
            length,
        )
        self._seen += len(counts)
        return statistic, length


@kernel
def _scan(
    counts: Floats,
    expected: Floats,
    uncertainty: Floats,
    seen: int,
    sums: Floats,
    windows: Ints,
    terms: Floats,
    axes: Ints,
    rank: int,
    floor: float,
    statistic: Floats,
    length: Ints,
) -> None:
    """Fill `statistic` and `length`, [time], from inputs that are [time, plate]."""
    plates, mask = counts.shape[1], len(sums) - 1
    each = np.empty(plates)
    # To reach the floor, the plates' statistics must add up to at least this.
    needed = (floor + terms[_PENALTY]) / terms[_SCALE] * max(rank, 1)
    for row in range(len(counts)):
        done = seen + row + 1
        now, last = done & mask, (done - 1) & mask
        for plate in range(plates):
            residual = counts[row, plate] - expected[row, plate]
            sums[now, _EXCESS, plate] = sums[last, _EXCESS, plate] + residual
            sums[now, _EXPECTED, plate] = sums[last, _EXPECTED, plate] + expected[row, plate]
        for window in range(windows.shape[1]):
            if windows[_DUE, window] != done:
                continue
            windows[_DUE, window] += windows[_STRIDE, window]
            then = (done - windows[_LENGTH, window]) & mask
            # The Gaussian statistic bounds the Poisson one from above and needs no logarithm.
            bound = 0.0
            for plate in range(plates):
                excess = max(sums[now, _EXCESS, plate] - sums[then, _EXCESS, plate], 0.0)
                mean = sums[now, _EXPECTED, plate] - sums[then, _EXPECTED, plate]
                bound += excess * excess / (mean + 1e-9)
            if bound < needed[window]:
                continue
            each[:] = 0.0
            for plate in range(plates):
                excess = sums[now, _EXCESS, plate] - sums[then, _EXCESS, plate]
                mean = sums[now, _EXPECTED, plate] - sums[then, _EXPECTED, plate]
                if excess > 0 and mean > _LEAST_MEAN and expected[row, plate] > 0:
                    deviance = 2 * ((mean + excess) * math.log1p(excess / mean) - excess)
                    slot = axes[plate] if rank == ALL_AXES else plate
                    each[slot] = max(each[slot], deviance / (1 + mean * uncertainty[row, plate]))
            value = each.sum() if rank == ALL_AXES else np.sort(each)[plates - rank]
            value = value * terms[_SCALE, window] - terms[_PENALTY, window]
            if value >= floor and value > statistic[row]:
                statistic[row], length[row] = value, windows[_LENGTH, window]
