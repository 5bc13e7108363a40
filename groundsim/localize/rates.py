"""What the plates' relative rates, and who is behind the Earth, say about the direction."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from flightsw.numeric import Floats, kernel
from groundsim.core.response import Response
from groundsim.localize.fit_state import FitState
from groundsim.orbits.earth import RADIUS_KM

_RESPONSE_FLOOR = 0.002  # of a plate's face-on response: its attitude is known to about 0.1 degrees
_LIMB_KM = 80.0  # the air that may or may not absorb
_OUTLIER_SIGMA = 4.5
_MISFIT_CHANCE = 1e-4
# A row of the table of plates.
_AMPLITUDE, _VARIANCE, _AREA, _NADIR, _EARTH_RAD, _LIMB_RAD = 0, 1, 2, 3, 6, 7
_DIRECTIONS_AT_ONCE = 2048  # keeps the table of areas in the processor's cache


class RateScore:
    """The log likelihood of directions, with the burst's flux integrated out under the -3/2 law."""

    def __init__(self, tracks: list[FitState], time_s: float, calibration_sigma: float) -> None:
        rows, responses, self._owners = [], [], []
        no_areas = not any(np.isfinite(track.cut.view.response.area_cm2).any() for track in tracks)
        for track in tracks:
            view = track.cut.view
            position = view.position_at(time_s)
            distance = max(float(np.linalg.norm(position)), 1e-9)
            disc = math.asin(RADIUS_KM / distance) if distance > RADIUS_KM else -1.0
            limb = _LIMB_KM / math.sqrt(max(distance**2 - RADIUS_KM**2, 1e6))
            plates = view.response_at(time_s)
            doubt = track.lit * np.average(
                track.nonlinearity(track.flux), axis=0, weights=abs(track.flux) + 1e-300
            )
            if no_areas:
                plates = replace(plates, area_cm2=np.ones(len(plates.names)))
            variance = track.amplitude_sigma**2 + doubt**2
            own = np.column_stack([track.amplitude, variance, plates.area_cm2])
            known = np.flatnonzero(np.isfinite(np.hstack([own, plates.normal])).all(axis=1))
            rows += [[*row, *(-position / distance), disc, limb] for row in own[known]]
            responses.append(plates.select(known))
            self._owners += [view.name] * len(known)
        self._table = np.array(rows).reshape(-1, 8)
        self._response = Response.joined(responses)
        self._calibration, self._floor = calibration_sigma, _RESPONSE_FLOOR
        self._dropped = 0

    @property
    def informative(self) -> bool:
        table = self._table
        return len(table) > 1 and bool(
            (table[:, _AMPLITUDE] > 3 * np.sqrt(table[:, _VARIANCE])).any()
        )

    @property
    def satellites(self) -> set[str]:
        return set(self._owners)

    @property
    def finest_rad(self) -> float:
        table = self._table
        face_on = table[:, _AREA] * (table[:, _AMPLITUDE] / table[:, _AREA]).max()
        variance = (
            table[:, _VARIANCE]
            + (self._calibration * table[:, _AMPLITUDE]) ** 2
            + (self._floor * face_on) ** 2
        )
        return 1 / math.sqrt(float((face_on**2 / variance)[table[:, _AMPLITUDE] > 0].sum()) / 2)

    def __call__(self, directions: Floats, blur_rad: float) -> Floats:
        blur = blur_rad * math.sqrt(max(1.0, len(self._table) / 6))
        floor, pulls = math.hypot(self._floor, blur), np.empty(len(self._table))
        parts = np.array_split(directions, len(directions) // _DIRECTIONS_AT_ONCE + 1)
        return np.concatenate([self._score(part, floor, blur_rad, pulls) for part in parts])

    def _score(self, directions: Floats, floor: float, blur_rad: float, pulls: Floats) -> Floats:
        areas = self._response.band_area_cm2(directions)
        return _score(directions, areas, self._table, self._calibration, floor, blur_rad, pulls)

    def reconcile(self, direction: Floats) -> str | None:
        """If the rates misfit their best direction, drop the satellite to blame, or widen all. Says what it did."""
        pulls = np.empty(len(self._table))
        self._score(direction[None], self._floor, 0.0, pulls)
        worst = self._owners[int(np.argmax(abs(pulls)))]
        rest = np.array([owner != worst for owner in self._owners])
        scatter = (
            max(1.0, float(np.sqrt(np.mean(pulls[rest] ** 2))) * 0.8) if rest.any() else np.inf
        )
        if (
            abs(pulls).max() > _OUTLIER_SIGMA * scatter
            and len(set(self._owners)) > 3 + self._dropped
        ):
            self._table, self._owners = (
                self._table[rest],
                [owner for owner in self._owners if owner != worst],
            )
            self._response = self._response.select(rest)
            self._dropped += 1
            return (
                f"the count rates of {worst} contradict the others by {abs(pulls).max():.0f} sigma, so "
                "they are not used"
            )
        chi2, dof = float(pulls @ pulls), max(1, len(pulls) - 3)
        if chdtrc(dof, chi2) > _MISFIT_CHANCE:
            return None
        factor = max(2.0, math.sqrt(chi2 / dof))
        self._calibration, self._floor = (
            max(self._calibration, 0.01) * factor,
            max(self._floor * factor, 0.01),
        )
        return "the count rates fit the response model badly, so its errors were widened; check the normals and areas"


@kernel
def _score(
    directions: Floats,
    areas: Floats,
    table: Floats,
    calibration: float,
    floor: float,
    blur_rad: float,
    pulls: Floats,
) -> Floats:
    """`pulls` receives the last direction's residuals."""
    result = np.empty(len(directions))
    shape, doubt = np.empty(len(table)), np.empty(len(table))
    least_flux = 0.3 * (table[:, _AMPLITUDE] / table[:, _AREA]).max()
    for pixel in range(len(directions)):
        x, y, z = directions[pixel]
        for at in range(len(table)):
            row = table[at]
            response, clear = areas[pixel, at], 1.0
            downward = x * row[_NADIR] + y * row[_NADIR + 1] + z * row[_NADIR + 2]
            edge = row[_LIMB_RAD] + 2.5 * blur_rad
            if (
                downward > 1 - (row[_EARTH_RAD] + edge) ** 2 / 2 - 0.3 * row[_EARTH_RAD] ** 4
                and row[_EARTH_RAD] > 0
            ):
                clear = min(
                    max(0.5 + (math.acos(min(downward, 1.0)) - row[_EARTH_RAD]) / (2 * edge), 0.0),
                    1.0,
                )
            shape[at] = response * clear
            doubt[at] = (
                (calibration * shape[at]) ** 2
                + (floor * row[_AREA]) ** 2
                + (response**2 / 3 if 0 < clear < 1 else 0.0)
            )
        flux, information = least_flux * 3, 0.0
        for _ in range(3):
            overlap = information = 0.0
            for at in range(len(table)):
                gain = shape[at] / (table[at, _VARIANCE] + flux * flux * doubt[at])
                overlap += gain * table[at, _AMPLITUDE]
                information += gain * shape[at]
            flux = max(overlap / (information + 1e-300), least_flux)
        total = -1.5 * math.log(flux) - 0.5 * math.log1p(flux * flux * information)
        for at in range(len(table)):
            widening = 1 + flux * flux * doubt[at] / table[at, _VARIANCE]
            pulls[at] = (table[at, _AMPLITUDE] - flux * shape[at]) / math.sqrt(
                table[at, _VARIANCE] * widening
            )
            total -= 0.5 * (pulls[at] ** 2 + math.log(widening))
        result[pixel] = total
    return result
