"""Where a light curve stands above its background."""

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from flightsw.numeric import Flags, Floats

_MOST_DRIFT = 0.05


def mark_excess(counts: Floats, mean: Floats, sigma: float, drift_per_bin: float = 0.0) -> Flags:
    """The bins in or beside any window whose Poisson excess passes `sigma`.

    Narrow windows come first and their excess is taken out, or a bright spike would mark all that lies
    within the widest window. `drift_per_bin` is how fast the background may wander from `mean`.
    """
    rest, marked = counts.astype(float), np.zeros(len(counts), bool)
    for width in 2 ** np.arange(max(1, int(np.log2(len(counts))) - 1)):
        found, expected = (
            np.maximum(uniform_filter1d(each, width, mode="constant") * width, 0)
            for each in (rest, mean)
        )
        drift = min(drift_per_bin * width, _MOST_DRIFT)
        over = 2 * (np.sqrt(found + 0.25) - np.sqrt(expected + 0.25)) > sigma * np.sqrt(
            1 + expected * drift**2
        )
        if over.any():
            hit = maximum_filter1d(over, 2 * width + 1)
            marked |= hit
            rest[hit] = mean[hit]
    return marked
