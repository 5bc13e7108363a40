"""A likelihood over sky directions, on sliding windows."""

import math

import numpy as np
from scipy import special

from flightsw.numeric import Floats, Ints
from flightsw.trigger.interface import LONGEST_WINDOW_S, SCORE_FLOOR, Setup, trials_penalty
from flightsw.trigger.sliding import ALL_AXES, SlidingWindows

_STRIDES_PER_WINDOW = 6


class Coherent:
    """Tests all plates together against the sky direction that fits them best.

    Plates face along the body axes, so a direction is any mixture of one plate from each axis, and the
    maximum over directions is a sum over axes. Detectors of unknown orientation each count as an axis.

    The score is the Gaussian sigma of the same chance probability, whatever the number of plates. Short
    windows are tried more often and pay for it: with `trials_weight` 1 every timescale gets the same share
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
        if not 0 < shortest_ms <= longest_ms <= 1e3 * LONGEST_WINDOW_S:
            raise ValueError(f"need 0 < shortest_ms <= longest_ms <= {1e3 * LONGEST_WINDOW_S:g}")
        steps = round(2 * math.log2(longest_ms / shortest_ms)) + 1
        lengths = sorted(
            {setup.bins(ms / 1e3) for ms in np.geomspace(shortest_ms, longest_ms, steps)}
        )
        self._root_statistic = np.linspace(0.0, 30.0, 301)
        self._sigma = -special.ndtri(
            survival_function(self._root_statistic**2, np.bincount(setup.axes))
        )
        self._search = SlidingWindows(
            setup,
            lengths,
            strides=[max(1, round(length / _STRIDES_PER_WINDOW)) for length in lengths],
            scale=[1.0] * len(lengths),
            penalty=trials_penalty(np.array(lengths) * setup.bin_s, trials_weight).tolist(),
            rank=ALL_AXES,
            floor=float(np.interp(SCORE_FLOOR, self._sigma, self._root_statistic)) ** 2,
        )

    def score(self, counts: Floats, expected: Floats, uncertainty: Floats) -> tuple[Floats, Ints]:
        score, length = self._search.best(counts, expected, uncertainty)
        rows = np.flatnonzero(length)
        root = np.sqrt(score[rows])
        score[rows] = root + np.interp(
            root, self._root_statistic, self._sigma - self._root_statistic
        )
        return score, length


def survival_function(statistic: Floats, plates_on_axis: Ints) -> Floats:
    """Tail probability of the statistic on background alone.

    For each choice of one plate an axis it is a chi-square over those plates that fluctuate upwards.
    """
    lit = np.ones(1)
    for plates in plates_on_axis:
        lit = np.convolve(lit, [0.5**plates, plates / 2])
    chance = sum(
        weight * special.chdtrc(count, statistic) for count, weight in enumerate(lit) if count
    )
    return np.asarray(np.clip(chance, 1e-300, 0.5))
