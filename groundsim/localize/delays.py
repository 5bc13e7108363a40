"""Arrival times with their errors, and the annuli that pairs of them allow.

A burst from the unit direction n reaches a satellite at the position r at the time

    t = t0 - r . n / c,

where t0 is the unknown time at which it passes the Earth's centre. Positions and directions are
GCRS. Two satellites give an annulus, and three give two points that are mirror images in their
plane. Four can show that one of them is wrong, and five can show which.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from flightsw.numeric import Floats
from groundsim.core.observation import SpacecraftData
from groundsim.core.vectors import LIGHT_KM_S, unit


@dataclass(frozen=True)
class Arrivals:
    """When the burst reached each satellite, on its clock and from an origin that all share.

    Some errors are known only roughly: those from distorted curves, from unresolved pulses and from
    spectral lags. The first are given for several cases, each with its probability.
    """

    satellites: Sequence[SpacecraftData]
    position_km: Floats  # [satellite, 3], at the arrival
    time_s: Floats  # [satellite]
    covariance: Floats  # [satellite, satellite], s^2
    probability: Floats  # [case]
    rough_variance: Floats  # [case, satellite], s^2
    lag_s: Floats  # [cause, satellite], at one sigma of the factor that all satellites share
    removed_s: Floats | float = 0.0  # [satellite], the known lags that were taken off `time_s`

    @classmethod
    def independent(
        cls,
        satellites: Sequence[SpacecraftData],
        epoch_s: float,
        time_s: ArrayLike,
        sigma_s: ArrayLike,
        rough_sigma_s: float = 0.0,
    ) -> "Arrivals":
        """One case, with times [satellite] that count from `epoch_s`."""
        times_s = np.array(time_s, float)
        moments = zip(satellites, epoch_s + times_s, strict=True)
        return cls(
            satellites=satellites,
            position_km=np.array([each.position_at(moment_s) for each, moment_s in moments]),
            time_s=times_s,
            covariance=np.eye(len(times_s)) * np.square(sigma_s),
            probability=np.ones(1),
            rough_variance=np.full((1, len(times_s)), rough_sigma_s**2),
            lag_s=np.zeros((0, len(times_s))),
        )


@dataclass(frozen=True)
class Delay:
    """One satellite's arrival time as it is reported, with all of its errors."""

    name: str
    position_km: Floats
    mean_s: float
    sigma_s: float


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
