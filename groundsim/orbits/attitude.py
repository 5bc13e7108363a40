"""Yaw steering: +Z to the Earth, Y across the Sun, +X on the sunlit side."""

import math

import numpy as np

from flightsw.numeric import Floats
from groundsim.core.vectors import dot, unit

MAX_YAW_RATE_RAD_S = math.radians(0.203)
_TURN_WIDTH = 7.5  # a noon or midnight turn spans this many times the least Sun elevation: 15 degrees for Galileo


def body_axes(position: Floats, velocity: Floats, sun: Floats, sun_velocity: Floats) -> Floats:
    """Matrices whose columns are the body's X, Y and Z in GCRS.

    The nominal law would turn infinitely fast at noon and midnight with the Sun in the orbital plane. There,
    as on Galileo, the satellite follows a Sun that is eased out of the plane far enough to keep the rate limit.
    """
    nadir = -unit(position)
    momentum = np.cross(position, velocity)
    across = -unit(momentum)
    along = np.cross(across, nadir)
    orbit_rate = np.linalg.norm(momentum, axis=-1) / dot(position, position)
    to_sun = unit(sun - position)
    sun_along, sun_across = dot(to_sun, along), dot(to_sun, across)

    least = np.arcsin(np.minimum(orbit_rate / MAX_YAW_RATE_RAD_S, 1))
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
