"""Single trials of the triangulator on simulated bursts, scored against the truth."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from groundsim.core.methods import NO_POSITION_DEG, Method
from groundsim.core.observation import NotLocalizedError, Observation
from groundsim.core.seeds import stream
from groundsim.core.skymap import SkyMap
from groundsim.core.vectors import from_radec, separation_deg
from groundsim.emulator.world import World
from groundsim.localize.locate import locate
from groundsim.scenario.model import Scenario
from groundsim.sky.population import draw_flux
from groundsim.studies.common.snapshot import bound_deg, observe, random_burst

_ONSET_S = 60.0


class Miss(NamedTuple):
    angle_deg: float
    credible_level: float  # of the truth

    @classmethod
    def of(cls, skymap: SkyMap | None, scenario: Scenario) -> "Miss":
        """For the scenario's first burst. Without a map, the miss is 180 degrees."""
        if skymap is None:
            return cls(NO_POSITION_DEG, 1.0)
        truth = from_radec(scenario.burst[0].ra_deg, scenario.burst[0].dec_deg)
        return cls(float(separation_deg(skymap.best, truth)), float(skymap.level_at(truth)))


class LocalizationTrial(NamedTuple):
    bound_deg: float
    miss: Miss
    timing_miss: Miss  # by timing alone


def trial_observation(
    scenario: Scenario,
    seed: int,
    fluxes: tuple[float, float],
    burst: Mapping[str, object],
    bin_s: float | None = None,
) -> tuple[World, Observation]:
    """One burst of random direction, moment and flux.

    With `bin_s`, the curves are summed into wider bins, whose phase differs between satellites.
    """
    flux = draw_flux(stream(seed, "flux"), *fluxes)
    world = World(random_burst(scenario, seed, _ONSET_S, 3 * _ONSET_S, peak_flux=flux, **burst))
    wide = burst.get("shape") == "long" or (bin_s or 0) > 0.1
    before_s, after_s = (60.0, 120.0) if wide else (15.0, 20.0)
    observation = observe(world, _ONSET_S - before_s, _ONSET_S + after_s, _ONSET_S)
    if bin_s is None:
        return world, observation
    own_bin_s = scenario.detector.built().bin_s
    factor, rng = round(bin_s / own_bin_s), stream(seed, "bin phases")
    satellites = []
    for each in observation.satellites:
        first = int(rng.integers(factor))
        whole = each.curve.rows(slice(first, first + (len(each.curve) - first) // factor * factor))
        satellites.append(replace(each, curve=whole.regular(factor * own_bin_s)))
    return world, replace(observation, satellites=tuple(satellites))


def localization_trial(
    scenario: Scenario,
    seed: int,
    fluxes: tuple[float, float],
    burst: Mapping[str, object],
    method: Method,
    bin_s: float | None = None,
) -> LocalizationTrial:
    """The miss of the method, and of timing alone, for a `trial_observation`."""
    world, observation = trial_observation(scenario, seed, fluxes, burst, bin_s)
    try:
        found = locate(observation, method)
        maps = [found.skymap, found.timing_map if found.method == "joint" else found.skymap]
    except NotLocalizedError:
        maps = [None, None]
    own, timing = (Miss.of(skymap, world.scenario) for skymap in maps)
    return LocalizationTrial(bound_deg(world, world.truth.bursts[0]), own, timing)
