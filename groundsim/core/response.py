"""The detector response: the area that each plate shows to a direction, in each energy channel.

The sky simulator, the triangulator and the survey all ask a `Response` for areas.

A plate has either an `AreaTable` or the cosine law of Greiner et al. (2022). Under that law, a flat
plate of area A and outward normal n is opaque from behind, and has the same area in any channel. A
plate that stands on a deck loses the part that the deck shades. For a unit vector d towards the
source,

    area(d) = A max(0, n . d - max(0, s . d)),

where the shadow vector s points below the deck, and its length is the deck's reach in front of the
plate over the plate's height.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from flightsw.numeric import Flags, Floats, Ints
from groundsim.core.area_table import AreaTable
from groundsim.core.arrays import number_array
from groundsim.core.errors import InputError
from groundsim.core.spectra import Spectrum
from groundsim.core.vectors import tangents, unit

_SLOPE_STEP_RAD = 0.01  # of a finite difference, well within one step of a computed table


@dataclass(frozen=True, eq=False)
class Response:
    """The plates of one spacecraft. Make one with `Response.cosine` or `Response.tabulated`."""

    names: tuple[str, ...]
    normal: Floats  # [plate, 3], unit vectors; NaN where the orientation is not known
    area_cm2: Floats  # [plate], face on; NaN where it is not known
    shadow: Floats  # [plate, 3]; zero for a plate that nothing shades
    tables: tuple[AreaTable | None, ...] = ()  # [plate]; None is the cosine law
    across: Floats | None = None  # [plate, 3], unit vectors towards each table's phi = 0

    def __post_init__(self) -> None:
        vars(self).update(tables=self.tables or (None,) * len(self.names))
        if self.across is None:
            vars(self).update(across=tangents(self.normal)[0])

    @classmethod
    def cosine(cls, normal: ArrayLike, area_cm2: ArrayLike | None = None) -> "Response":
        """Flat plates whose area falls with the cosine of the angle to their normal.

        `normal` is [plate, 3] and points outwards, in GCRS. `area_cm2` is the face-on area, one
        for all plates or one for each. Without it the plates are taken to be equal.

        >>> api.Response.cosine(normal=[[0, 0, 2]], area_cm2=100).normal.tolist()
        [[0.0, 0.0, 1.0]]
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
    def tabulated(cls, normal: ArrayLike, theta_deg: ArrayLike, area_cm2: ArrayLike) -> "Response":
        """Equal plates whose area depends on the angle to their normal, in each energy channel.

        `theta_deg` rises from 0 to 180. `area_cm2` is [theta] or [theta, channel].
        """
        plates = cls.cosine(normal)
        table = checked_table(theta_deg, area_cm2)
        face_on = np.full(len(plates.names), float(table.area_cm2[0].sum()))
        return replace(plates, area_cm2=face_on, tables=(table,) * len(plates.names))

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
            tuple(table for part in parts for table in part.tables),
            np.concatenate([part.axes[:, 0] for part in parts]),
        )

    @property
    def has_tables(self) -> bool:
        return any(self.tables)

    @property
    def channels(self) -> int:
        """The tables' channels. The cosine law knows only one band."""
        return max((each.channels for each in self.tables if each), default=1)

    @property
    def energy_kev(self) -> Floats | None:
        """The edges of the photons' energy, if all plates have tables that resolve it alike."""
        first, *others = (each.energy_kev if each else None for each in set(self.tables))
        alike = all(
            each is not None and np.array_equal(each, first) for each in others if first is not None
        )
        return first if alike else None

    @property
    def axes(self) -> Floats:
        """[plate, 3, 3], with the rows phi = 0, phi = 90 degrees, and the normal."""
        assert self.across is not None
        return np.stack([self.across, np.cross(self.normal, self.across), self.normal], axis=1)

    def select(self, plates: Ints | Flags) -> "Response":
        """Some of the plates, by number or by mask."""
        chosen = np.arange(len(self.names))[plates]
        return Response(
            tuple(self.names[each] for each in chosen),
            self.normal[chosen],
            self.area_cm2[chosen],
            self.shadow[chosen],
            tuple(self.tables[each] for each in chosen),
            self.axes[chosen, 0],
        )

    def rotated(self, axes: Floats) -> "Response":
        """The same plates in the frame in which the body's axes are the columns of `axes`."""
        assert self.across is not None
        normal, shadow, across = (each @ axes.T for each in (self.normal, self.shadow, self.across))
        return replace(self, normal=normal, shadow=shadow, across=across)

    def with_tables(self, change: Callable[[AreaTable], AreaTable]) -> "Response":
        """The same plates with each table changed. Plates that shared one go on sharing it."""
        changed = {each: change(each) for each in set(self.tables) if each}
        return replace(self, tables=tuple(each and changed[each] for each in self.tables))

    def for_spectrum(self, spectrum: Spectrum) -> "Response":
        return self.with_tables(lambda table: table.folded(spectrum))

    def effective_area_cm2(self, direction: Floats) -> Floats:
        """The areas [..., plate, channel] towards the unit vectors `direction` [..., 3].

        A table that resolves the photons' energy is taken for a typical burst.
        """
        facing = direction @ self.normal.T
        if self.shadow.any():
            facing -= np.maximum(direction @ self.shadow.T, 0)
        np.maximum(facing, 0, out=facing)
        facing *= self.area_cm2
        if not self.has_tables:
            return np.asarray(facing[..., None])
        areas = np.repeat(facing[..., None], self.channels, axis=-1)
        for plate, (table, axes) in enumerate(zip(self.tables, self.axes, strict=True)):
            if table:
                found = table.typical.at(direction.reshape(-1, 3) @ axes.T)
                areas[..., plate, :] = found.reshape(*direction.shape[:-1], -1)
        return areas

    def spectral_area_cm2(self, direction: Floats) -> Floats:
        """The areas [direction, plate, energy, channel], if all plates have tables of one shape."""
        tables = zip(self.tables, self.axes, strict=True)
        return np.stack([table.at(direction @ axes.T) for table, axes in tables if table], axis=1)

    def face_on_cm2(self) -> Floats:
        """Each plate's areas along its own normal, [plate, channel]."""
        areas = np.repeat(self.area_cm2[:, None], self.channels, axis=1)
        for plate, table in enumerate(self.tables):
            if table:
                areas[plate] = table.typical.area_cm2[0, :, 0].mean(axis=0)
        return areas

    def band_area_cm2(self, direction: Floats) -> Floats:
        """The areas of all channels together, [..., plate]."""
        areas = self.effective_area_cm2(direction)
        return areas[..., 0] if self.channels == 1 else np.asarray(areas.sum(axis=-1))

    def band_slope_cm2(self, direction: Floats, towards: Floats) -> Floats:
        """The derivative of `band_area_cm2` for each radian along the tangent vectors `towards`.

        It has a meaning only where the plate's area is not zero.
        """
        if self.has_tables:
            step = _SLOPE_STEP_RAD * towards
            ahead, behind = (self.band_area_cm2(unit(direction + each)) for each in (step, -step))
            return np.asarray((ahead - behind) / (2 * _SLOPE_STEP_RAD))
        slope = towards @ (self.normal.T * self.area_cm2)
        if self.shadow.any():
            slope -= towards @ (self.shadow.T * self.area_cm2) * (direction @ self.shadow.T > 0)
        return np.asarray(slope)


