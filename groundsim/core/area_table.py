"""One plate's effective area, tabulated against direction, photon energy and channel."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from flightsw.numeric import Floats, Ints, kernel
from groundsim.core.spectra import TYPICAL_BURST, Spectrum, photons_between


@dataclass(frozen=True, eq=False)
class AreaTable:
    """Theta is the angle from the plate's normal. Phi runs round it in equal steps from 0.

    With `energy_kev`, an entry is the counts for one photon/cm2 in that energy bin. Without it, the
    table holds for one spectrum, and an entry is the counts for one photon/cm2 in 25-150 keV.
    Between its nodes a table is linear in theta and phi.
    """

    theta_deg: Floats  # [theta], rising from 0 to 180
    area_cm2: Floats  # [theta, phi, energy, channel]
    energy_kev: Floats | None = None  # [energy + 1], the edges
    channels_kev: tuple[float, ...] | None = None  # [channel + 1], the edges, if they are known

    @property
    def channels(self) -> int:
        return int(self.area_cm2.shape[3])

    def folded(self, spectrum: Spectrum) -> "AreaTable":
        """The table for one spectrum."""
        if self.energy_kev is None:
            return self
        photons = photons_between(spectrum, self.energy_kev).astype(self.area_cm2.dtype)
        return replace(self, area_cm2=(photons @ self.area_cm2)[:, :, None], energy_kev=None)

    @functools.cached_property
    def typical(self) -> "AreaTable":
        """The table for the typical burst."""
        return self.folded(TYPICAL_BURST)

    def over_azimuth(self) -> "AreaTable":
        """The mean over phi."""
        return replace(self, area_cm2=self.area_cm2.mean(axis=1, keepdims=True))

    def merged(self, first_channels: Ints) -> "AreaTable":
        """With neighbouring channels summed. A new one begins at each of `first_channels`."""
        edges = self.channels_kev and tuple(self.channels_kev[at] for at in (*first_channels, -1))
        areas = np.add.reduceat(self.area_cm2, first_channels, axis=3)
        return replace(self, area_cm2=areas, channels_kev=edges)

    def over_sphere_cm2_sr(self) -> Floats:
        """The integral over all directions, [energy, channel]."""
        theta = np.radians(np.arange(0.25, 180, 0.5))
        local = np.stack([np.sin(theta), 0 * theta, np.cos(theta)], axis=1)
        weight = np.sin(theta) / np.sin(theta).sum()
        return np.asarray(4 * np.pi * np.tensordot(weight, self.over_azimuth().at(local), 1))

    def at(self, local: Floats) -> Floats:
        """The areas [direction, energy, channel] for unit vectors [direction, 3].

        Their axes are the plate's: towards phi = 0, towards phi = 90 degrees, and the normal.
        """
        shape = self.area_cm2.shape
        values = np.ascontiguousarray(self.area_cm2, np.float32).reshape(*shape[:2], -1)
        found = _interpolate(np.ascontiguousarray(local, float), np.radians(self.theta_deg), values)
        return found.reshape(len(local), *shape[2:])


@kernel
def _interpolate(local: Floats, thetas: Floats, values: Floats) -> Floats:
    result = np.empty((len(local), values.shape[2]))
    phis = values.shape[1]
    for row in range(len(local)):
        theta = math.acos(max(-1.0, min(1.0, local[row, 2])))
        i, last = 0, len(thetas) - 2  # numba's `searchsorted` takes a second to compile.
        while i < last:
            middle = (i + last + 1) // 2
            i, last = (middle, last) if thetas[middle] < theta else (i, middle - 1)
        u = (theta - thetas[i]) / (thetas[i + 1] - thetas[i])
        phi = 0.0
        if phis > 1:
            phi = (math.atan2(local[row, 1], local[row, 0]) / (2 * math.pi) + 1) * phis
        j = int(phi) % phis
        k = (int(phi) + 1) % phis
        v = phi - int(phi)
        for column in range(values.shape[2]):
            near = (1 - v) * values[i, j, column] + v * values[i, k, column]
            far = (1 - v) * values[i + 1, j, column] + v * values[i + 1, k, column]
            result[row, column] = (1 - u) * near + u * far
    return result
