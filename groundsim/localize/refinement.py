"""Builds a multi-order HEALPix map by refining the pixels that hold the probability."""

import math
from collections.abc import Callable

import numpy as np

from flightsw.numeric import Floats
from groundsim.core.skymap import SkyMap, pixel_directions

_FIRST_ORDER, _LEAST_LAST_ORDER, _LAST_ORDER = 3, 5, 24
_KEEP_WITHIN = 13.0  # of the best log likelihood
_MOST_PIXELS = 200_000
_PIXEL_IN_SIGMAS = 0.45


def build_map(score: Callable[[Floats, float], Floats], finest_rad: float) -> SkyMap:
    """`score(directions, blur)` is a log likelihood, smoothed over an angle so that no ring slips between pixels.

    A ring too thin for the pixel budget stays smoothed to the pixels that it has.
    """
    orders, pixels, masses = [], [], []
    order, live, left = _FIRST_ORDER, np.arange(12 << 2 * _FIRST_ORDER), 1.0
    while True:
        size_rad = math.sqrt(np.pi / 3) / (1 << order)
        resolved = order >= _LEAST_LAST_ORDER and size_rad < _PIXEL_IN_SIGMAS * finest_rad
        values = score(pixel_directions(order, live), 0.0 if resolved else size_rad / math.sqrt(12))
        mass = np.exp(values - values.max())
        mass *= left / mass.sum()
        refine = values > values.max() - _KEEP_WITHIN
        if resolved or order == _LAST_ORDER or 4 * refine.sum() > _MOST_PIXELS:
            refine[:] = False
        orders.append(np.full((~refine).sum(), order))
        pixels.append(live[~refine])
        masses.append(mass[~refine])
        if not refine.any():
            break
        order, live, left = (
            order + 1,
            (4 * live[refine, None] + np.arange(4)).ravel(),
            mass[refine].sum(),
        )
    all_orders, all_masses = np.concatenate(orders), np.concatenate(masses)
    ranked = np.argsort(-all_masses * 4.0**all_orders, kind="stable")
    return SkyMap(all_orders[ranked], np.concatenate(pixels)[ranked], all_masses[ranked])
