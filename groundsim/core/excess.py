"""Where a light curve stands above its background.

Running windows of 1, 2, 4 and more bins are tested, up to a quarter of the curve. A window with n
counts, where the background predicts m, has the significance

    S = 2 (sqrt(n + 1/4) - sqrt(m + 1/4)) / sqrt(1 + m d^2).

The square root stabilises the Poisson variance, so that S is close to a standard normal variable
also at few counts. The denominator allows for a fractional error d of the background, which raises
the variance of n - m from m to m + (m d)^2.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from flightsw.numeric import Flags, Floats

# The limit of d. Without one, no excess could be significant in the widest windows.
_MOST_DRIFT = 0.05


def mark_excess(counts: Floats, mean: Floats, sigma: float, drift_per_bin: float = 0.0) -> Flags:
    """Flag the bins in or beside any window whose significance passes `sigma`.

    `counts`, the background `mean` and the result are [bin]. `drift_per_bin` is the fraction by
    which the true background may move away from `mean` in one bin.
    """
    remaining = counts.astype(float)
    marked = np.zeros(len(counts), bool)
    for octave in range(max(1, int(np.log2(len(counts))) - 1)):
        width = 1 << octave
        observed = _running_sum(remaining, width)
        expected = _running_sum(mean, width)
        drift = min(drift_per_bin * width, _MOST_DRIFT)
        excess = 2 * (np.sqrt(observed + 0.25) - np.sqrt(expected + 0.25))
        significant = excess > sigma * np.sqrt(1 + expected * drift**2)
        if significant.any():
            nearby = maximum_filter1d(significant, 2 * width + 1)
            marked |= nearby
            # The excess is taken out, or a bright spike would fill every wider window as well.
            remaining[nearby] = mean[nearby]
    return marked


def _running_sum(values: Floats, width: int) -> Floats:
    """The sum over `width` bins round each bin. The filter's rounding must not make it negative."""
    return np.asarray(np.maximum(uniform_filter1d(values, width, mode="constant") * width, 0))
