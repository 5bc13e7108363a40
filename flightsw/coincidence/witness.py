"""One satellite's evidence for another's candidate.

The candidate's window is slid over all delays that the light time allows, and is tested against
all directions with the candidate's spectrum. If the best of these has the significance x, then

    p = 1 - (1 - Q(x))^N + R T

bounds the probability of so much by chance. Q is the Gaussian tail, and N the effective number of
tests. R is the rate of particle hits that are as significant, and T the time that was searched. The
evidence is -ln p, so that no one satellite can give more than a particle would.
"""

import heapq
import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from flightsw.bins import Bins, RingBuffer
from flightsw.clock import TICKS_PER_S, ticks
from flightsw.modes import ModeController
from flightsw.numeric import Floats, Ints, kernel
from flightsw.trigger.history import History
from flightsw.trigger.interface import Setup
from flightsw.trigger.patterns import Patterns
from flightsw.trigger.spectral import fit, variance_factor

# Assumed: the hits of 5 sigma on a satellite that its veto suspects, and those that it misses. The
# rate above a significance falls in inverse proportion to it.
_SUSPECT_HITS_PER_S, _MISSED_HITS_PER_S, _HITS_AT_SIGMA = 600 / 86400, 100 / 86400, 5.0
LIFE = ticks(60)  # of a question; a witness remembers its background for as long
_HIT_BEFORE = ticks(0.5)  # A suspect crossing makes the bins suspect for this long.
_VETO_WAIT = ticks(0.03)  # so that the veto has ruled on the last bins of an answer
_MOST_QUESTIONS = 500
_STEPS_A_WINDOW = 4
# Similar patterns count as more tests the higher the significance is. They are counted at these.
_TRIALS_AT_SIGMAS = (1.0, 2.0, 3.0, 4.0, 5.0, 6.0)


class Question(NamedTuple):
    """Another satellite's candidate. It may show in our bins `first:stop`."""

    stop: int
    first: int
    window_bins: int
    spectrum: int
    origin: int
    fired_tick: int


class Match(NamedTuple):
    sigma: float
    noise_probability: float


def hit_rate_per_s(sigma: float, suspect: bool) -> float:
    usual = _SUSPECT_HITS_PER_S if suspect else _MISSED_HITS_PER_S
    return usual * _HITS_AT_SIGMA / max(sigma, _HITS_AT_SIGMA)


def best_match(
    bins: Bins, bin_ticks: int, forecast: Floats, patterns: Patterns, window: int
) -> Match | None:
    """None if the bins or their background are missing. `forecast` is that of `History`."""
    if len(bins) < window:
        return None
    step = max(1, window // _STEPS_A_WINDOW)
    ends = np.arange(len(bins), window - 1, -step)
    counts, exposure = (
        _window_sums(each.reshape(len(bins), -1).astype(float), ends, window)
        for each in (bins.counts, bins.livetime_fraction(bin_ticks))
    )
    mean = exposure[:, :, None] * forecast[0]
    if not mean.any():
        return None
    excess, mean, factor = (
        each.reshape(len(ends), -1)
        for each in (counts.reshape(mean.shape) - mean, mean, variance_factor(mean, forecast[1]))
    )
    weight = (mean > 0) / (mean * factor + 1e-30)
    columns = patterns.columns.T
    matched = (excess * weight) @ columns / np.sqrt(weight @ columns**2 + 1e-300)
    at, pattern = divmod(int(matched.argmax()), matched.shape[1])
    sigma = math.sqrt(fit(excess[at], mean[at], factor[at], patterns.columns[pattern]))
    # A window passes without the one before it with this probability, if both overlap by `shared`.
    shared = 1 - step / window
    fresh = math.erf(max(sigma, 2.0) * math.sqrt((1 - shared) / (1 + shared) / 2))
    directions = np.interp(sigma, _TRIALS_AT_SIGMAS, list(map(patterns.trials, _TRIALS_AT_SIGMAS)))
    trials = directions * (1 + (len(ends) - 1) * fresh)
    return Match(sigma, -math.expm1(trials * special.log_ndtr(sigma)) if sigma else 1.0)


@kernel
def _window_sums(values: Floats, ends: Ints, window: int) -> Floats:
    """The sums [end, column] of the rows before each end. `values` are overwritten."""
    for row in range(1, len(values)):
        for column in range(values.shape[1]):
            values[row, column] += values[row - 1, column]
    sums = np.empty((len(ends), values.shape[1]))
    for at in range(len(ends)):
        for column in range(values.shape[1]):
            before = values[ends[at] - window - 1, column] if ends[at] > window else 0.0
            sums[at, column] = values[ends[at] - 1, column] - before
    return sums


class Witness:
    """Keeps the others' questions until their bins are in, and then answers them.

    `hit_rate_per_s` gives R for a significance, whether the veto suspects it, and the tick.
    """

    def __init__(
        self,
        setup: Setup,
        reach_ticks: int,
        ring: RingBuffer,
        history: History,
        modes: ModeController | None,
        hit_rate_per_s: Callable[[float, bool, int], float],
    ) -> None:
        if setup.patterns is None:
            raise ValueError("coincidence needs the detector's patterns")
        self._patterns = setup.patterns
        self._bin_ticks = ticks(setup.bin_s)
        self._ring = ring
        self._history = history
        self._modes = modes
        self._hit_rate_per_s = hit_rate_per_s
        self._reach_ticks = reach_ticks
        self._questions: list[Question] = []  # a heap, by the last bin that each needs
        self.suspected: deque[int] = deque(maxlen=_MOST_QUESTIONS)  # when such crossings fired

    @property
    def due(self) -> int | None:
        return self._questions[0].stop * self._bin_ticks + _VETO_WAIT if self._questions else None

    def receive(
        self, origin: int, fired_tick: int, window_ticks: int, reach_ticks: int, spectrum: int
    ) -> None:
        reach = reach_ticks + self._reach_ticks
        window = max(1, window_ticks // self._bin_ticks)
        first = (fired_tick - reach) // self._bin_ticks - window
        stop = -(-(fired_tick + reach) // self._bin_ticks)
        if len(self._questions) < _MOST_QUESTIONS:
            question = Question(stop, first, window, spectrum, origin, fired_tick)
            heapq.heappush(self._questions, question)

    def answers(self, now: int, first_bin: int) -> Iterator[tuple[Question, float | None]]:
        """Those that are due. The evidence is None if we were blind, or no longer remember.

        `first_bin` is the first that the history saw.
        """
        while (due := self.due) is not None and due <= now:
            question = heapq.heappop(self._questions)
            yield question, self._evidence(question, now, first_bin)

    def _evidence(self, question: Question, now: int, first_bin: int) -> float | None:
        middle = (question.first + question.stop) // 2
        forecast = self._history.forecast(middle - first_bin)
        if forecast is None or now - middle * self._bin_ticks > LIFE:
            return None
        if self._modes and not self._modes.has_useful_data(middle):
            return None
        bins = self._ring.read(question.first, question.stop)
        patterns = self._patterns.of_spectrum(question.spectrum)
        match = best_match(bins, self._bin_ticks, forecast, patterns, question.window_bins)
        if match is None:
            return None
        first, stop = question.first * self._bin_ticks, question.stop * self._bin_ticks
        suspect = any(first - _HIT_BEFORE <= each <= stop for each in self.suspected)
        hits = self._hit_rate_per_s(match.sigma, suspect, now) * (stop - first) / TICKS_PER_S
        return -math.log(min(match.noise_probability + hits, 1.0))
