"""Poisson-FOCuS (Ward et al. 2023): every window length at once, at a constant cost for each bin."""

import math

import numpy as np

from flightsw.numeric import Floats, Ints, kernel
from flightsw.trigger.interface import LONGEST_WINDOW_S, SCORE_FLOOR, Setup, trials_penalty

_MOST_CANDIDATES = 64  # a power of two; background needs about the logarithm of the longest window
_EXCESS, _EXPECTED, _TIME = range(3)


class Focus:
    """The best window of the best plate, in sigma.

    Only a start that lies on the convex hull of the cumulative counts can ever be the best, so only those
    are kept. Starts are dropped whose excess is too weak for a rate of `mu_min` times the background, and
    those more than `longest_ms` ago. The usual `mu_min` of 1.1 would miss a long, faint burst at our rates.
    With `trials_weight` 0 the score is the plain significance.
    """

    default_threshold = 6.0

    def __init__(
        self,
        setup: Setup,
        mu_min: float = 1.02,
        longest_ms: float = 4096.0,
        trials_weight: float = 1.0,
    ) -> None:
        if not 1 <= mu_min <= 100 or not 0 < longest_ms <= 1e3 * LONGEST_WINDOW_S:
            raise ValueError(
                f"need 1 <= mu_min <= 100 and 0 < longest_ms <= {1e3 * LONGEST_WINDOW_S:g}"
            )
        self._least_slope = (mu_min - 1) / math.log(mu_min) - 1 if mu_min > 1 else 0.0
        self._longest = setup.bins(longest_ms / 1e3)
        self._penalty = trials_penalty(np.arange(1, self._longest + 2) * setup.bin_s, trials_weight)
        self._starts = np.zeros((len(setup.plates), _MOST_CANDIDATES, 3))
        self._totals = np.zeros((len(setup.plates), 3))
        self._ends = np.zeros((len(setup.plates), 2), np.int64)

    def score(self, counts: Floats, expected: Floats, uncertainty: Floats) -> tuple[Floats, Ints]:
        score, length = np.zeros(len(counts)), np.zeros(len(counts), np.int32)
        _search(
            counts,
            expected,
            uncertainty,
            self._starts,
            self._totals,
            self._ends,
            self._least_slope,
            self._penalty,
            score,
            length,
        )
        return score, length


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
    score: Floats,
    length: Ints,
) -> None:
    longest = len(penalty) - 1
    mask = np.uint64(_MOST_CANDIDATES - 1)
    for plate in range(counts.shape[1]):
        starts = all_starts[plate]  # a ring, from `oldest` up to `stop`
        excess, mean, time = totals[plate]
        oldest, stop = ends[plate]
        for row in range(len(counts)):
            top = np.uint64(stop) & mask
            starts[top, _EXCESS], starts[top, _EXPECTED], starts[top, _TIME] = excess, mean, time
            top_excess, top_mean = (
                np.float64(counts[row, plate]) - expected[row, plate],
                np.float64(expected[row, plate]),
            )
            excess, mean, time = excess + top_excess, mean + top_mean, time + 1
            stop += 1
            while stop - oldest > 1:
                below = np.uint64(stop - 2) & mask
                below_excess, below_mean = (
                    excess - starts[below, _EXCESS],
                    mean - starts[below, _EXPECTED],
                )
                if top_excess * below_mean > below_excess * top_mean:
                    break
                top_excess, top_mean = below_excess, below_mean
                stop -= 1
            if (
                top_excess <= least_slope * top_mean
            ):  # the slopes rise up the stack, so all are too weak
                oldest = stop
                continue
            if (
                time - starts[np.uint64(oldest) & mask, _TIME] > longest
                or stop - oldest == _MOST_CANDIDATES
            ):
                oldest += 1
            for index in range(oldest, stop):
                at = np.uint64(index) & mask
                over, under = excess - starts[at, _EXCESS], mean - starts[at, _EXPECTED]
                # The Gaussian statistic bounds the Poisson one from above and needs no logarithm.
                if (
                    over * over > SCORE_FLOOR**2 * under
                    and over > 0
                    and under > 1e-6
                    and expected[row, plate] > 0
                ):
                    ratio = 2 * ((under + over) * math.log1p(over / under) - over)
                    window = int(time - starts[at, _TIME])
                    sigma = math.sqrt(
                        max(
                            ratio / (1 + under * uncertainty[row, plate])
                            - penalty[min(window - 1, longest)],
                            0.0,
                        )
                    )
                    if sigma >= SCORE_FLOOR and sigma > score[row]:
                        score[row], length[row] = sigma, window
        totals[plate] = excess, mean, time
        ends[plate] = oldest, stop
