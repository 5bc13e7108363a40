"""The input of the triangulator."""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from flightsw.numeric import Floats
from groundsim.curve import LightCurve
from groundsim.orbits.plates import Plates


class NotLocalizedError(Exception):
    """The data hold no burst, or fix no position. The message is the reason."""


@dataclass(frozen=True)
class View:
    """What one satellite recorded. Times count from the observation's epoch, and vectors are GCRS.

    `plates` has a row for each column of `curve`; a normal or area that is not known is NaN.
    """

    name: str
    curve: LightCurve
    plates: Plates
    position_km: Floats
    velocity_km_s: Floats
    clock_sigma_s: float = 0.0
    spin_deg_s: Floats = field(default_factory=lambda: np.zeros(3))
    pile_up_s: float = 0.0  # exposure that each count costs, beyond the dead time

    def plates_at(self, time_s: float) -> Plates:
        return self.plates.rotated(Rotation.from_rotvec(self.spin_deg_s * time_s, degrees=True).as_matrix())

    def position_at(self, time_s: float) -> Floats:
        return self.position_km + self.velocity_km_s * time_s

    @property
    def has_normals(self) -> bool:
        return bool(np.isfinite(self.plates.normal).all(axis=1).any())


@dataclass(frozen=True)
class Observation:
    """`search_s` says where to look for the burst's peak, when the curves hold more than one burst."""

    epoch_tick: int
    views: tuple[View, ...]
    search_s: tuple[float, float] | None = None
    calibration_sigma: float = 0.03
