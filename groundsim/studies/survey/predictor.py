"""Predicts the localisation error for any satellites, directions and times.

The kernels know one band. A plate with the areas A_c and the backgrounds B_c in its channels enters
them with the area A = sum(A_c) and the background A^2 / sum(A_c^2 / B_c). That gives it the right
information both for a faint burst and for a bright one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from flightsw.modes import Mode
from flightsw.numeric import Flags, Floats, Ints
from groundsim.core.methods import Method
from groundsim.core.response import Response
from groundsim.core.vectors import tangents
from groundsim.emulator.world import World
from groundsim.orbits.occultation import occulted
from groundsim.scenario.model import Scenario
from groundsim.spacecraft.model import Spacecraft
from groundsim.studies.common.backgrounds import MeanBackground
from groundsim.studies.common.campaign import Campaign
from groundsim.studies.survey import calibration, error_radius, fisher, pairs

_DIRECTIONS_AT_ONCE = 1024  # keeps the tables of areas in the processor's cache
_Geometry = tuple[Floats, Floats, Ints, Floats, Floats]


@dataclass(frozen=True)
class Snapshots:
    """Satellites at some times."""

    gst_s: Floats  # [step]
    positions: Floats  # [step, satellite, 3]
    responses: list[Response]  # [step]: the plates of all satellites, in GCRS
    first_plates: Ints  # [satellite + 1]: where each satellite's plates begin among those
    background_per_s: Floats  # [plate, channel], without the belt of `ae8`
    # [step, plate, channel]: the factor by which that belt raises it; infinite in safe mode
    belt_factor: Floats

    @classmethod
    def of(cls, world: World, gst_s: Floats) -> "Snapshots":
        satellites = world.fleet.equipped
        states = [satellite.orbit_attitude(gst_s) for satellite in satellites]
        turned = [
            map(satellite.response.rotated, axes)
            for satellite, (_, _, axes) in zip(satellites, states, strict=True)
        ]
        return cls(
            gst_s,
            np.stack([position for position, _, _ in states], axis=1),
            [Response.joined(step) for step in zip(*turned, strict=True)],
            np.cumsum([0, *(len(each.response.names) for each in satellites)]),
            np.concatenate([world.background_per_s(each) for each in satellites]),
            np.concatenate([_belt_factor(world, each, gst_s) for each in satellites], axis=1),
        )

    def only(self, numbers: Sequence[int]) -> "Snapshots":
        plates = [np.arange(*self.first_plates[number : number + 2]) for number in numbers]
        chosen = np.concatenate(plates)
        return Snapshots(
            self.gst_s,
            np.ascontiguousarray(self.positions[:, list(numbers)]),
            [response.select(chosen) for response in self.responses],
            np.cumsum([0, *map(len, plates)]),
            self.background_per_s[chosen],
            self.belt_factor[:, chosen],
        )

    def _hidden(self, step: int, directions: Floats) -> Flags:
        """[direction, plate]"""
        hidden = occulted(self.positions[step], self.gst_s[step], directions[:, None])
        return np.repeat(hidden, np.diff(self.first_plates), axis=1)

    def for_pairs(self, step: int, directions: Floats) -> _Geometry:
        """The first arguments of `by_pairs`. An area is the geometric one times the fraction of its
        face-on signal to noise that the plate has."""
        response = self.responses[step]
        areas = response.effective_area_cm2(directions)
        shown = areas[..., 0]
        if response.has_tables or (self.belt_factor[step] != 1).any():
            best = (response.face_on_cm2() ** 2 / self.background_per_s).sum(axis=-1)
            background_per_s = self.background_per_s * self.belt_factor[step]
            shown = response.area_cm2 * np.sqrt((areas**2 / background_per_s).sum(-1) / best)
        shown[self._hidden(step, directions)] = 0
        return directions, self.positions[step], self.first_plates, response.area_cm2, shown

    def for_fisher(
        self, step: int, directions: Floats, with_slopes: bool
    ) -> tuple[*_Geometry, Floats, Floats, Floats]:
        """The first arguments of `by_fisher`."""
        response = self.responses[step]
        areas = response.effective_area_cm2(directions)
        total = areas.sum(axis=-1)
        background_per_s = self.background_per_s * self.belt_factor[step]
        total[:, np.isinf(background_per_s[:, 0])] = 0
        backgrounds = np.tile(background_per_s[:, 0], (len(directions), 1))
        if response.channels > 1:
            backgrounds = total**2 / ((areas**2 / background_per_s).sum(axis=-1) + 1e-30)
        total[self._hidden(step, directions)] = 0
        east = north = total  # The kernel does not use them for timing.
        if with_slopes:
            east, north = (
                response.band_slope_cm2(directions, each) for each in tangents(directions)
            )
        floor = calibration.rate_floor_cm2(response)
        positions = self.positions[step]
        return directions, positions, self.first_plates, floor, total, east, north, backgrounds


def _belt_factor(world: World, satellite: Spacecraft, gst_s: Floats) -> Floats:
    if not (world.truth.radiation or world.scenario.environment.surroundings):
        return np.ones((len(gst_s), *world.background_per_s(satellite).shape))
    background = MeanBackground.of(world, satellite, gst_s)
    return np.where(
        (background.mode == Mode.SAFE)[:, None, None], np.inf, background.variance_factor
    )


class Predictor:
    """Building one measures, or fetches from the cache, what its method needs."""

    def __init__(self, scenario: Scenario, method: Method, trials: Campaign) -> None:
        self.method = method
        self._scenario = scenario
        self._calibration = measured = calibration.Calibration.of(scenario)
        self.efficiency: Floats | None = None
        if method == "xcorr":
            matrix = calibration.accuracy_matrix(measured, scenario.survey.rebin, trials)
            self._table = 1 / (_lag_errors_s(matrix) ** 2 + 2 * measured.clock_sigma_s**2)
        else:
            self.efficiency = calibration.fit_efficiency(measured, trials)
            classes = calibration.with_efficiency(
                measured, calibration.burst_classes(measured), self.efficiency[:, None]
            )
            self._table = np.ascontiguousarray(classes.reshape(-1, 4).T)

    def at(self, snapshots: Snapshots, step: int, directions: Floats) -> Floats:
        """A row for each direction, with the columns that `error_radius` names."""
        parts = np.array_split(directions, len(directions) // _DIRECTIONS_AT_ONCE + 1)
        return np.concatenate([self._at(snapshots, step, part) for part in parts])

    def _at(self, snapshots: Snapshots, step: int, directions: Floats) -> Floats:
        scenario, measured = self._scenario, self._calibration
        if self.method == "xcorr":
            return pairs.by_pairs(
                *snapshots.for_pairs(step, directions),
                self._table,
                measured.detector.largest_cm2,
                scenario.survey.co_add == "all",
            )
        sigma = measured.rate_sigma if self.method == "joint" else -1.0
        return fisher.by_fisher(
            *snapshots.for_fisher(step, directions, with_slopes=self.method == "joint"),
            self._table,
            measured.clock_sigma_s,
            sigma,
        )

    def mean_radii_deg(self, snapshots: Snapshots, directions: Floats) -> Floats:
        """For each flux bin, over all steps; `directions` has a set for each step."""
        columns = slice(error_radius.RADIUS, error_radius.MINOR_AXIS)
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
    """The accuracy matrix on the kernel's grid of areas.

    Below its smallest area no pair gives a lag.
    """
    shares = pairs.LOOKUP_TOP * (np.arange(pairs.LOOKUP_STEPS + 1) / pairs.LOOKUP_STEPS) ** 2
    logs = np.log(np.maximum(shares, 1e-9))
    measured = np.log(calibration.MATRIX_AREAS)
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
