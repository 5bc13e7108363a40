"""How bright bursts are."""

import numpy as np

FLUX_BINS = ((1.5, 2.0), (2.0, 3.0), (3.0, 6.0), (6.0, 100.0))  # the paper's, in ph/cm2/s
FLUX_RANGE = (0.65, 1300.0)


def flux_at(share: float, faintest: float, brightest: float) -> float:
    """The peak flux below which that share of the bursts lies.

    The counts are Euclidean, N(> flux) ~ flux^(-3/2), between the two limits.
    """
    return float((faintest**-1.5 + share * (brightest**-1.5 - faintest**-1.5)) ** (-2 / 3))


def draw_flux(rng: np.random.Generator, faintest: float, brightest: float) -> float:
    return flux_at(rng.uniform(), faintest, brightest)
