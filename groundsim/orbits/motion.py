"""Orbits: circular, tabulated, from mean elements, or round the Moon."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import erfa
import numpy as np
from sgp4 import omm
from sgp4.api import SGP4_ERRORS, Satrec

from flightsw.clock import TICKS_PER_S, ticks
from flightsw.numeric import Floats
from groundsim.core.errors import InputError
from groundsim.core.timescale import DAY_S, format_utc, parse_utc, utc_jd
from groundsim.core.vectors import unit
from groundsim.orbits import earth

_GALILEO_EPOCH_S = parse_utc("2016-11-21") / TICKS_PER_S
_J2 = 1.08263e-3
_MOON_GM_KM3_S2 = 4902.8
_NODES = 10  # of the Lagrange polynomial through a table
_ELEMENTS_GOOD_S = 30 * DAY_S


class Orbit(Protocol):
    def state(self, gst_s: Floats) -> tuple[Floats, Floats]:
        """GCRS positions in km and velocities in km/s, a row for each time."""
        ...

    def covers(self, first_s: float, last_s: float) -> bool:
        """Whether the source vouches for the whole interval."""
        ...

    @property
    def coverage(self) -> str:
        """The times that it vouches for, in words."""
        ...


@dataclass(frozen=True)
class Circular:
    """Angles are in radians at `epoch_s`, rates in radians a second."""

    radius_km: float
    inclination: float
    node: float
    node_rate: float
    latitude: float
    latitude_rate: float
    epoch_s: float
    coverage = "all times"

    def state(self, gst_s: Floats) -> tuple[Floats, Floats]:
        node = self.node + self.node_rate * (gst_s - self.epoch_s)
        angle = (self.latitude + self.latitude_rate * (gst_s - self.epoch_s))[:, None]
        tilt = math.cos(self.inclination)
        to_node = np.stack([np.cos(node), np.sin(node), np.zeros_like(node)], axis=-1)
        ahead = np.stack(
            [
                -tilt * np.sin(node),
                tilt * np.cos(node),
                np.full_like(node, math.sin(self.inclination)),
            ],
            -1,
        )
        position = self.radius_km * (to_node * np.cos(angle) + ahead * np.sin(angle))
        velocity = (
            self.radius_km * self.latitude_rate * (ahead * np.cos(angle) - to_node * np.sin(angle))
        )
        return position, velocity + self.node_rate * position[:, [1, 0, 2]] * [-1, 1, 0]

    def covers(self, first_s: float, last_s: float) -> bool:
        return True


def galileo_slot(plane: int, slot: int) -> Circular:
    """A nominal slot of Galileo's Walker 24/3/1, with indices from 0."""
    return Circular(
        radius_km=29_599.8,
        inclination=math.radians(56.0),
        node=math.radians(317.632 + 120 * plane),
        node_rate=math.radians(-0.02764398) / DAY_S,
        latitude=math.radians(180.153 + 45 * slot + 15 * plane),
        latitude_rate=math.radians(613.72253566) / DAY_S,
        epoch_s=_GALILEO_EPOCH_S,
    )


def walker_slot(
    radius_km: float,
    inclination_deg: float,
    node_turns: float,
    latitude_turns: float,
    epoch_s: float,
) -> Circular:
    """A slot of any Walker constellation. Its node drifts as the Earth's flattening makes it."""
    rate = math.sqrt(earth.GM_KM3_S2 / radius_km**3)
    inclination = math.radians(inclination_deg)
    drift = -1.5 * _J2 * rate * (earth.RADIUS_KM / radius_km) ** 2 * math.cos(inclination)
    return Circular(
        radius_km,
        inclination,
        math.tau * node_turns,
        drift,
        math.tau * latitude_turns,
        rate,
        epoch_s,
    )


class Lunar:
    """A polar circle round the Moon."""

    coverage = "all times"

    def __init__(self, radius_km: float) -> None:
        self._circle = Circular(
            radius_km, math.pi / 2, 0.0, 0.0, 0.0, math.sqrt(_MOON_GM_KM3_S2 / radius_km**3), 0.0
        )

    def state(self, gst_s: Floats) -> tuple[Floats, Floats]:
        (centre, drift), (position, velocity) = earth.moon(gst_s), self._circle.state(gst_s)
        return centre + position, drift + velocity

    def covers(self, first_s: float, last_s: float) -> bool:
        return True


