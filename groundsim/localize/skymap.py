"""Multi-order HEALPix maps, refined where the probability is."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from astropy_healpix import healpix_to_xyz, xyz_to_healpix

from flightsw.numeric import Floats, Ints
from groundsim.vectors import separation_deg

DEG2_PER_SR = math.degrees(1) ** 2
_FIRST_ORDER, _LEAST_LAST_ORDER, _LAST_ORDER = 3, 5, 24
_KEEP_WITHIN = 13.0  # of the best log likelihood
_MOST_PIXELS = 200_000
_PIXEL_IN_SIGMAS = 0.45


def pixel_directions(order: int, pixels: Ints) -> Floats:
    return np.stack(healpix_to_xyz(pixels, 1 << order, order="nested"), axis=-1)


@dataclass(frozen=True)
class SkyMap:
    """Pixels that tile the ICRS sky, from the densest down."""

    order: Ints
    pixel: Ints
    probability: Floats

    @property
    def uniq(self) -> Ints:
        return np.asarray((4 << 2 * self.order) + self.pixel)

    @cached_property
    def area_sr(self) -> Floats:
        return np.asarray(np.pi / 3 / 4.0**self.order)

    @property
    def density(self) -> Floats:
        return self.probability / self.area_sr

    @cached_property
    def best(self) -> Floats:
        """The most probable direction."""
        return np.asarray(pixel_directions(int(self.order[0]), self.pixel[:1])[0])

    def area_deg2(self, level: float) -> float:
        """The area of the smallest region that holds so much probability."""
        return (
            float(np.interp(level, np.append(0, np.cumsum(self.probability)), np.append(0, np.cumsum(self.area_sr))))
            * DEG2_PER_SR
        )

    def enclosing_radius_deg(self, level: float) -> float:
        """The radius of the circle round `best` that holds so much probability. For a ring it is large."""
        away = np.empty(len(self.pixel))
        for order in np.unique(self.order):
            rows = self.order == order
            away[rows] = separation_deg(pixel_directions(int(order), self.pixel[rows]), self.best)
        ranked = np.argsort(away)
        radius = float(np.interp(level, np.cumsum(self.probability[ranked]), away[ranked]))
        return max(radius, circle_radius_deg(self.area_deg2(level)))

    def rows_at(self, directions: Floats) -> Ints:
        """The row of the pixel that holds each direction."""
        deepest = int(self.order.max())
        firsts = self.pixel << 2 * (deepest - self.order)
        ranked = np.argsort(firsts)
        wanted = xyz_to_healpix(*np.moveaxis(directions, -1, 0), 1 << deepest, order="nested")
        return np.asarray(ranked[np.searchsorted(firsts[ranked], wanted, "right") - 1])

    def credible_level(self, directions: Floats) -> Floats:
        """The probability of the smallest region that holds each direction."""
        return np.asarray((np.cumsum(self.probability) - self.probability / 2)[self.rows_at(directions)])


def circle_radius_deg(area_deg2: float) -> float:
    """The radius of the spherical cap with that area."""
    return 2 * math.degrees(math.asin(min(1.0, math.sqrt(area_deg2 / DEG2_PER_SR / (4 * math.pi)))))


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
        order, live, left = order + 1, (4 * live[refine, None] + np.arange(4)).ravel(), mass[refine].sum()
    all_orders, all_masses = np.concatenate(orders), np.concatenate(masses)
    ranked = np.argsort(-all_masses * 4.0**all_orders, kind="stable")
    return SkyMap(all_orders[ranked], np.concatenate(pixels)[ranked], all_masses[ranked])
