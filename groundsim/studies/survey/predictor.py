"""Predicts the localisation error for any satellites, directions and times."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from flightsw.numeric import Floats
from groundsim.core.methods import Method
from groundsim.orbits.constellation import Satellite
from groundsim.orbits.earth import GM_KM3_S2
from groundsim.scenario.model import Scenario
from groundsim.sky.scene import DIFFUSE_PER_CM2_S
from groundsim.studies.campaign import Campaign
from groundsim.studies.survey import calibration, kernels

_MOST_PLATES = 5
_LONGEST_ORBIT_S = 86400.0


@dataclass(frozen=True)
class Snapshots:
    """Satellites at some times: positions, and for each plate its normal, shadow and area."""

    positions: Floats
    plates: Floats

    @classmethod
    def of(cls, satellites: Sequence[Satellite], gst_s: Floats) -> "Snapshots":
        positions, plates = (
            np.empty((len(gst_s), len(satellites), 3)),
            np.zeros((len(gst_s), len(satellites), _MOST_PLATES, 7)),
        )
        for number, satellite in enumerate(satellites):
            positions[:, number], _, axes = satellite.orbit_attitude(gst_s)
            for step, rotated in enumerate(map(satellite.response.rotated, axes)):
                plates[step, number, : len(rotated.names)] = np.column_stack(
                    [rotated.normal, rotated.shadow, rotated.area_cm2]
                )
        return cls(
            positions,
            np.ascontiguousarray(
                plates[:, :, : max(len(each.response.names) for each in satellites)]
            ),
        )

    def only(self, numbers: Sequence[int]) -> "Snapshots":
        return Snapshots(
            *(
                np.ascontiguousarray(each[:, list(numbers)])
                for each in (self.positions, self.plates)
            )
        )


def period_s(satellite: Satellite, gst_s: float) -> float:
    (position,), (velocity,) = satellite.orbit.state(np.array([gst_s]))
    inverse_axis = 2 / np.linalg.norm(position) - velocity @ velocity / GM_KM3_S2
    return min(2 * math.pi / math.sqrt(GM_KM3_S2 * max(inverse_axis, 1e-9) ** 3), _LONGEST_ORBIT_S)


class Predictor:
    """Building one measures, or fetches from the cache, what its method needs."""

    def __init__(self, scenario: Scenario, method: Method, trials: Campaign) -> None:
        self.method, self._scenario = method, scenario
        self.efficiency: Floats | None = None
        if method == "xcorr":
            matrix = calibration.accuracy_matrix(scenario, scenario.survey.rebin, trials)
            self._table = 1 / (_lag_errors_s(matrix) ** 2 + 2 * scenario.detector.clock_sigma_s**2)
        else:
            self.efficiency, classes = (
                calibration.fit_efficiency(scenario, trials),
                calibration.burst_classes(scenario),
            )
            classes[:, :, 0] /= self.efficiency[:, None] ** 2
            # Dead time and the belts cost the amplitudes as much as the timing; an unknown shape costs them nothing.
            classes[:, :, 2] /= (
                self.efficiency[:, None] ** 2 if scenario.detector.scintillator != "ideal" else 1
            )
            self._table = np.ascontiguousarray(classes.reshape(-1, 4).T)

    def at(self, snapshots: Snapshots, step: int, directions: Floats) -> Floats:
        """A row for each direction, with the columns that `kernels` names."""
        scenario, geometry = (
            self._scenario,
            (directions, snapshots.positions[step], snapshots.plates[step]),
        )
        if self.method == "xcorr":
            return kernels.by_pairs(
                *geometry, self._table, scenario.detector.area_cm2, scenario.survey.co_add == "all"
            )
        # The fit cannot do better than it believes the plates to be known, nor better than they are.
        sigma = (
            max(scenario.ground.calibration_sigma, scenario.detector.gain_error or 0)
            if self.method == "joint"
            else -1.0
        )
        return kernels.by_fisher(
            *geometry,
            self._table,
            scenario.environment.diffuse * DIFFUSE_PER_CM2_S,
            scenario.detector.clock_sigma_s,
            sigma,
        )

    def mean_radii_deg(self, snapshots: Snapshots, directions: Floats) -> Floats:
        """For each flux bin, over all steps; `directions` has a set for each step."""
        columns = slice(kernels.RADIUS, kernels.MINOR_AXIS)
        return np.asarray(
            np.mean(
                [
                    self.at(snapshots, step, each)[:, columns].mean(axis=0)
                    for step, each in enumerate(directions)
                ],
                axis=0,
            )
        )


def _lag_errors_s(matrix: Floats) -> Floats:
    """The accuracy matrix on the kernel's grid of areas. Below its smallest area no pair gives a lag."""
    shares = kernels.LOOKUP_TOP * (np.arange(kernels.LOOKUP_STEPS + 1) / kernels.LOOKUP_STEPS) ** 2
    logs, measured = np.log(np.maximum(shares, 1e-9)), np.log(calibration.MATRIX_AREAS)
    interpolate = RegularGridInterpolator(
        (measured, measured),
        np.log(np.minimum(matrix, 10.0)).transpose(1, 2, 0),
        bounds_error=False,
        fill_value=None,
    )
    errors = np.exp(
        np.clip(interpolate(np.stack(np.meshgrid(logs, logs, indexing="ij"), axis=-1)), -20, 20)
    )
    errors[np.minimum.outer(shares, shares) < calibration.MATRIX_AREAS[0]] = np.inf
    return np.asarray(np.where(errors > 1, np.inf, errors))
