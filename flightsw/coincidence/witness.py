"""One satellite's evidence for another's candidate.

The candidate's window is slid over all delays that the light time allows, and is tested against
all directions with the candidate's spectrum. If the best of these has the significance x, then

    p = 1 - (1 - Q(x))^N + R T

bounds the probability of so much by chance. Q is the Gaussian tail, and N the effective number of
tests. R is the rate of particle hits that are as significant, and T the time that was searched. The
evidence is -ln p, so that no one satellite can give more than a particle would.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from flightsw.bins import Bins
from flightsw.numeric import Floats
from flightsw.trigger.patterns import Patterns
from flightsw.trigger.spectral import fit, variance_factor

# Assumed: the hits of 5 sigma on a satellite that its veto suspects, and those that it misses. The
# rate above a significance falls in inverse proportion to it.
_SUSPECT_HITS_PER_S, _MISSED_HITS_PER_S, _HITS_AT_SIGMA = 600 / 86400, 100 / 86400, 5.0
_STEPS_A_WINDOW = 4
_TRIALS_AT_SIGMA = 2.5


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
        (sums := np.cumsum(np.insert(each, 0, 0, axis=0), axis=0, dtype=float))[ends]
        - sums[ends - window]
        for each in (bins.counts, bins.livetime_fraction(bin_ticks))
    )
    mean = exposure[:, :, None] * forecast[0]
    if not mean.any():
        return None
    excess, mean, factor = (
        each.reshape(len(ends), -1)
        for each in (counts - mean, mean, variance_factor(mean, forecast[1]))
    )
    weight = (mean > 0) / (mean * factor + 1e-30)
    columns = patterns.columns.T
    matched = (excess * weight) @ columns / np.sqrt(weight @ columns**2 + 1e-300)
    at, pattern = divmod(int(matched.argmax()), matched.shape[1])
    sigma = math.sqrt(fit(excess[at], mean[at], factor[at], patterns.columns[pattern]))
    # A window passes without the one before it with this probability, if both overlap by `shared`.
    shared = 1 - step / window
    fresh = math.erf(max(sigma, 2.0) * math.sqrt((1 - shared) / (1 + shared) / 2))
    trials = patterns.trials(_TRIALS_AT_SIGMA) * (1 + (len(ends) - 1) * fresh)
    return Match(sigma, -math.expm1(trials * special.log_ndtr(sigma)) if sigma else 1.0)


def evidence_of(match: Match, hits: float) -> float:
    """`hits` is R T."""
    return -math.log(min(match.noise_probability + hits, 1.0))
