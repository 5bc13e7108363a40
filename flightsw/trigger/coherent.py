"""A likelihood over sky directions, on sliding windows.

Theory of operation
-------------------
A burst of flux f from direction d adds counts in proportion to f max(0, d . n) to a plate with
normal n. The plates face along the body axes. As f and d vary, the burst can therefore add any
positive amount to one plate of each axis, and nothing to the plate opposite. The likelihood ratio,
maximised over flux and direction, separates into

    TS = sum over axes of (the larger TS_p of the plates on that axis),

where TS_p is the one-sided Poisson statistic of `flightsw.trigger.sliding`. No grid of directions
is needed. Detectors of unknown orientation each count as an axis.

The window's `trials_penalty` is subtracted from TS. The result is converted to the Gaussian sigma
of the same tail probability, so that a threshold means the same for any number of plates.
"""

import math

import numpy as np
from scipy import special

from flightsw.numeric import Floats, Ints
from flightsw.trigger.interface import (
    LONGEST_WINDOW_S,
    SCORE_FLOOR,
    Setup,
    search_floor,
    trials_penalty,
)
from flightsw.trigger.sliding import ALL_AXES, SlidingWindows

# A finer grid of windows would lose less signal to a mismatch with the burst, but take longer.
_LENGTHS_PER_OCTAVE = 2
_STRIDES_PER_WINDOW = 6


class Coherent:
    """Tests all plates together against the sky direction that fits them best.

    Short windows are tried more often. With `trials_weight` 1 every timescale gets the same share
    of the false alarms, and with 0 every window has the same threshold.
    """

    default_threshold = 5.8

    def __init__(
        self,
        setup: Setup,
        shortest_ms: float = 12.0,
        longest_ms: float = 4096.0,
        trials_weight: float = 1.0,
    ) -> None:
        lengths, strides = window_grid(setup, shortest_ms, longest_ms)
        # A table from sqrt(TS) to sigma. It ends before the tail probability underflows.
        self._root_statistic = np.linspace(0.0, 30.0, 301)
        tail = survival_function(self._root_statistic**2, np.bincount(setup.axes))
        self._sigma = -special.ndtri(tail)
        self._search = SlidingWindows(
            setup,
            lengths,
            strides,
            scale=[1.0] * len(lengths),
            penalty=trials_penalty(np.array(lengths) * setup.bin_s, trials_weight).tolist(),
            rank=ALL_AXES,
        )
        self.ignore_below(SCORE_FLOOR)

    def ignore_below(self, score: float) -> None:
        """Lower scores may be given as 0, which spares most of the logarithms."""
        least = search_floor(score)
        self._search.floor = float(np.interp(least, self._sigma, self._root_statistic)) ** 2

    def score(self, counts: Floats, expected: Floats, uncertainty: Floats) -> tuple[Floats, Ints]:
        score, length = self._search.best(counts, expected, uncertainty)
        rows = np.flatnonzero(length)
        root = np.sqrt(score[rows])
        # The difference is interpolated, so that the score goes on rising beyond the table.
        correction = np.interp(root, self._root_statistic, self._sigma - self._root_statistic)
        score[rows] = root + correction
        return score, length


def window_grid(setup: Setup, shortest_ms: float, longest_ms: float) -> tuple[list[int], list[int]]:
    """The windows' lengths, and the steps by which each slides, in bins."""
    if not 0 < shortest_ms <= longest_ms <= 1e3 * LONGEST_WINDOW_S:
        raise ValueError(f"need 0 < shortest_ms <= longest_ms <= {1e3 * LONGEST_WINDOW_S:g}")
    steps = round(_LENGTHS_PER_OCTAVE * math.log2(longest_ms / shortest_ms)) + 1
    lengths = sorted({setup.bins(ms / 1e3) for ms in np.geomspace(shortest_ms, longest_ms, steps)})
    return lengths, [max(1, round(length / _STRIDES_PER_WINDOW)) for length in lengths]


def survival_function(statistic: Floats, plates_on_axis: Ints) -> Floats:
    """An upper bound on the probability that background alone gives a larger TS, in one window.

    For many counts, a plate's TS_p is 0 half of the time and otherwise chi-square with 1 degree of
    freedom. An axis of p plates thus gives 0 with probability 2^-p, and otherwise has a density of
    at most p / 2 times that of the chi-square. Convolving these two weights over the axes gives the
    weight w_k of k axes with an excess, and

        P(TS > x) <= sum over k >= 1 of w_k P(chi-square with k degrees of freedom > x).

    It is an equality if each axis has one plate. The result is limited to 0.5, which is 0 sigma.
    """
    weights = np.ones(1)
    for plates in plates_on_axis:
        weights = np.convolve(weights, [0.5**plates, plates / 2])
    tail = sum(weights[dof] * special.chdtrc(dof, statistic) for dof in range(1, len(weights)))
    return np.asarray(np.clip(tail, 1e-300, 0.5))
