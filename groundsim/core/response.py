"""The detector response: the area that each plate shows to a direction, in each energy channel.

This is the only place that knows the law. The sky simulator, the triangulator and the survey all
ask a `Response` for areas, and treat the answer as a table.

The law is that of Greiner et al. (2022): a flat plate of area A and outward normal n is opaque
from behind and has one channel. A plate that stands on a deck loses the part that the deck shades.
For a unit vector d towards the source,

    area(d) = A max(0, n . d - max(0, s . d)),

where the shadow vector s points below the deck, and its length is the deck's reach in front of the
plate over the plate's height.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from flightsw.numeric import Flags, Floats, Ints
from groundsim.core.arrays import number_array
from groundsim.core.errors import InputError


@dataclass(frozen=True, eq=False)
class Response:
    """The plates of one spacecraft. Make one with `Response.cosine`."""

    names: tuple[str, ...]
    normal: Floats  # [plate, 3], unit vectors; NaN where the orientation is not known
    area_cm2: Floats  # [plate], face on; NaN where it is not known
    shadow: Floats  # [plate, 3]; zero for a plate that nothing shades

    @classmethod
    def cosine(cls, normal: ArrayLike, area_cm2: ArrayLike | None = None) -> "Response":
        """Flat plates whose area falls with the cosine of the angle to their normal.

        `normal` is [plate, 3] and points outwards, in GCRS. `area_cm2` is the face-on area, one
        for all plates or one for each. Without it the plates are taken to be equal.
        """
        normals = np.atleast_2d(number_array(normal, "normal"))
        if normals.ndim != 2 or normals.shape[1] != 3:
            raise InputError(f"normal must have the shape [plate, 3], not {list(normals.shape)}")
        lengths = np.linalg.norm(normals, axis=1, keepdims=True)
        if not (np.isfinite(lengths) & (lengths > 0)).all():
            raise InputError("each normal must be finite and not zero")
        areas = np.full(len(normals), np.nan)
        if area_cm2 is not None:
            given = number_array(area_cm2, "area_cm2", "cm2")
            if given.shape not in ((), areas.shape) or not (np.isfinite(given) & (given > 0)).all():
                raise InputError(
                    f"area_cm2 must be one positive area, or one for each of {len(areas)} plates"
                )
            areas[:] = given
        names = tuple(str(number + 1) for number in range(len(normals)))
        return cls(names, normals / lengths, areas, np.zeros_like(normals))

    @classmethod
    def unknown(cls, names: Sequence[str]) -> "Response":
        """Plates of which nothing is known. They serve for timing only."""
        count = len(names)
        unset = np.full((count, 3), np.nan)
        return cls(tuple(names), unset, np.full(count, np.nan), np.zeros((count, 3)))

    @classmethod
    def joined(cls, parts: Sequence["Response"]) -> "Response":
        """The plates of several spacecraft in one response, in order."""
        return cls(
            tuple(name for part in parts for name in part.names),
            np.concatenate([part.normal for part in parts]),
            np.concatenate([part.area_cm2 for part in parts]),
            np.concatenate([part.shadow for part in parts]),
        )

    @property
    def channels(self) -> int:
        """The cosine law knows one energy band."""
        return 1

    def select(self, plates: Ints | Flags) -> "Response":
        """Some of the plates, by number or by mask."""
        names = tuple(np.array(self.names, object)[plates])
        return Response(names, self.normal[plates], self.area_cm2[plates], self.shadow[plates])

    def rotated(self, axes: Floats) -> "Response":
        """The same plates in the frame in which the body's axes are the columns of `axes`."""
        return Response(self.names, self.normal @ axes.T, self.area_cm2, self.shadow @ axes.T)

    def effective_area_cm2(self, direction: Floats) -> Floats:
        """The areas [..., plate, channel] towards the unit vectors `direction` [..., 3]."""
        facing = direction @ self.normal.T
        if self.shadow.any():
            facing -= np.maximum(direction @ self.shadow.T, 0)
        np.maximum(facing, 0, out=facing)
        facing *= self.area_cm2
        return np.asarray(facing[..., None])

    def band_area_cm2(self, direction: Floats) -> Floats:
        """The areas of all channels together, [..., plate]."""
        areas = self.effective_area_cm2(direction)
        return areas[..., 0] if self.channels == 1 else np.asarray(areas.sum(axis=-1))

    def band_slope_cm2(self, direction: Floats, towards: Floats) -> Floats:
        """The derivative of `band_area_cm2` for each radian along the tangent vectors `towards`.

        It has a meaning only where the plate's area is not zero.
        """
        slope = towards @ (self.normal.T * self.area_cm2)
        if self.shadow.any():
            slope -= towards @ (self.shadow.T * self.area_cm2) * (direction @ self.shadow.T > 0)
        return np.asarray(slope)
