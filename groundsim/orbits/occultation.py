"""What the Earth and the Moon hide from a spacecraft. Vectors are GCRS, in km."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from flightsw.numeric import Flags, Floats
from groundsim.core.vectors import dot
from groundsim.orbits import earth

AIR_KM = 40.0  # The air below is opaque to a grazing gamma ray (Cumani et al. 2019).
MOON_RADIUS_KM = 1737.4


class Disc(NamedTuple):
    """A body on a spacecraft's sky. From inside it, the radius is 0."""

    body: str
    centre: Floats  # [..., 3], a unit vector
    radius_rad: Floats  # [...]
    limb_km: Floats  # [...], the distance to its limb

    def hides(self, direction: Floats) -> Flags:
        return np.asarray(dot(self.centre, direction) > np.cos(self.radius_rad))

    @property
    def solid_angle_sr(self) -> Floats:
        return np.asarray(4 * np.pi * np.sin(self.radius_rad / 2) ** 2)


def discs(position_km: Floats, gst_s: ArrayLike) -> tuple[Disc, Disc]:
    """The Earth with its air, and the Moon."""
    return (
        _disc("the Earth", -position_km, earth.RADIUS_KM, AIR_KM),
        _disc("the Moon", earth.moon(gst_s)[0] - position_km, MOON_RADIUS_KM, 0.0),
    )


def occulted(position_km: Floats, gst_s: ArrayLike, direction: Floats) -> Flags:
    """Whether either body hides a direction."""
    one, other = discs(position_km, gst_s)
    return one.hides(direction) | other.hides(direction)


def _disc(body: str, offset_km: Floats, radius_km: float, air_km: float) -> Disc:
    distance_km = np.linalg.norm(offset_km, axis=-1) + 1e-9
    radius_rad = np.arcsin(np.minimum((radius_km + air_km) / distance_km, 1))
    radius_rad *= distance_km > radius_km
    centre = offset_km / distance_km[..., None]
    return Disc(body, centre, radius_rad, distance_km * np.cos(radius_rad))
