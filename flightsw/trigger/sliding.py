"""Sums over sliding windows of several lengths: the search behind `windows` and `coherent`."""

import math
from collections.abc import Sequence

import numpy as np

from flightsw.numeric import Floats, Ints, kernel
from flightsw.trigger.interface import Setup

ALL_AXES = 0


class SlidingWindows:
    """Finds, at each bin, the best of the windows that end there.

    A plate's statistic is twice its Poisson log likelihood ratio, which is its significance squared. A
    window's is that of the plate ranked `rank`, or with `ALL_AXES` the sum over the body axes of the better
    plate on each. It is then multiplied by the window's `scale`, and its `penalty` is taken off.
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
        self._windows = np.array(
            [lengths, strides, strides], np.int64
        )  # the last row: when each is next due
        self._terms = np.array([scale, penalty], np.float64)
        self._axes, self._rank, self._floor = setup.axes.astype(np.int64), rank, floor
        self._sums = np.zeros((1 << max(lengths).bit_length(), 2, len(setup.plates)))
        self._seen = 0

    def best(self, counts: Floats, expected: Floats, uncertainty: Floats) -> tuple[Floats, Ints]:
        """The best statistic and its window's length; zero where none passes the floor."""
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
    plates, mask = counts.shape[1], len(sums) - 1
    each = np.empty(plates)
    needed = (floor + terms[1]) / terms[0] * max(rank, 1)
    for row in range(len(counts)):
        done = seen + row + 1
        now, last = done & mask, (done - 1) & mask
        for plate in range(plates):
            sums[now, 0, plate] = sums[last, 0, plate] + (counts[row, plate] - expected[row, plate])
            sums[now, 1, plate] = sums[last, 1, plate] + expected[row, plate]
        for window in range(windows.shape[1]):
            if windows[2, window] != done:
                continue
            windows[2, window] += windows[1, window]
            then = (done - windows[0, window]) & mask
            # The Gaussian statistic bounds the Poisson one from above and needs no logarithm.
            bound = 0.0
            for plate in range(plates):
                excess = max(sums[now, 0, plate] - sums[then, 0, plate], 0.0)
                bound += excess * excess / (sums[now, 1, plate] - sums[then, 1, plate] + 1e-9)
            if bound < needed[window]:
                continue
            each[:] = 0.0
            for plate in range(plates):
                excess = sums[now, 0, plate] - sums[then, 0, plate]
                mean = sums[now, 1, plate] - sums[then, 1, plate]
                if excess > 0 and mean > 1e-6 and expected[row, plate] > 0:
                    value = 2 * ((mean + excess) * math.log1p(excess / mean) - excess)
                    slot = axes[plate] if rank == ALL_AXES else plate
                    each[slot] = max(each[slot], value / (1 + mean * uncertainty[row, plate]))
            value = each.sum() if rank == ALL_AXES else np.sort(each)[plates - rank]
            value = value * terms[0, window] - terms[1, window]
            if value >= floor and value > statistic[row]:
                statistic[row], length[row] = value, windows[0, window]