def coasted(position: Floats, velocity: Floats, later_s: Floats) -> tuple[Floats, Floats]:
    """The states [time, 3] so much later, on a circle. Contact plans reach past a table's ends."""
    rate = (np.linalg.norm(velocity, axis=-1) / np.linalg.norm(position, axis=-1))[:, None]
    angle = rate * later_s[:, None]
    return (
        position * np.cos(angle) + velocity * later_s[:, None] * np.sinc(angle / np.pi),
        velocity * np.cos(angle) - position * rate * np.sin(angle),
    )


class Tabulated:
    """Interpolates GCRS positions."""

    def __init__(self, gst_s: Floats, position_km: Floats) -> None:
        self._times = gst_s
        self._positions = position_km

    @property
    def coverage(self) -> str:
        first, last = (format_utc(ticks(time_s), 0) for time_s in self._times[[0, -1]])
        return (
            f"{first} to {last} in {len(self._times)} epochs (it needs {_NODES}, and no long gap)"
        )

    def covers(self, first_s: float, last_s: float) -> bool:
        times = self._times
        if len(times) < _NODES or first_s < times[0] or last_s > times[-1]:
            return False
        near = times[
            max(0, int(np.searchsorted(times, first_s)) - 1) : np.searchsorted(times, last_s) + 1
        ]
        return bool(np.diff(near).max(initial=0) <= max(1800.0, 3 * np.median(np.diff(times))))

    def state(self, gst_s: Floats) -> tuple[Floats, Floats]:
        inside = np.clip(gst_s, self._times[0], self._times[-1])
        position = self._interpolate(inside)
        velocity = self._interpolate(inside + 0.5) - self._interpolate(inside - 0.5)
        return coasted(position, velocity, gst_s - inside)

    def _interpolate(self, gst_s: Floats) -> Floats:
        first = np.clip(
            np.searchsorted(self._times, gst_s) - _NODES // 2, 0, len(self._times) - _NODES
        )
        rows = first[:, None] + np.arange(_NODES)
        offsets = self._times[rows] - gst_s[:, None]
        same = np.eye(_NODES, dtype=bool)
        factors = offsets[:, None, :] / np.where(
            same, 1.0, offsets[:, None, :] - offsets[:, :, None]
        )
        return np.asarray(
            np.einsum(
                "tn,tnk->tk", np.where(same, 1.0, factors).prod(axis=2), self._positions[rows]
            )
        )


@dataclass(frozen=True)
class Elements:
    """An element set, propagated by SGP4. `source` is its two lines, or the fields of an OMM."""

    source: tuple[str, str] | Mapping[str, str]
    title: str
    number: str  # in the catalogue

    def _record(self) -> Satrec:
        if isinstance(self.source, tuple):
            return Satrec.twoline2rv(*self.source)
        record = Satrec()
        omm.initialize(record, self.source)
        return record

    @property
    def epoch_jd(self) -> float:
        record = self._record()
        return float(record.jdsatepoch + record.jdsatepochF)

    @property
    def coverage(self) -> str:
        year, month, day, _ = erfa.jd2cal(self.epoch_jd, 0.0)
        return f"{_ELEMENTS_GOOD_S / DAY_S:g} days to either side of {year}-{month:02d}-{day:02d}"

    def covers(self, first_s: float, last_s: float) -> bool:
        whole, fraction = utc_jd([first_s, last_s])
        return bool((abs(whole + fraction - self.epoch_jd) * DAY_S <= _ELEMENTS_GOOD_S).all())

    def state(self, gst_s: Floats) -> tuple[Floats, Floats]:
        whole, fraction = (np.ascontiguousarray(part) for part in utc_jd(gst_s))
        failures, position, velocity = self._record().sgp4_array(whole, fraction)
        if failures.any() or not np.isfinite(position).all():
            cause = SGP4_ERRORS.get(failures.max(), "they give no position")
            raise InputError(f"the elements of satellite {self.number or self.title}: {cause}")
        teme_to_fixed = erfa.ufunc.rz(erfa.ufunc.gmst82(whole, fraction), np.eye(3))
        rotation = earth.fixed_to_gcrs(gst_s) @ teme_to_fixed
        position = np.einsum("tij,tj->ti", rotation, position)
        return position, np.einsum("tij,tj->ti", rotation, velocity)


def plane_normal(orbit: Orbit, gst_s: float) -> Floats:
    position, velocity = orbit.state(np.array([gst_s]))
    return unit(np.cross(position[0], velocity[0]))
