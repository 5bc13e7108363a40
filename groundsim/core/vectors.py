"""Directions on the sky as unit vectors. The last axis of an array is x, y, z."""

import numpy as np
from numpy.typing import ArrayLike

from flightsw.numeric import Floats

LIGHT_KM_S = 299_792.458


def unit(vector: Floats) -> Floats:
    result: Floats = vector / np.linalg.norm(vector, axis=-1, keepdims=True)
    return result


def dot(one: Floats, other: Floats) -> Floats:
    result: Floats = np.einsum("...i,...i->...", one, other)
    return result


def from_radec(ra_deg: ArrayLike, dec_deg: ArrayLike) -> Floats:
    ra, dec = np.broadcast_arrays(np.radians(ra_deg), np.radians(dec_deg))
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1)


def to_radec(direction: Floats) -> tuple[float, float]:
    x, y, z = direction
    # The second modulo catches a tiny negative angle, which the first rounds up to 360.
    ra_deg = float(np.degrees(np.arctan2(y, x)) % 360 % 360)
    return ra_deg, float(np.degrees(np.arctan2(z, np.hypot(x, y))))


def separation_deg(one: Floats, other: Floats) -> Floats:
    result: Floats = np.degrees(
        np.arctan2(np.linalg.norm(np.cross(one, other), axis=-1), dot(one, other))
    )
    return result


def tangents(direction: Floats) -> tuple[Floats, Floats]:
    """East and north at a direction. At a pole they are those of right ascension 0."""
    ra = np.arctan2(direction[..., 1], direction[..., 0])
    east = np.stack([-np.sin(ra), np.cos(ra), np.zeros_like(ra)], axis=-1)
    return east, np.cross(direction, east)


def isotropic(rng: np.random.Generator) -> Floats:
    return unit(rng.standard_normal(3))


def aberrate(direction: Floats, beta: Floats) -> Floats:
    """An ICRS direction as the GCRS sees it, to first order (1 mas). `-beta` undoes it."""
    return unit(direction + beta)
