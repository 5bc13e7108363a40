"""The input of the triangulator: the light curves of one burst, and where each was recorded."""

import datetime
import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from flightsw.numeric import Floats
from groundsim.core.arrays import finite_vector, number_array
from groundsim.core.errors import InputError
from groundsim.core.lightcurve import LightCurve
from groundsim.core.methods import CALIBRATION_SIGMA
from groundsim.core.response import Response
from groundsim.core.timescale import format_utc, parse_utc


class NotLocalizedError(Exception):
    """The data hold no burst, or fix no position. The message is the reason."""


@dataclass(frozen=True, init=False, eq=False)
class SpacecraftData:
    """What one spacecraft recorded. The curve's times count from the observation's epoch.

    `position_km` and `velocity_km_s` are GCRS, at the epoch. `response` describes the curve's
    plates; without it the spacecraft serves for timing only. `clock_sigma_s` is the 1 sigma error
    of its clock. `spin_deg_s` is the angular velocity of the plates in GCRS. `pile_up_s` is the
    exposure that each count costs, beyond what the curve's livetime fraction says. `flicker` is the
    fraction by which its background may wander in 1 s, as a random walk. `band_kev` gives the
    lowest and the highest energy of the photons that the curve counts, if they are known.
    """

    name: str
    curve: LightCurve
    position_km: Floats
    velocity_km_s: Floats
    response: Response
    clock_sigma_s: float
    spin_deg_s: Floats
    pile_up_s: float
    flicker: float
    band_kev: tuple[float, float] | None

    def __init__(
        self,
        name: str,
        curve: LightCurve,
        position_km: ArrayLike,
        *,
        velocity_km_s: ArrayLike = (0.0, 0.0, 0.0),
        response: Response | None = None,
        clock_sigma_s: float = 0.0,
        spin_deg_s: ArrayLike = (0.0, 0.0, 0.0),
        pile_up_s: float = 0.0,
        flicker: float = 0.0,
        band_kev: ArrayLike | None = None,
    ) -> None:
        where = f"satellite {name!r}"
        if not isinstance(curve, LightCurve) or not isinstance(response, Response | None):
            raise InputError(f"{where}: curve must be a LightCurve, and response a Response")
        response = response or Response.unknown(curve.names)
        if len(response.names) != len(curve.names):
            raise InputError(
                f"{where}: the curve has {len(curve.names)} plates, "
                f"but the response has {len(response.names)}"
            )
        if not (isinstance(flicker, numbers.Real) and 0 <= float(flicker) <= 1):
            raise InputError(f"{where}: flicker must be a number from 0 to 1, not {flicker!r}")
        for table in filter(None, response.tables):
            if table.channels != curve.counts.shape[2]:
                raise InputError(
                    f"{where}: the curve has {curve.counts.shape[2]} channel(s), "
                    f"but the response has {table.channels}"
                )
        vars(self).update(
            name=str(name),
            curve=curve,
            position_km=finite_vector(position_km, f"{where}: position_km", "km"),
            velocity_km_s=finite_vector(velocity_km_s, f"{where}: velocity_km_s", "km/s"),
            response=response,
            clock_sigma_s=_duration_s(clock_sigma_s, f"{where}: clock_sigma_s"),
            spin_deg_s=finite_vector(spin_deg_s, f"{where}: spin_deg_s", "deg/s"),
            pile_up_s=_duration_s(pile_up_s, f"{where}: pile_up_s"),
            flicker=float(flicker),
            band_kev=None if band_kev is None else _band_kev(band_kev, f"{where}: band_kev"),
        )

    def __repr__(self) -> str:
        return f"<SpacecraftData {self.name!r}: {self.curve!r}>"

    def response_at(self, time_s: float) -> Response:
        turn = Rotation.from_rotvec(self.spin_deg_s * time_s, degrees=True)
        return self.response.rotated(turn.as_matrix())

    def position_at(self, time_s: float) -> Floats:
        return self.position_km + self.velocity_km_s * time_s

    @property
    def has_normals(self) -> bool:
        return bool(np.isfinite(self.response.normal).all(axis=1).any())


@dataclass(frozen=True, init=False, eq=False)
class Observation:
    """The light curves of one burst from several spacecraft.

    `epoch` is time 0 of the curves and the time of the positions: a UTC date as text, a `datetime`
    or an astropy `Time`. `satellites` holds a `SpacecraftData` for each. `search_s` is the interval
    in which to look for the burst's peak, if the curves hold several bursts. `calibration_sigma`
    is the relative 1 sigma error that the method `joint` allows each plate's response.
    """

    epoch: str
    satellites: tuple[SpacecraftData, ...]
    search_s: tuple[float, float] | None
    calibration_sigma: float

    def __init__(
        self,
        epoch: str | datetime.date,
        satellites: Iterable[SpacecraftData],
        *,
        search_s: tuple[float, float] | None = None,
        calibration_sigma: float = CALIBRATION_SIGMA,
    ) -> None:
        members = tuple(satellites) if isinstance(satellites, Iterable) else (satellites,)
        if not members or not all(isinstance(each, SpacecraftData) for each in members):
            raise InputError("satellites must hold a SpacecraftData for each spacecraft")
        if search_s is not None:
            interval = number_array(search_s, "search_s", "s")
            if interval.shape != (2,) or not interval[0] < interval[1]:
                raise InputError("search_s must be an earlier and a later time")
            search_s = float(interval[0]), float(interval[1])
        if not 0 <= calibration_sigma <= 1:
            raise InputError(f"calibration_sigma = {calibration_sigma} must lie between 0 and 1")
        vars(self).update(
            epoch=_utc_text(epoch),
            satellites=members,
            search_s=search_s,
            calibration_sigma=calibration_sigma,
        )

    @property
    def epoch_tick(self) -> int:
        return parse_utc(self.epoch)


def _duration_s(value: float, name: str) -> float:
    seconds = number_array(value, name, "s")
    if seconds.shape or not 0 <= seconds < math.inf:
        raise InputError(f"{name} must be one finite number that is not negative")
    return float(seconds)


def _band_kev(value: ArrayLike, name: str) -> tuple[float, float]:
    band = number_array(value, name, "keV")
    if band.shape != (2,) or not 0 <= band[0] < band[1]:
        raise InputError(f"{name} must be a lower and a higher energy")
    return float(band[0]), float(band[1])


def _utc_text(epoch: Any) -> str:
    if hasattr(epoch, "utc"):  # an astropy Time, on whatever scale
        epoch = epoch.utc.copy()
        epoch.precision = 6
        epoch = epoch.isot
    if not isinstance(epoch, str | datetime.date):
        raise InputError(f"epoch = {epoch!r} must be a date, such as '2028-06-21T03:00:00Z'")
    try:
        return format_utc(parse_utc(epoch))
    except ValueError as error:
        raise InputError(f"epoch: {error}") from None
