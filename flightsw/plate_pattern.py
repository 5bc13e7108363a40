"""Whether two excesses come from one source, as far as a satellite's own plates can tell."""

import numpy as np

from flightsw.bins import RingBuffer
from flightsw.numeric import Floats

Span = tuple[int, int]  # the first bin and the stop

# The pulses of one burst differ in spectrum, which turns their pattern by up to about this angle.
_SAME_SOURCE_RAD = 0.2
_NOISE_CHI2 = 14.0  # Noise passes this once in 300 on four plates.


def same_source(ring: RingBuffer, bin_ticks: int, quiet: Span, one: Span, other: Span) -> bool:
    """Whether the plates' excesses over the `quiet` bins have the same ratios in two spans.

    With the excess rates x and y in units of their noise, y = a x leaves the chi-square
    (|x|^2 |y|^2 - (x . y)^2) / (|x|^2 + |y|^2), to first order in the angle between them.
    """
    sums = [_counts_and_exposure(ring, bin_ticks, each) for each in (quiet, one, other)]
    used = np.all([exposure > 0 for _, exposure in sums], axis=0)
    if used.sum() < 2:
        return False
    background, *rates = (counts[used] / exposure[used] for counts, exposure in sums)
    x, y = (
        (rate - background) * np.sqrt(exposure[used].mean() / (background.mean() + 1e-9))
        for rate, (_, exposure) in zip(rates, sums[1:], strict=True)
    )
    weaker = (x @ x) * (y @ y) / (x @ x + y @ y + 1e-9)
    chi2 = weaker - (x @ y) ** 2 / (x @ x + y @ y + 1e-9)
    return bool(chi2 < _NOISE_CHI2 + _SAME_SOURCE_RAD**2 * weaker)


def _counts_and_exposure(ring: RingBuffer, bin_ticks: int, span: Span) -> tuple[Floats, Floats]:
    """Both are [plate], and the exposure is in bins."""
    bins = ring.read(*span)
    return bins.counts.sum(axis=(0, 2)), bins.livetime_fraction(bin_ticks).sum(axis=0)