def checked_table(theta_deg: ArrayLike, area_cm2: ArrayLike) -> AreaTable:
    """A table for one spectrum from a user's values, which are [theta] or [theta, channel]."""
    theta = checked_angles(theta_deg)
    areas = number_array(area_cm2, "area_cm2", "cm2")
    if areas.ndim not in (1, 2) or len(areas) != len(theta) or not areas.size:
        raise InputError(
            f"area_cm2 must be [theta] or [theta, channel], with a row for each of the "
            f"{len(theta)} angles, not {list(areas.shape)}"
        )
    return AreaTable(theta, checked_areas(areas.reshape(len(theta), 1, 1, -1)))


def checked_angles(theta_deg: ArrayLike) -> Floats:
    theta = number_array(theta_deg, "theta_deg", "deg")
    if theta.ndim != 1 or len(theta) < 2 or not (np.diff(theta) > 0).all():
        raise InputError("theta_deg must be a row of rising angles")
    if (theta[0], theta[-1]) != (0, 180):
        raise InputError(f"theta_deg must run from 0 to 180, not {theta[0]:g} to {theta[-1]:g}")
    return theta


def checked_areas(area_cm2: Floats) -> Floats:
    """`area_cm2` is [theta, phi, energy, channel]."""
    if not (np.isfinite(area_cm2) & (area_cm2 >= 0) & (area_cm2 < 1e9)).all():
        raise InputError("the areas must be finite and not negative")
    if not (face_on := area_cm2[0].any(axis=(0, 1))).all():
        raise InputError(f"channel {np.argmin(face_on) + 1} has no area at theta_deg = 0")
    return area_cm2.astype(np.float32)
