"""Poisson-FOCuS (Ward et al. 2023): all window lengths at once, at a near constant cost a bin.

Theory of operation
-------------------
For a window with n counts over a background b, the log likelihood ratio of a rate mu times the
background is n ln(mu) - b (mu - 1). That is linear in n and b. So, on the curve of cumulative
excess against cumulative background, the best start for any mu > 1 is a vertex of the lower convex
hull. Only those starts are kept, on a stack. Each bin pushes one, and pops those that it has lifted
off the hull. From the oldest start to the newest, the slope (n - b) / b up to the present rises.

The ratio is positive for some mu >= mu_min only if

    (n - b) / b > (mu_min - 1) / ln(mu_min) - 1.

When even the newest start fails this, the stack is emptied. Each remaining start is scored by

    sigma^2 = 2 (n ln(n / b) - (n - b)) / (1 + b v) - trials_penalty,

where v is the background's relative variance. The search is exact for the plain likelihood ratio.
With v, the penalty or a longest window, the best start may lie off the hull and is then missed.
"""

import math

import numpy as np

from flightsw.numeric import Floats, Ints, kernel
from flightsw.trigger.interface import (
    LONGEST_WINDOW_S,
    SCORE_FLOOR,
    Setup,
    search_floor,
    trials_penalty,
)

# A power of two. On background the stack's depth is about the logarithm of the longest window.
_MOST_CANDIDATES = 64
_LEAST_MEAN = 1e-6  # a window with less background than this lies in a gap
# A point of the cumulative curve: the sums of n - b and of b, and the bins seen.
_EXCESS, _EXPECTED, _TIME = range(3)


class Focus:
    """The best window of the best plate, in sigma, or of the plate that ranks `plates`.

    Starts are dropped if their excess is too weak for a rate of `mu_min` times the background, or
    if they lie more than `longest_ms` ago. The usual `mu_min` of 1.1 would miss a long, faint burst
    at these count rates. With `trials_weight` 0 the score is the plain significance.
    """

    default_threshold = 6.0

    def __init__(
        self,
        setup: Setup,
        mu_min: float = 1.02,
        longest_ms: float = 4096.0,
        trials_weight: float = 1.0,
        plates: int = 1,
    ) -> None:
        if int(plates) != plates or plates < 1:
            raise ValueError("plates must be a whole number from 1")
        self._rank = min(int(plates), int(setup.axes.max()) + 1)
        if not 1 <= mu_min <= 100 or not 0 < longest_ms <= 1e3 * LONGEST_WINDOW_S:
            raise ValueError(
                f"need 1 <= mu_min <= 100 and 0 < longest_ms <= {1e3 * LONGEST_WINDOW_S:g}"
            )
        self._least_slope = (mu_min - 1) / math.log(mu_min) - 1 if mu_min > 1 else 0.0
        self._longest = setup.bins(longest_ms / 1e3)
        self._penalty = trials_penalty(np.arange(1, self._longest + 2) * setup.bin_s, trials_weight)
        self._floor = SCORE_FLOOR
        # Each plate's stack of starts, its present point, and the two ends of its stack.
        self._starts = np.zeros((len(setup.plates), _MOST_CANDIDATES, 3))
        self._totals = np.zeros((len(setup.plates), 3))
        self._ends = np.zeros((len(setup.plates), 2), np.int64)

    def score(self, counts: Floats, expected: Floats, uncertainty: Floats) -> tuple[Floats, Ints]:
        shape = (counts.shape[1] if self._rank > 1 else 1, len(counts))
        score = np.zeros(shape)
        length = np.zeros(shape, np.int32)
        _search(
            counts,
            expected,
            uncertainty,
            self._starts,
            self._totals,
            self._ends,
            self._least_slope,
            self._penalty,
            self._floor,
            score,
            length,
        )
        if self._rank == 1:
            return score[0], length[0]
        rows = np.flatnonzero(np.count_nonzero(length, axis=0) >= self._rank)
        plates = np.argsort(score[:, rows], axis=0)[-self._rank]
        ranked_score = np.zeros(len(counts))
        ranked_length = np.zeros(len(counts), np.int32)
        ranked_score[rows], ranked_length[rows] = score[plates, rows], length[plates, rows]
        return ranked_score, ranked_length

    def ignore_below(self, score: float) -> None:
        """Lower scores may be given as 0, which spares most of the logarithms."""
        self._floor = search_floor(score)


