"""Arrival times, the plane wave that fits them, and the annuli that pairs of them allow.

A burst from the unit direction n reaches a satellite at the position r at the time

    t = t0 - r . n / c,

where t0 is the unknown time at which it passes the Earth's centre. Positions and directions are
GCRS. With two angles and t0, a fit to k satellites has k - 3 degrees of freedom. Two satellites
give an annulus, and three give two points that are mirror images in their plane. Four can show
that one of them is wrong, and five can show which.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import chdtrc

from flightsw.numeric import Floats
from groundsim.core.vectors import LIGHT_KM_S, unit
from groundsim.localize.findings import ArrivalScatter, Finding, StrayArrival

# A satellite is an outlier if chi-square falls by this without it. For a good one that is 4.1
# sigma, or a probability of 4e-5.
_OUTLIER_CHI2 = 17.0
# General scatter raises that threshold by at most this factor, so that two bad clocks cannot
# always hide each other.
_MOST_SCATTER_FACTOR = 4.0
# Errors are widened below this p-value. It is small, so that good fits keep their calibration.
_MISFIT_P_VALUE = 1e-4


@dataclass(frozen=True)
class Delay:
    """The likelihood of one satellite's arrival time, from an unknown origin that all share.

    `mean_s` and `sigma_s` are its moments. If it is not Gaussian, `density` tabulates it, without
    normalisation, in steps of `step_s` from `first_s`. `position_km` is that at the arrival.
    """

    name: str
    position_km: Floats
    mean_s: float
    sigma_s: float
    density: Floats | None = None
    first_s: float = 0.0
    step_s: float = 0.0

    @classmethod
    def tabulated(
        cls, name: str, position_km: Floats, lags_s: Floats, log_likelihood: Floats
    ) -> "Delay":
        """From a log likelihood at the equally spaced `lags_s`."""
        density = np.exp(log_likelihood - log_likelihood.max())
        step_s = float(lags_s[1] - lags_s[0])
        mean_s = float(np.average(lags_s, weights=density))
        variance = np.average((lags_s - mean_s) ** 2, weights=density)
        # A tenth of a step keeps sigma above 0 when one entry holds all of the likelihood.
        sigma_s = math.sqrt(variance + step_s**2 / 100)
        return cls(name, position_km, mean_s, sigma_s, density, float(lags_s[0]), step_s)

    @property
    def finest_s(self) -> float:
        """The width of a single peak, which is less than `sigma_s` if there are several.

        It is 1 / sqrt(I), with the Fisher information I = 4 integral((d sqrt(p) / dt)^2) of the
        normalised density p. For a Gaussian that is its sigma.
        """
        if self.density is None:
            return self.sigma_s
        information = max((np.diff(np.sqrt(self.density)) ** 2).sum() * 4, 1e-300)
        return min(self.sigma_s, self.step_s * math.sqrt(self.density.sum() / information))

    def shifted(self, by_s: float) -> "Delay":
        return replace(self, mean_s=self.mean_s + by_s, first_s=self.first_s + by_s)

    def gaussian(self, further_sigma_s: float) -> "Delay":
        """The Gaussian with the same moments, and a further error."""
        return Delay(
            self.name, self.position_km, self.mean_s, math.hypot(self.sigma_s, further_sigma_s)
        )

    def blurred(self, sigma_s: float) -> "Delay":
        """The likelihood convolved with a further Gaussian error."""
        wider = replace(self, sigma_s=math.hypot(self.sigma_s, sigma_s))
        if self.density is None or sigma_s < 0.2 * self.step_s:
            return wider  # The table cannot show so small a blur.
        if sigma_s > 1.5 * self.sigma_s:
            return replace(wider, density=None)  # So large a blur leaves nearly a Gaussian.
        sigma_steps = sigma_s / self.step_s
        margin = int(6 * sigma_steps) + 1
        padded = np.pad(self.density, margin)
        density = gaussian_filter1d(padded, sigma_steps, mode="constant", truncate=6)
        return replace(wider, density=density, first_s=self.first_s - margin * self.step_s)


@dataclass(frozen=True)
class Wavefront:
    """The plane wave that fits the delays best."""

    direction: Floats  # n, towards the burst
    origin_s: float  # t0
    chi2: float

    def arrival_s(self, position_km: Floats) -> float:
        return self.origin_s - float(position_km @ self.direction) / LIGHT_KM_S


def weighted_baselines(delays: list[Delay]) -> tuple[Floats, Floats]:
    """The weights 1 / sigma^2 [satellite], and r / c from their centre [satellite, 3], in s."""
    weight = np.array([each.sigma_s**-2 for each in delays])
    position_s = np.array([each.position_km for each in delays]) / LIGHT_KM_S
    return weight, position_s - np.average(position_s, axis=0, weights=weight)


def fit_wavefront(delays: list[Delay]) -> Wavefront:
    """The global least-squares fit to the delays' means. Of equally good directions it gives one.

    With the times t and the baselines l = r / c both taken from their weighted means, t0 drops
    out and chi2 = sum(w (t + l . n)^2). A Lagrange multiplier for |n| = 1 gives

        (M + lambda) n = g,    M = sum(w l l^T),    g = -sum(w t l).

    At the global minimum, M + lambda has no negative eigenvalue.
    """
    weight, baseline_s = weighted_baselines(delays)
    arrival_s = np.array([each.mean_s for each in delays])
    centred_s = arrival_s - np.average(arrival_s, weights=weight)
    eigenvalues, axes = np.linalg.eigh(baseline_s.T * weight @ baseline_s)
    right = -axes.T @ (baseline_s.T @ (weight * centred_s))
    direction = unit(axes @ _unit_solution(right, eigenvalues - eigenvalues[0]))
    lead_s = np.array([each.position_km for each in delays]) @ direction / LIGHT_KM_S
    origin_s = float(np.average(arrival_s + lead_s, weights=weight))
    chi2 = float(weight @ (centred_s + baseline_s @ direction) ** 2)
    return Wavefront(direction, origin_s, chi2)


def _unit_solution(right: Floats, gaps: Floats) -> Floats:
    """The vector right / (gaps + x), for the x >= 0 at which it has a length of 1.

    This is n along the eigenvectors of M, and `gaps` are the eigenvalues less the smallest. The
    length falls as x grows, and is at most 1 at x = |right|, so x is bisected in its logarithm.
    """
    high = float(np.linalg.norm(right)) + 1e-100
    low = high * 1e-18
    pairs = list(zip(right.tolist(), gaps.tolist(), strict=True))
    for _ in range(48):
        middle = math.sqrt(low * high)
        if sum((value / (gap + middle)) ** 2 for value, gap in pairs) > 1:
            low = middle
        else:
            high = middle
    solution = right / (gaps + high)
    # If the satellites lie in a plane, the component across it is 0 / 0. So it is always taken
    # from the unit length, which then picks one of the two mirror images.
    across = math.sqrt(max(0.0, 1 - solution[1] ** 2 - solution[2] ** 2))
    solution[0] = math.copysign(across, solution[0])
    return solution


def reconcile(delays: list[Delay]) -> tuple[list[Delay], Wavefront, list[Finding]]:
    """The delays that agree on a direction, their wavefront, and any doubts.

    Satellites that contradict the rest are left out one by one, up to about a third of them. If
    the fit is still bad, all variances are multiplied by 1 + chi2 / dof.
    """
    kept = list(delays)
    wavefront = fit_wavefront(delays)
    dropped: list[Delay] = []
    while len(kept) >= 5 and wavefront.chi2 > _OUTLIER_CHI2 and len(dropped) < len(delays) / 3:
        without_each = [fit_wavefront(kept[:at] + kept[at + 1 :]) for at in range(len(kept))]
        worst = int(np.argmin([each.chi2 for each in without_each]))
        without_worst = without_each[worst]
        # Where the rest has a reduced chi-square above 2, an outlier must stand out from that too.
        rest_dof = len(kept) - 4
        scatter = 1.0
        if rest_dof > 1:
            scatter = max(1.0, min(_MOST_SCATTER_FACTOR, without_worst.chi2 / rest_dof / 2))
        if wavefront.chi2 - without_worst.chi2 < _OUTLIER_CHI2 * scatter:
            break
        dropped.append(kept.pop(worst))
        wavefront = without_worst
    findings: list[Finding] = [
        StrayArrival(each.name, each.mean_s - wavefront.arrival_s(each.position_km), each.sigma_s)
        for each in dropped
    ]
    # Even two or three satellites can misfit, by delays that exceed the light time.
    dof = max(1, len(kept) - 3)
    if chdtrc(dof, wavefront.chi2) < _MISFIT_P_VALUE:
        names = tuple(sorted(each.name for each in kept))
        findings.append(ArrivalScatter(names, wavefront.chi2, dof))
        kept = [each.blurred(each.sigma_s * math.sqrt(wavefront.chi2 / dof)) for each in kept]
        wavefront = fit_wavefront(kept)
    return kept, wavefront, findings


@dataclass(frozen=True)
class Annulus:
    """The ring that one pair of satellites allows, in GCRS."""

    axis: Floats  # the unit vector from the second satellite to the first
    radius_deg: float
    sigma_deg: float


def annuli(delays: list[Delay]) -> list[Annulus]:
    """Every pair's ring, the narrowest first, from cos(radius) = c (t2 - t1) / |r1 - r2|."""
    rings = []
    for number, one in enumerate(delays):
        for other in delays[:number]:
            baseline_km = one.position_km - other.position_km
            light_time_s = float(np.linalg.norm(baseline_km)) / LIGHT_KM_S
            if light_time_s > 0:
                sigma_s = math.hypot(one.sigma_s, other.sigma_s)
                lags_s = other.mean_s - one.mean_s + sigma_s * np.array([-1, 0, 1])
                outer, radius, inner = np.degrees(np.arccos(np.clip(lags_s / light_time_s, -1, 1)))
                rings.append(Annulus(unit(baseline_km), radius, (outer - inner) / 2))
    # A lag far beyond the light time gives a ring of no width, which goes last.
    return sorted(rings, key=lambda ring: ring.sigma_deg or np.inf)
