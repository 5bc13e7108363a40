"""Confidence intervals, all at 95%."""

import numpy as np
from scipy import special

from flightsw.numeric import Floats

_TAIL = 0.025


def poisson_interval(count: int, exposure: float) -> list[float]:
    """Garwood's exact interval for a rate."""
    low = special.gammaincinv(count, _TAIL) if count else 0.0
    return [float(low / exposure), float(special.gammaincinv(count + 1, 1 - _TAIL) / exposure)]


def binomial_interval(successes: float, trials: float) -> list[float]:
    """Clopper and Pearson's exact interval for a share."""
    low = special.betaincinv(successes, trials - successes + 1, _TAIL) if successes > 0 else 0.0
    high = (
        special.betaincinv(successes + 1, trials - successes, 1 - _TAIL)
        if successes < trials
        else 1.0
    )
    return [float(low), float(high)]


def clustered_interval(shares: Floats, members: int) -> list[float]:
    """For the mean of shares that each come from one group, whose members are not independent."""
    mean = float(shares.mean()) if len(shares) else 0.0
    spread = float(shares.var(ddof=1)) if len(shares) > 1 else 0.0
    worth = (
        float(np.clip(mean * (1 - mean) / spread, 1, members)) if spread > 0 else 1.0
    )  # of a group, in trials
    return binomial_interval(mean * worth * len(shares), worth * len(shares))


def half_point(log_flux: Floats, shares: Floats) -> float | None:
    """The flux at which a logistic fit of the detected share passes one half; None if that is outside the data."""
    design = np.stack([np.ones_like(log_flux), log_flux - log_flux.mean()], axis=1)
    coefficients = np.zeros(2)
    for _ in range(12):
        fitted = special.expit(design @ coefficients)
        curvature = design.T * (fitted * (1 - fitted)) @ design + 1e-2 * np.eye(2)
        coefficients += np.linalg.solve(
            curvature, design.T @ (shares - fitted) - 1e-2 * coefficients
        )
    middle = log_flux.mean() - coefficients[0] / coefficients[1] if coefficients[1] > 0 else np.inf
    return float(np.exp(middle)) if log_flux.min() <= middle <= log_flux.max() else None


def half_point_interval(log_flux: Floats, shares: Floats) -> list[float | None]:
    """By resampling whole bursts."""
    rng = np.random.default_rng(0)
    draws = (rng.integers(len(shares), size=len(shares)) for _ in range(200))
    points = np.sort([half_point(log_flux[rows], shares[rows]) or np.inf for rows in draws])
    return [float(point) if np.isfinite(point) else None for point in points[[5, 194]]]
