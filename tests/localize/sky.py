"""A small burst simulator that shares no code and no pulse shape with the product."""

from dataclasses import dataclass, replace

import numpy as np
from astropy import units
from astropy.coordinates import GCRS, SkyCoord
from astropy.time import Time
from scipy import stats
from scipy.spatial.transform import Rotation

from groundsim.core.lightcurve import LightCurve
from groundsim.core.observation import Observation, SpacecraftData
from groundsim.core.response import Response

EPOCH, C = "2024-03-01T12:00:00", 299_792.458
SIDES = np.array([[1.0, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]])
RA, DEC = 71.0, 33.0
TRUTH = SkyCoord(RA * units.deg, DEC * units.deg).cartesian.xyz.value
# The apparent direction, which aberration moves away from the true one.
SEEN = (
    SkyCoord(RA * units.deg, DEC * units.deg)
    .transform_to(GCRS(obstime=Time(EPOCH)))
    .cartesian.xyz.value
)


# The start, peak and end of each pulse, in s.
_PULSES = ((0, 0.02, 0.1), (0.1, 0.3, 0.6), (0.4, 0.41, 0.47))


def triangles(rng, count):
    """Photon times of three triangular pulses."""
    return np.choose(
        rng.integers(3, size=count), [rng.triangular(*each, count) for each in _PULSES]
    )


@dataclass
class Sky:
    seed: int = 0
    satellites: int = 8
    fluence: float = 1.0  # photons/cm2
    photons: object = triangles
    span_s: tuple = (-6, 8)
    bins_s: tuple = (0.003,)
    slope_per_s: float = 0.0
    speed_km_s: float = 3.7
    clock_errors_s: tuple = ()
    far_km: tuple = ()  # positions that replace the last satellites'

    def observe(self):
        rng = np.random.default_rng(self.seed)
        satellites = []
        for number in range(self.satellites):
            axes = Rotation.random(random_state=100 + number).as_matrix()
            position = -29_600 * axes[:, 2]
            velocity = self.speed_km_s * axes[:, 0]
            normals = SIDES @ axes.T
            if number >= self.satellites - len(self.far_km):
                position = np.array(self.far_km[self.satellites - 1 - number])
            bin_s = self.bins_s[number % len(self.bins_s)]
            lead_s = position @ SEEN / C
            edges = np.arange(*self.span_s, bin_s) + rng.uniform(0, bin_s) - round(lead_s)
            background = 14_400 * bin_s * (1 + self.slope_per_s * (edges[1:, None] - edges[0]))
            counts = rng.poisson(background, (len(edges) - 1, 4)).astype(float)
            clock_s = self.clock_errors_s[number] if number < len(self.clock_errors_s) else 0
            for plate, normal in enumerate(normals):
                count = rng.poisson(self.fluence * 3600 * max(normal @ SEEN, 0))
                emitted_s = self.photons(rng, count)
                recorded_s = (emitted_s - lead_s) / (1 + velocity @ SEEN / C) + clock_s
                counts[:, plate] += np.histogram(recorded_s, edges)[0]
            curve = LightCurve(edges[:-1], counts, stop_s=edges[1:])
            satellites.append(
                SpacecraftData(
                    f"S{number}",
                    curve,
                    position,
                    velocity_km_s=velocity,
                    response=Response.cosine(normals, 3600),
                )
            )
        return Observation(EPOCH, tuple(satellites))


def bound_deg(observation):
    """The Cramér-Rao bound for the default photons and fluence."""

    def shares(edges):
        below = sum(stats.triang.cdf(edges, (b - a) / (c - a), a, c - a) for a, b, c in _PULSES)
        return np.diff(below) / 3

    edges, fisher = np.arange(-0.1, 0.8, 0.003), np.zeros((3, 3))
    across = np.linalg.svd(SEEN[None])[2][1:]
    for spacecraft in observation.satellites:
        areas = 3600 * np.maximum(spacecraft.response.normal @ SEEN, 0)
        # The derivatives of the arrival time by two angles on the sky and by the common origin.
        gradient = np.append(across @ spacecraft.position_km / C, 1)
        slope = np.outer(shares(edges + 1e-5) - shares(edges), areas) / 1e-5
        mean = np.outer(shares(edges), areas) + 43.2  # The background is 14,400/s in 3 ms.
        fisher += (slope**2 / mean).sum() * np.outer(gradient, gradient)
    return np.degrees(np.sqrt(np.trace(np.linalg.inv(fisher)[:2, :2])))


def with_views(observation, change):
    """The observation with `change` applied to each satellite's data."""
    return replace(observation, satellites=tuple(change(each) for each in observation.satellites))


def without_normals(spacecraft):
    return replace(
        spacecraft, response=replace(spacecraft.response, normal=np.full((4, 3), np.nan))
    )
