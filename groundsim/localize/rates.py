"""The likelihood of a direction, from the plates' relative rates and the Earth's shadow.

The forward fit gives each plate an amplitude a, in counts/s, with the variance V. A burst of flux F
from the direction n predicts F R(n), where R is the plate's effective area in cm2 times the
transmission past the Earth. R has the systematic variance

    U = (calibration R)^2 + (floor A)^2,

where A is the face-on area. The errors are taken as independent from plate to plate, so that

    ln L(n, F) = -1/2 sum((a - F R)^2 / (V + F^2 U) + ln(1 + F^2 U / V)).

The flux has the prior F^(-5/2), from the Euclidean law N(> F) ~ F^(-3/2). It is integrated out by
Laplace's method at its least-squares value, where the information is I = sum(R^2 / (V + F^2 U)):

    ln L(n) = ln L(n, F) - 3/2 ln F - 1/2 ln(1 + F^2 I).

The 1 in the last term limits the width of that integral to F itself, where the data do not fix F.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from flightsw.numeric import Floats, kernel
from groundsim.core.response import Response
from groundsim.localize.fit_state import SATURATED, FitState
from groundsim.orbits.earth import RADIUS_KM

# The floor in U. An attitude error of about 0.1 degrees changes R by this at grazing incidence.
_RESPONSE_FLOOR = 0.002
# Within this height of the Earth's limb, the air may or may not absorb the burst.
_LIMB_KM = 80.0
# F is kept above this fraction of the largest a / A, since its prior diverges at 0.
_LEAST_FLUX_FRACTION = 0.3
_FLUX_ITERATIONS = 3  # The weights depend on F.

# The rates say nothing unless at least one plate is this significant.
_INFORMATIVE_SIGMA = 3
# A good plate has so large a residual with a probability of 7e-6.
_OUTLIER_SIGMA = 4.5
# Errors are widened below this p-value. It is small, so that good fits keep their calibration.
_MISFIT_P_VALUE = 1e-4
# Widening starts from at least this error, since no factor would widen a stated error of 0.
_LEAST_WIDENED_ERROR = 0.01

# The columns of the table of plates: a, V, A, the unit vector to the Earth's centre, the Earth's
# angular radius, and the angle that `_LIMB_KM` subtends.
_AMPLITUDE, _VARIANCE, _AREA, _NADIR, _EARTH_RAD, _LIMB_RAD = 0, 1, 2, 3, 6, 7
_COLUMNS = 8
_DIRECTIONS_AT_ONCE = 2048  # This keeps the table of areas in the processor's cache.


class RateLikelihood:
    """ln L up to a constant, with the satellites' positions and attitudes at `time_s`."""

    def __init__(self, states: list[FitState], time_s: float, calibration_sigma: float) -> None:
        rows, responses = [], []
        self._satellite_of_row: list[str] = []
        # If no area is given at all, the plates are taken to be alike.
        no_areas = not any(np.isfinite(each.spacecraft.response.area_cm2).any() for each in states)
        for state in states:
            spacecraft = state.spacecraft
            response = spacecraft.response_at(time_s)
            if no_areas:
                response = replace(response, area_cm2=np.ones(len(response.names)))
            plates = np.column_stack([state.amplitude, _variance(state), response.area_cm2])
            known = np.flatnonzero(np.isfinite(np.hstack([plates, response.normal])).all(axis=1))
            earth = _earth_columns(spacecraft.position_at(time_s))
            rows += [[*plate, *earth] for plate in plates[known]]
            responses.append(response.select(known))
            self._satellite_of_row += [spacecraft.name] * len(known)
        self._table = np.array(rows).reshape(-1, _COLUMNS)  # [plate, column]
        self._response = Response.joined(responses)
        self._calibration = calibration_sigma
        self._floor = _RESPONSE_FLOOR
        self._dropped = 0

    @property
    def informative(self) -> bool:
        """Whether there are rates to compare, and a burst in at least one of them."""
        amplitude, variance = self._table[:, _AMPLITUDE], self._table[:, _VARIANCE]
        significant = amplitude > _INFORMATIVE_SIGMA * np.sqrt(variance)
        return len(self._table) > 1 and bool(significant.any())

    @property
    def satellites(self) -> set[str]:
        return set(self._satellite_of_row)

    @property
    def finest_rad(self) -> float:
        """The sigma on the sky, roughly.

        Under the cosine law, a lit plate's amplitude changes by up to its face-on amplitude per
        radian. The information from that is shared between two axes.
        """
        amplitude, area = self._table[:, _AMPLITUDE], self._table[:, _AREA]
        face_on = area * (amplitude / area).max()
        variance = self._table[:, _VARIANCE] + (self._calibration * amplitude) ** 2
        variance += (self._floor * face_on) ** 2
        return 1 / math.sqrt(float((face_on**2 / variance)[amplitude > 0].sum()) / 2)

    def __call__(self, directions: Floats, blur_rad: float) -> Floats:
        """ln L [pixel] for GCRS `directions` [pixel, 3], smoothed over about `blur_rad`."""
        # An offset within a pixel acts like an attitude error that all plates share. Independent
        # errors stand in for it, and those average down, which the square root makes up for.
        attitude_blur_rad = blur_rad * math.sqrt(max(1.0, len(self._table) / 6))
        floor = math.hypot(self._floor, attitude_blur_rad)
        parts = np.array_split(directions, len(directions) // _DIRECTIONS_AT_ONCE + 1)
        return np.concatenate([self._evaluate(part, floor, blur_rad)[0] for part in parts])

    def _evaluate(self, directions: Floats, floor: float, blur_rad: float) -> tuple[Floats, Floats]:
        areas = self._response.band_area_cm2(directions)
        return _marginalise_flux(directions, areas, self._table, self._calibration, floor, blur_rad)

    def reconcile(self, direction: Floats) -> str | None:
        """Test the rates at the best direction. If they fit, return None and change nothing.

        Otherwise drop the satellite that is to blame, or widen all errors, and return a warning.
        """
        _, residuals = self._evaluate(direction[None], self._floor, 0.0)
        worst_sigma = abs(residuals).max()
        worst = self._satellite_of_row[int(np.argmax(abs(residuals)))]
        rest = np.array([name != worst for name in self._satellite_of_row])
        # Where the rest has an rms residual above 1.25, an outlier must stand out from that too.
        scatter = np.inf
        if rest.any():
            scatter = max(1.0, float(np.sqrt(np.mean(residuals[rest] ** 2))) * 0.8)
        # At least three satellites must remain, and one more for each that was dropped before.
        if worst_sigma > _OUTLIER_SIGMA * scatter and len(self.satellites) > 3 + self._dropped:
            self._table = self._table[rest]
            self._satellite_of_row = [name for name in self._satellite_of_row if name != worst]
            self._response = self._response.select(rest)
            self._dropped += 1
            return (
                f"the count rates of {worst} contradict the others by {worst_sigma:.0f} sigma, so "
                "they are not used"
            )
        chi2 = float(residuals @ residuals)
        dof = max(1, len(residuals) - 3)  # Two angles and the flux were fitted.
        if chdtrc(dof, chi2) > _MISFIT_P_VALUE:
            return None
        factor = max(2.0, math.sqrt(chi2 / dof))  # At least doubling them needs few repeats.
        self._calibration = max(self._calibration, _LEAST_WIDENED_ERROR) * factor
        self._floor = max(self._floor * factor, _LEAST_WIDENED_ERROR)
        return (
            "the count rates fit the response model badly, so its errors were widened; check the "
            "normals and areas"
        )


def saturated(states: list[FitState]) -> bool:
    """Whether the brightest plates have lost so much that even their order is in doubt."""
    return bool(np.median([state.saturation_error().max() for state in states]) > SATURATED)


def _variance(state: FitState) -> Floats:
    """V [plate]: the statistical variance, and that from pile-up and saturation."""
    weights = abs(state.flux) + 1e-300
    pile_up_error = np.average(state.pile_up_error(state.flux), axis=0, weights=weights)
    lost = np.minimum(state.saturation_error(), 0.95)  # of the true amplitude, not the measured
    error = np.hypot(pile_up_error, lost / (1 - lost))
    return np.asarray(state.amplitude_sigma**2 + (state.significant_amplitude * error) ** 2)


def _earth_columns(position_km: Floats) -> list[float]:
    """The table's columns from `_NADIR` on. A position inside the Earth is never occulted."""
    distance_km = max(float(np.linalg.norm(position_km)), 1e-9)
    earth_rad = math.asin(RADIUS_KM / distance_km) if distance_km > RADIUS_KM else -1.0
    to_limb_km = math.sqrt(max(distance_km**2 - RADIUS_KM**2, 1000.0**2))
    return [*(-position_km / distance_km), earth_rad, _LIMB_KM / to_limb_km]


@kernel
def _transmission(cos_nadir: float, earth_rad: float, half_width_rad: float) -> float:
    """0 behind the Earth and 1 in the open sky, with a linear ramp across the limb."""
    # This lies below the cosine of the ramp's outer edge, and saves most of the arc cosines.
    cos_clear = 1 - (earth_rad + half_width_rad) ** 2 / 2 - 0.3 * earth_rad**4
    if cos_nadir > cos_clear and earth_rad > 0:
        above_limb_rad = math.acos(min(cos_nadir, 1.0)) - earth_rad
        return min(max(0.5 + above_limb_rad / (2 * half_width_rad), 0.0), 1.0)
    return 1.0


@kernel
def _marginalise_flux(
    directions: Floats,
    areas: Floats,
    table: Floats,
    calibration: float,
    floor: float,
    blur_rad: float,
) -> tuple[Floats, Floats]:
    """ln L [pixel], and the last direction's residuals [plate] in sigma.

    `directions` is [pixel, 3], and `areas` [pixel, plate] are the effective areas in cm2.
    """
    result = np.empty(len(directions))
    response = np.empty(len(table))  # R
    systematic = np.empty(len(table))  # U
    residuals = np.empty(len(table))
    least_flux = _LEAST_FLUX_FRACTION * (table[:, _AMPLITUDE] / table[:, _AREA]).max()
    for pixel in range(len(directions)):
        x, y, z = directions[pixel]
        for plate in range(len(table)):
            row = table[plate]
            cos_nadir = x * row[_NADIR] + y * row[_NADIR + 1] + z * row[_NADIR + 2]
            # A pixel's corner is about 2.5 times `blur_rad` from its centre.
            half_width_rad = row[_LIMB_RAD] + 2.5 * blur_rad
            transmission = _transmission(cos_nadir, row[_EARTH_RAD], half_width_rad)
            response[plate] = areas[pixel, plate] * transmission
            systematic[plate] = (calibration * response[plate]) ** 2 + (floor * row[_AREA]) ** 2
            if 0 < transmission < 1:
                # On the ramp it may be anything from 0 to 1, which has a mean square of 1/3.
                systematic[plate] += areas[pixel, plate] ** 2 / 3

        flux, information = least_flux * 3, 0.0  # This starts near the largest a / A.
        for _ in range(_FLUX_ITERATIONS):
            overlap = information = 0.0
            for plate in range(len(table)):
                variance = table[plate, _VARIANCE] + flux * flux * systematic[plate]
                gain = response[plate] / variance
                overlap += gain * table[plate, _AMPLITUDE]
                information += gain * response[plate]
            flux = max(overlap / (information + 1e-300), least_flux)

        total = -1.5 * math.log(flux) - 0.5 * math.log1p(flux * flux * information)
        for plate in range(len(table)):
            widening = 1 + flux * flux * systematic[plate] / table[plate, _VARIANCE]
            sigma = math.sqrt(table[plate, _VARIANCE] * widening)
            residuals[plate] = (table[plate, _AMPLITUDE] - flux * response[plate]) / sigma
            total -= 0.5 * (residuals[plate] ** 2 + math.log(widening))
        result[pixel] = total
    return result, residuals
