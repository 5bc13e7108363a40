"""The nine detector geometries of Greiner et al. (2022)."""

import math
from typing import NamedTuple

import numpy as np

from groundsim.core.response import Response

AREA_CM2 = 3600.0
OWN_PLATES = 0  # stands for the geometry of any other detector
FACE_NORMALS = {
    "+X": (1, 0, 0),
    "-X": (-1, 0, 0),
    "+Y": (0, 1, 0),
    "-Y": (0, -1, 0),
    "+Z": (0, 0, 1),
    "-Z": (0, 0, -1),
}
GEOMETRIES = {
    1: ("-Z",),
    2: ("+X", "-X", "+Y", "-Y", "-Z"),
    3: ("+X", "-X", "+Y", "-Y"),
    4: ("+X", "+Y"),
    5: ("+X", "-X", "+Y", "-Y", "-Z"),
    6: ("+X", "-X", "-Z"),
    7: ("+X",),
    8: ("+X", "-Z"),
    9: ("+X", "-X"),
}
_CUBE = 2
_CUBE_HEIGHT_CM = 30.0
# Assumed: the cube stands in the middle of a 2.5 m by 1.2 m deck, which shades its sides.
_DECK_BEYOND_CUBE_CM = {"X": 95.0, "Y": 30.0}


def response_of(geometry: int, area_cm2: float = AREA_CM2) -> Response:
    """A geometry in body axes. `area_cm2` is a full plate's; the cube's sides have half of it."""
    names = GEOMETRIES[geometry]
    sides = np.array([geometry == _CUBE and name != "-Z" for name in names])
    reach = np.array([_DECK_BEYOND_CUBE_CM.get(name[1], 0.0) for name in names]) / _CUBE_HEIGHT_CM
    normals = np.array([FACE_NORMALS[name] for name in names], float)
    return Response(
        names,
        normals,
        np.where(sides, area_cm2 / 2, area_cm2),
        np.outer(sides * reach, [0.0, 0.0, 1.0]),
    )


class Outline(NamedTuple):
    """A plate's shape and place, in body axes. A zero position leaves the place to `mounting`."""

    name: str
    normal: list[float]
    size_cm: list[float]
    position_cm: list[float]
    shadow: list[float]


def outlines_of(geometry: int, area_cm2: float, deck_cm: float, wall_cm: float) -> list[Outline]:
    """A geometry's plates. They are square, except for the sides of the cube.

    The cube stands on the -Z deck, `deck_cm` from the middle. `wall_cm` is a shielded plate's
    thickness, which the cube's plates keep between them.
    """
    response = response_of(geometry, area_cm2)
    side_cm = math.sqrt(area_cm2)
    outlines = []
    for name, normal, shadow in zip(response.names, response.normal, response.shadow, strict=True):
        size_cm = [side_cm, side_cm]
        position_cm = np.zeros(3)
        if geometry == _CUBE:
            size_cm[1] /= 1 if name == "-Z" else 2
            position_cm = normal * ((side_cm / 4 if name == "-Z" else side_cm / 2) + 1.01 * wall_cm)
            position_cm[2] -= deck_cm + side_cm / 4 + wall_cm / 2
        outlines.append(
            Outline(name, normal.tolist(), size_cm, position_cm.tolist(), shadow.tolist())
        )
    return outlines
