"""Orbits from tables of positions and velocities about the Earth, the Moon, the Sun or Mars."""

import itertools
from collections.abc import Callable, Sequence

import erfa
import numpy as np

from flightsw.clock import ticks
from flightsw.numeric import Floats
from groundsim.core.timescale import DAY_S, format_utc, tt_jd
from groundsim.orbits import earth
from groundsim.orbits.motion import coasted

# From system time [time] to the body's GCRS positions and velocities [time, 3].
Centre = Callable[[Floats], tuple[Floats, Floats]]

# Over a step that turns through the angle a, the mean of the two velocities misses the next
# position by a^2 / 12 of the step, and the spline errs by a^4 / 384 of the radius. This allows
# 0.35 rad, which is an error of 270 m in low orbit.
_MOST_MISS, _ROUNDING_KM = 0.01, 0.1
_LONGEST_JOINT_S = 1.0  # between two arcs that count as one stretch
_MARS = 4  # its number in ERFA


def _earth(gst_s: Floats) -> tuple[Floats, Floats]:
    return np.zeros((len(gst_s), 3)), np.zeros((len(gst_s), 3))


def _barycentre(gst_s: Floats) -> tuple[Floats, Floats]:
    _, barycentric, _ = erfa.ufunc.epv00(*tt_jd(gst_s))
    return -barycentric["p"] * earth.AU_KM, -barycentric["v"] * earth.AU_KM / DAY_S


def _mars(gst_s: Floats) -> tuple[Floats, Floats]:
    """Simon et al. (1994), which is good to about 20,000 km."""
    heliocentric, _ = erfa.ufunc.plan94(*tt_jd(gst_s), _MARS)
    position, velocity = earth.sun(gst_s)
    return (
        position + heliocentric["p"] * earth.AU_KM,
        velocity + heliocentric["v"] * earth.AU_KM / DAY_S,
    )


CENTRES: dict[str, Centre] = {
    "EARTH": _earth,
    "MOON": earth.moon,
    "SUN": earth.sun,
    "SOLAR SYSTEM BARYCENTER": _barycentre,
    "MARS": _mars,
    "MARS BARYCENTER": _mars,
}


class Arc:
    """A stretch with no manoeuvre and no gap. Its vectors are from its centre, in ICRF axes."""

    def __init__(self, centre: str, gst_s: Floats, position: Floats, velocity: Floats) -> None:
        from scipy.interpolate import CubicHermiteSpline  # slow to import, and few runs need it

        self._centre = CENTRES[centre]
        self._spline = CubicHermiteSpline(gst_s, position, velocity)
        self.first_s = float(gst_s[0])
        self.last_s = float(gst_s[-1])

    def state(self, gst_s: Floats) -> tuple[Floats, Floats]:
        inside = np.clip(gst_s, self.first_s, self.last_s)
        position, velocity = coasted(self._spline(inside), self._spline(inside, 1), gst_s - inside)
        centre, drift = self._centre(gst_s)
        return centre + position, drift + velocity


def arcs_of(centre: str, gst_s: Floats, position: Floats, velocity: Floats) -> list[Arc]:
    """The table, cut wherever the velocities do not lead from one position to the next."""
    step = np.diff(position, axis=0)
    led = np.diff(gst_s)[:, None] * (velocity[1:] + velocity[:-1]) / 2
    allowed_km = _MOST_MISS * np.linalg.norm(step, axis=1) + _ROUNDING_KM
    cuts = np.flatnonzero(np.linalg.norm(step - led, axis=1) > allowed_km) + 1
    parts = zip(*(np.split(each, cuts) for each in (gst_s, position, velocity)), strict=True)
    return [Arc(centre, *each) for each in parts if len(each[0]) > 1]


class Ephemeris:
    """Arcs in turn. Where two overlap, the later one counts."""

    def __init__(self, arcs: Sequence[Arc]) -> None:
        self._arcs = sorted(arcs, key=lambda each: each.first_s)
        self._stretches = [[self._arcs[0].first_s, self._arcs[0].last_s]]
        for before, arc in itertools.pairwise(self._arcs):
            if arc.first_s > before.last_s + _LONGEST_JOINT_S:
                self._stretches.append([arc.first_s, arc.last_s])
            self._stretches[-1][1] = arc.last_s

    @property
    def coverage(self) -> str:
        spans = (" to ".join(format_utc(ticks(x), 0) for x in each) for each in self._stretches[:3])
        gaps = "; between them its rows are too far apart, or its velocities do not fit"
        return (
            ", ".join(spans)
            + ", ..." * (len(self._stretches) > 3)
            + gaps * (len(self._stretches) > 1)
        )

    def covers(self, first_s: float, last_s: float) -> bool:
        return any(start_s <= first_s and last_s <= stop_s for start_s, stop_s in self._stretches)

    def state(self, gst_s: Floats) -> tuple[Floats, Floats]:
        numbers = np.searchsorted([each.first_s for each in self._arcs[1:]], gst_s, "right")
        states = np.empty((2, len(gst_s), 3))
        for number in np.unique(numbers):
            states[:, numbers == number] = self._arcs[number].state(gst_s[numbers == number])
        return states[0], states[1]
