"""The first-order recursive filter. scipy.signal has it too, but takes half a second to import."""

import numpy as np

from flightsw.numeric import Floats, kernel


@kernel
def decaying_sum(values: Floats, kept: float) -> Floats:
    """y[n] = x[n] + kept y[n - 1], from rest."""
    result, level = np.empty(len(values)), 0.0
    for at in range(len(values)):
        level = result[at] = values[at] + kept * level
    return result
