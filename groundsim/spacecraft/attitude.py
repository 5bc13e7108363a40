"""Attitudes. Each gives a spacecraft's body axes from the time, its position and its velocity.

Yaw steering has +Z to the Earth, Y across the Sun, +X on the sunlit side.

This is the IGS convention; Galileo's own metadata turn X and Y by 180 degrees. Let S_x and S_y be
the parts of the unit vector to the Sun along the track and across it, against the orbit's normal.
The nominal law points +X along (S_x, S_y). At noon and midnight S_x passes zero, and the yaw rate
peaks at about n / |S_y|, where n is the orbital rate. To keep the rate limit, |S_y| must then be
at least sin(b) = n / MAX_YAW_RATE_RAD_S, and b is 2 degrees for Galileo. So wherever
|S_y| < sin(b) and |S_x| < sin(w), for the turn's half-width w, S_y is replaced by

    S_y + (+-sin(b) - S_y) (1 + cos(pi S_x / sin(w))) / 2.

The tests compare the result with Orekit's tables for Galileo.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from flightsw.numeric import Floats
from groundsim.core.vectors import dot, from_radec, tangents, unit
from groundsim.orbits import earth

MAX_YAW_RATE_RAD_S = math.radians(0.203)  # Galileo's limit
_TURN_WIDTH = 7.5  # w / b, which gives Galileo's 15 degrees on either side of noon or midnight
_LEAST_SPEED_KM_S = 1e-12
_ROUNDING_S = 1e-3
_ECLIPTIC_POLE = from_radec(270.0, 66.5607)

# From system time [time] in s, and GCRS positions and velocities [time, 3] in km and km/s, to
# matrices [time, 3, 3] whose columns are the body's X, Y and Z in GCRS.
Attitude = Callable[[Floats, Floats, Floats], Floats]


def yaw_steering(gst_s: Floats, position: Floats, velocity: Floats) -> Floats:
    return body_axes(position, velocity, *earth.sun(gst_s))


def zenith(gst_s: Floats, position: Floats, velocity: Floats) -> Floats:
    """-Z points away from the Earth, and +X along the track."""
    nadir = -unit(position)
    across = -_orbit_normal(position, velocity)
    return np.stack([np.cross(across, nadir), across, nadir], axis=-1)


def sun_pointing(gst_s: Floats, position: Floats, velocity: Floats) -> Floats:
    """+X points to the Sun, and -Z as near to the ecliptic's north pole as that allows."""
    to_sun = unit(earth.sun(gst_s)[0] - position)
    y_axis = unit(np.cross(to_sun, _ECLIPTIC_POLE))
    return np.stack([to_sun, y_axis, np.cross(to_sun, y_axis)], axis=-1)


def inertial(gst_s: Floats, position: Floats, velocity: Floats) -> Floats:
    """The body's axes are those of GCRS."""
    return np.tile(np.eye(3), (len(gst_s), 1, 1))


ATTITUDES: dict[str, Attitude] = {
    "yaw_steering": yaw_steering,
    "zenith": zenith,
    "sun": sun_pointing,
    "inertial": inertial,
}


class TabulatedAttitude:
    """It turns steadily from each quaternion to the next, and holds the first and the last."""

    def __init__(self, gst_s: Floats, quaternions: Floats) -> None:
        self.span_s = float(gst_s[0]), float(gst_s[-1])
        self._slerp = Slerp(gst_s, Rotation.from_quat(quaternions))

    def covers(self, first_s: float, last_s: float) -> bool:
        return self.span_s[0] - _ROUNDING_S <= first_s and last_s <= self.span_s[1] + _ROUNDING_S

    def __call__(self, gst_s: Floats, position: Floats, velocity: Floats) -> Floats:
        return np.asarray(self._slerp(np.clip(gst_s, *self.span_s)).as_matrix())


def _orbit_normal(position: Floats, velocity: Floats) -> Floats:
    """A spacecraft that stands still, as at a Lagrange point, is taken to drift eastwards."""
    return unit(np.cross(position, velocity + _LEAST_SPEED_KM_S * tangents(position)[0]))


def body_axes(position: Floats, velocity: Floats, sun: Floats, sun_velocity: Floats) -> Floats:
    """Matrices [..., 3, 3] whose columns are the body's X, Y and Z in GCRS.

    The arguments are [..., 3] in GCRS, in km and km/s. The nominal law would turn infinitely fast
    at noon and midnight with the Sun in the orbital plane. There, as on Galileo, the satellite
    follows a Sun that is eased out of the plane far enough to keep the rate limit.
    """
    nadir = -unit(position)
    across = -_orbit_normal(position, velocity)
    along = np.cross(across, nadir)
    orbit_rate = (abs(dot(velocity, along)) + _LEAST_SPEED_KM_S) / np.linalg.norm(position, axis=-1)
    to_sun = unit(sun - position)
    sun_along = dot(to_sun, along)
    sun_across = dot(to_sun, across)

    least = np.arcsin(np.minimum(orbit_rate / MAX_YAW_RATE_RAD_S, 1))
    # In a low, fast orbit the half-width would pass 90 degrees, so it stops at 1.4 rad, or 80.
    width = np.minimum(_TURN_WIDTH * least, 1.4)
    turning = (abs(sun_along) < np.sin(width)) & (abs(sun_across) < np.sin(least))
    # The turn keeps the sense that it began with, even if the Sun crosses the plane meanwhile.
    since_start_s = (width + np.arcsin(sun_along) * np.sign(dot(to_sun, nadir))) / orbit_rate
    then = unit(sun - sun_velocity * since_start_s[..., None])
    eased = np.where(dot(then, across) < 0, -1.0, 1.0) * np.sin(least)
    blend = 0.5 + 0.5 * np.cos(np.pi * sun_along / np.sin(width))
    sun_across = np.where(turning, sun_across + (eased - sun_across) * blend, sun_across)

    x_axis = unit(sun_along[..., None] * along + sun_across[..., None] * across)
    return np.stack([x_axis, np.cross(nadir, x_axis), nadir], axis=-1)
