"""Confidence intervals, all at 95%."""

import numpy as np
from scipy import special

from flightsw.numeric import Floats

_TAIL = 0.025  # the probability on each side of a central 95% interval


def poisson_interval(count: int, exposure: float) -> list[float]:
    """The exact interval of Garwood (1936) for a rate, in counts per unit of `exposure`.

    For n counts, the limits on the mean are the 2.5% quantile of Gamma(n) and the 97.5% quantile
    of Gamma(n + 1). With no counts the lower limit is 0.
    """
    low = special.gammaincinv(count, _TAIL) if count else 0.0
    return [float(low / exposure), float(special.gammaincinv(count + 1, 1 - _TAIL) / exposure)]


def binomial_interval(successes: float, trials: float) -> list[float]:
    """The exact interval of Clopper and Pearson (1934) for a share.

    For k successes in n trials, the limits are the 2.5% quantile of Beta(k, n - k + 1) and the
    97.5% quantile of Beta(k + 1, n - k). Neither k nor n need be whole.
    """
    low = special.betaincinv(successes, trials - successes + 1, _TAIL) if successes > 0 else 0.0
    high = (
        special.betaincinv(successes + 1, trials - successes, 1 - _TAIL)
        if successes < trials
        else 1.0
    )
    return [float(low), float(high)]


def clustered_interval(shares: Floats, members: int) -> list[float]:
    """An approximate interval for the mean of `shares`, [group], whose trials are correlated.

    Each share comes from a group of `members` trials, such as the satellites that see one burst.
    Shares of m independent trials would have the variance p (1 - p) / m, so a group's effective
    sample size is m = p (1 - p) / s^2, from the mean p and the variance s^2 of the shares. It is
    kept between 1 and `members`, and is 1 if the shares do not vary. The interval is the binomial
    one for m trials from each group.
    """
    mean = float(shares.mean()) if len(shares) else 0.0
    spread = float(shares.var(ddof=1)) if len(shares) > 1 else 0.0
    effective = float(np.clip(mean * (1 - mean) / spread, 1, members)) if spread > 0 else 1.0
    return binomial_interval(mean * effective * len(shares), effective * len(shares))


def half_point(log_flux: Floats, shares: Floats) -> float | None:
    """The flux at which half the bursts are detected, or None if that is outside the data."""
    middle = logistic_fit(log_flux, shares)[0]
    return float(np.exp(middle)) if log_flux.min() <= middle <= log_flux.max() else None


def logistic_fit(log_flux: Floats, shares: Floats) -> tuple[float, float]:
    """The x at which the efficiency is one half, and the slope b.

    Both arrays are [burst]: the natural logarithm x of its flux, and the share that detected it.
    The model is p = 1 / (1 + exp(-a - b (x - mean x))), which is one half at x = mean x - a / b.
    Twelve steps of Newton's method maximise the binomial log likelihood less 0.01 (a^2 + b^2) / 2.
    That weak penalty, a prior with a sigma of 10, keeps b finite where one flux separates all the
    detected bursts from all the missed ones.
    """
    design = np.stack([np.ones_like(log_flux), log_flux - log_flux.mean()], axis=1)
    coefficients = np.zeros(2)
    for _ in range(12):
        fitted = special.expit(design @ coefficients)
        curvature = design.T * (fitted * (1 - fitted)) @ design + 1e-2 * np.eye(2)
        coefficients += np.linalg.solve(
            curvature, design.T @ (shares - fitted) - 1e-2 * coefficients
        )
    middle = log_flux.mean() - coefficients[0] / coefficients[1] if coefficients[1] > 0 else np.inf
    return float(middle), float(coefficients[1])


def half_point_interval(log_flux: Floats, shares: Floats) -> list[float | None]:
    """The percentile bootstrap interval of `half_point`, from resampling whole bursts.

    Five of the 200 resamples, or 2.5%, lie beyond each limit. A resample with no half point
    counts as infinite, and a limit that falls on one is None.
    """
    rng = np.random.default_rng(0)
    draws = (rng.integers(len(shares), size=len(shares)) for _ in range(200))
    points = np.sort([half_point(log_flux[rows], shares[rows]) or np.inf for rows in draws])
    return [float(point) if np.isfinite(point) else None for point in points[[5, 194]]]