class PublishedFocus(Focus):
    """As Ward et al. (2023) give it: every window has the same threshold."""

    def __init__(
        self, setup: Setup, mu_min: float = 1.1, longest_ms: float = 4096.0, plates: int = 1
    ) -> None:
        super().__init__(setup, mu_min, longest_ms, trials_weight=0.0, plates=plates)


@kernel
def _search(
    counts: Floats,
    expected: Floats,
    uncertainty: Floats,
    all_starts: Floats,
    totals: Floats,
    ends: Ints,
    least_slope: float,
    penalty: Floats,
    floor: float,
    scores: Floats,
    lengths: Ints,
) -> None:
    """Fill `scores` and `lengths` from inputs that are [time, plate].

    They are [plate, time], or [1, time] for the best of all plates.
    `penalty[k]` is that of a window of k + 1 bins.
    """
    longest = len(penalty) - 1
    # The least statistic that can reach the floor. The penalty of a long window is negative.
    least_statistic = floor**2 + penalty.min()
    mask = np.uint64(_MOST_CANDIDATES - 1)  # unsigned, which spares numba's test for negatives
    for plate in range(counts.shape[1]):
        starts = all_starts[plate]  # a ring, from `oldest` up to `stop`
        score = scores[plate % len(scores)]
        length = lengths[plate % len(scores)]
        excess, mean, time = totals[plate]
        oldest, stop = ends[plate]
        for row in range(len(counts)):
            # Push the start of this bin. `top_*` are sums from the newest start to the present.
            top = np.uint64(stop) & mask
            starts[top, _EXCESS], starts[top, _EXPECTED], starts[top, _TIME] = excess, mean, time
            top_excess = np.float64(counts[row, plate]) - expected[row, plate]
            top_mean = np.float64(expected[row, plate])
            excess = excess + top_excess
            mean = mean + top_mean
            time = time + 1
            stop += 1

            # Pop it while its slope is no steeper than that of the start below.
            while stop - oldest > 1:
                below = np.uint64(stop - 2) & mask
                below_excess = excess - starts[below, _EXCESS]
                below_mean = mean - starts[below, _EXPECTED]
                if top_excess * below_mean > below_excess * top_mean:
                    break
                top_excess, top_mean = below_excess, below_mean
                stop -= 1
            if top_excess <= least_slope * top_mean:
                oldest = stop  # the steepest start is too weak, so all are
                continue
            expired = time - starts[np.uint64(oldest) & mask, _TIME] > longest
            if expired or stop - oldest == _MOST_CANDIDATES:
                oldest += 1

            for index in range(oldest, stop):
                at = np.uint64(index) & mask
                signal, background = excess - starts[at, _EXCESS], mean - starts[at, _EXPECTED]
                # The Gaussian statistic bounds the Poisson one from above and needs no logarithm.
                if (
                    signal * signal > least_statistic * background
                    and signal > 0
                    and background > _LEAST_MEAN
                    and expected[row, plate] > 0
                ):
                    window = int(time - starts[at, _TIME])
                    log_ratio = (background + signal) * math.log1p(signal / background) - signal
                    statistic = 2 * log_ratio / (1 + background * uncertainty[row, plate])
                    sigma = math.sqrt(max(statistic - penalty[min(window - 1, longest)], 0.0))
                    if sigma >= floor and sigma > score[row]:
                        score[row], length[row] = sigma, window
        totals[plate] = excess, mean, time
        ends[plate] = oldest, stop
