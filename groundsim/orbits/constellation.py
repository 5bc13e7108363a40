"""Galileo's slots, and which satellites of a constellation a mask or a list selects."""

import math
import re
from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from flightsw.numeric import Floats
from groundsim.core.errors import InputError, suggest
from groundsim.core.vectors import dot, separation_deg, tangents
from groundsim.orbits import earth
from groundsim.orbits.motion import Orbit, galileo_slot, plane_normal

_LONGEST_ORBIT_S = 86400.0
_SAME_PLANE_DEG = 12.0
_ROUND_ORBIT = 0.05  # the two eccentric Galileo satellites, at 0.16, sit in no slot


def period_s(orbit: Orbit, gst_s: float) -> float:
    (position,), (velocity,) = orbit.state(np.array([gst_s]))
    inverse_axis = 2 / np.linalg.norm(position) - velocity @ velocity / earth.GM_KM3_S2
    return min(
        2 * math.pi / math.sqrt(earth.GM_KM3_S2 * max(inverse_axis, 1e-9) ** 3), _LONGEST_ORBIT_S
    )


def nominal_orbits() -> dict[str, Orbit]:
    """Galileo's 24 slots, named A1 to C8."""
    return {
        f"{'ABC'[plane]}{slot + 1}": galileo_slot(plane, slot)
        for plane in range(3)
        for slot in range(8)
    }


def choose(orbits: dict[str, Orbit], equipped: str | Sequence[str], gst_s: float) -> list[str]:
    """The names that `equipped` selects.

    It is a list of names, "all", or a mask with a group of digits for each plane.
    """
    if not isinstance(equipped, str):
        known = {name.lower(): name for name in orbits}
        for name in equipped:
            if name.lower() not in known:
                raise InputError(f"there is no satellite {name!r}{suggest(name, orbits)}")
        chosen = [known[name.lower()] for name in equipped]
        if len(set(chosen)) < len(chosen):
            raise InputError("a satellite is named twice")
        return chosen
    if equipped.strip().lower() == "all":
        return list(orbits)
    groups = equipped.strip("[] ").split()
    if len(groups) == 1 and len(groups[0]) == 24:
        groups = re.findall(".{8}", groups[0])
    if not re.fullmatch("[01]+", "".join(groups)):
        raise InputError(
            f'{equipped!r} is not a mask such as "10101010 10101010 10101010", '
            '"all" or a list of names'
        )
    planes = _planes(orbits, gst_s)
    slots = 8 if len(planes) == 3 and all(6 <= len(plane) <= 11 for plane in planes) else None
    if len(groups) != len(planes) or any(
        len(g) != (slots or len(p)) for g, p in zip(groups, planes, strict=True)
    ):
        sizes = " ".join(str(slots or len(plane)) for plane in planes)
        raise InputError(
            f"the mask {equipped!r} does not fit: "
            f"it needs {len(planes)} groups of digits, of lengths {sizes}"
        )
    return [
        name
        for group, plane in zip(groups, planes, strict=True)
        for name in _fill(group, plane, orbits, gst_s)
    ]


def _planes(orbits: dict[str, Orbit], gst_s: float) -> list[list[str]]:
    """Satellites on round orbits by plane, eastwards from the one nearest to Galileo's plane A."""
    planes: list[tuple[Floats, list[str]]] = []
    for name, orbit in orbits.items():
        (position,), (velocity,) = orbit.state(np.array([gst_s]))
        eccentricity = np.cross(
            velocity, np.cross(position, velocity)
        ) / earth.GM_KM3_S2 - position / np.linalg.norm(position)
        if np.linalg.norm(eccentricity) > _ROUND_ORBIT:
            continue
        normal = plane_normal(orbit, gst_s)
        home = next(
            (names for other, names in planes if separation_deg(normal, other) < _SAME_PLANE_DEG),
            None,
        )
        if home is None:
            planes.append((normal, [name]))
        else:
            home.append(name)
    first = plane_normal(galileo_slot(0, 0), gst_s)
    start = np.arctan2(first[1], first[0]) - np.pi / max(len(planes), 1)
    return [
        names
        for _, names in sorted(
            planes, key=lambda p: (np.arctan2(p[0][1], p[0][0]) - start) % (2 * np.pi)
        )
    ]


def _fill(mask: str, names: list[str], orbits: dict[str, Orbit], gst_s: float) -> list[str]:
    """The satellites nearest to the marked slots.

    Slot 1 is that of the plane's first-listed satellite.
    """
    marked = np.flatnonzero([digit == "1" for digit in mask])
    if len(marked) > len(names):
        raise InputError(
            f"the mask marks {len(marked)} slots in a plane that has only {', '.join(names)}"
        )
    east, north = tangents(plane_normal(orbits[names[0]], gst_s))
    positions = np.array([orbits[name].state(np.array([gst_s]))[0][0] for name in names])
    angles = np.arctan2(dot(positions, north), dot(positions, east))
    cost = -np.cos(angles - angles[0] - 2 * np.pi * marked[:, None] / len(mask))
    return [names[column] for column in linear_sum_assignment(cost)[1]]
