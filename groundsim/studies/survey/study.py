"""The survey: maps and their summary.

On request it also checks them against the emulator, and looks for a better placement.
"""

import functools
import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from flightsw.numeric import Floats
from groundsim.core.errors import InputError
from groundsim.core.methods import NO_POSITION_DEG, Method
from groundsim.core.progress import Progress, silent
from groundsim.core.skymap import pixel_directions
from groundsim.emulator.algorithms import source_files
from groundsim.emulator.network import Emulation
from groundsim.emulator.world import World
from groundsim.orbits.constellation import period_s
from groundsim.scenario.loading import changed
from groundsim.scenario.model import Scenario
from groundsim.scenario.paths import input_files
from groundsim.sky.population import FLUX_BINS
from groundsim.studies.common.campaign import Campaign, campaign
from groundsim.studies.survey import error_radius, placement
from groundsim.studies.survey.availability import availability, belt_background
from groundsim.studies.survey.calibration import Calibration, fit_efficiency
from groundsim.studies.survey.designs import at_equal_mass, design_trial
from groundsim.studies.survey.predictor import Predictor, Snapshots
from groundsim.studies.survey.results import COLUMNS, Placement, Shares, SkyStatistics, SurveyResult
from groundsim.studies.survey.shares import BurstSample, SharePredictor
from groundsim.studies.survey.verification import verify, verify_shares

_SEARCH_STEPS = 18
_GROUND_TRACK_S = 10 * 86400.0  # after which Galileo's repeats


class SurveyStudy:
    """Building one checks all input, before any worker starts."""

    command = "survey"

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self.inputs = input_files(scenario)
        if scenario.survey.verify:
            Emulation(World(scenario, start_s=scenario.duration_s))  # It builds the trigger.
            self.inputs += source_files(scenario.trigger.algorithm)
        Calibration.of(scenario)
        self._world = self._candidates = over_one_orbit(scenario)
        if count := scenario.survey.place:
            self._candidates = over_one_orbit(changed(scenario, constellation={"equipped": "all"}))
            if not 2 <= count <= (most := self._candidates.fleet.in_constellation):
                raise InputError(
                    f"survey.place = {count}: there are {most} satellites to choose from, "
                    "and it takes two"
                )
        if scenario.survey.designs and not scenario.survey.bursts:
            raise InputError('survey.designs needs environment.preset = "ae8", or survey.bursts')
        self._designs = at_equal_mass(self._world.scenario) if scenario.survey.designs else []

    def run(self, campaign: Campaign) -> SurveyResult:
        scenario = self._scenario
        world = self._world
        settings = self._scenario.survey
        predictor = Predictor(scenario, scenario.ground.method or "joint", campaign)
        moment, orbit, blind = sky_maps(predictor, world, campaign.progress, campaign.threads)
        names = [each.name for each in world.fleet.equipped]
        snapshots = snapshots_of(world, settings.steps)
        timing = failures = best = None
        if predictor.method == "joint":
            directions = placement.scattered_directions(settings.steps, 3)
            by_timing = Predictor(scenario, "timing", campaign)
            timing = by_timing.mean_radii_deg(snapshots, directions).tolist()
        if settings.failures:
            failures = placement.failure_losses(predictor, snapshots, names)
        checks_errors = settings.verify and not settings.bursts
        if settings.place:
            best = best_placement(predictor, self._candidates, settings.place, campaign)
        result = SurveyResult(
            scenario,
            method=predictor.method,
            satellites=names,
            flux_bins=FLUX_BINS,
            orbit=SkyStatistics.of(orbit),
            no_position_share=blind.tolist(),
            moment=SkyStatistics.of(moment),
            orbit_s=world.scenario.duration_s,
            efficiency=None if predictor.efficiency is None else predictor.efficiency.tolist(),
            timing_mean_error_deg=timing,
            failures=failures,
            placement=best,
            verification=verify(predictor, world.scenario, campaign) if checks_errors else None,
            background=belt_background(world),
        )
        return self._with_shares(result, campaign) if settings.bursts else result

    def _with_shares(self, result: SurveyResult, campaign: Campaign) -> SurveyResult:
        world, scenario = self._world, self._world.scenario
        shares = share_predictor(world, result.method, "shares", campaign).shares()
        efficiency = fit_efficiency(Calibration.of(scenario), campaign).tolist()
        joint = result.method == "joint"
        tasks = [(each, efficiency, joint) for each in self._designs]
        return replace(
            result,
            availability=availability(world),
            shares=shares,
            designs=campaign.map("Comparing designs", design_trial, tasks) if tasks else None,
            share_verification=verify_shares(shares, scenario, campaign)
            if scenario.survey.verify
            else None,
        )


def share_predictor(
    world: World, method: Method, use: str, trials: Campaign, efficiency: Floats | None = None
) -> SharePredictor:
    """`xcorr` has the shares of `timing`."""
    sample = BurstSample.draw(world, world.scenario.survey.bursts or 0, use)
    efficiency = (
        fit_efficiency(Calibration.of(world.scenario), trials) if efficiency is None else efficiency
    )
    return SharePredictor(world, sample, efficiency, method == "joint")


def over_one_orbit(scenario: Scenario) -> World:
    """The world for one period of the first satellite, with nothing injected.

    The belt of `ae8` turns with the Earth, so there it lasts `survey.duration_s`.
    """
    bare = changed(scenario, duration_s=1.0, burst=[], particle=[], fault=[], command=[])
    world = World(bare)
    if len(world.fleet.equipped) < 2:
        raise InputError(
            "constellation.equipped: a survey needs at least two satellites, "
            f"not {len(world.fleet.equipped)}"
        )
    orbit_s = period_s(world.fleet.equipped[0].orbit, world.timeline.epoch_s)
    varies_daily = world.truth.radiation or scenario.environment.surroundings
    duration_s = scenario.survey.duration_s if varies_daily else orbit_s
    return World(changed(bare, duration_s=duration_s))


def snapshots_of(world: World, steps: int) -> Snapshots:
    return Snapshots.of(
        world,
        world.timeline.epoch_s + world.scenario.duration_s * np.arange(steps) / steps,
    )


def sky_maps(
    predictor: Predictor,
    world: World,
    progress: Progress = silent,
    threads: int = 1,
    only: Sequence[int] | None = None,
) -> tuple[Floats, Floats, Floats]:
    """The maps at the epoch and averaged over the orbit, for all satellites or `only` some.

    With them comes each flux bin's share of sky and time with no position.
    """
    settings = world.scenario.survey
    snapshots = snapshots_of(world, settings.steps)
    snapshots = snapshots if only is None else snapshots.only(only)
    directions = pixel_directions(settings.order, np.arange(12 << 2 * settings.order))
    parts = np.array_split(directions, threads)
    blind = np.zeros(len(FLUX_BINS))
    moment, total = np.zeros((2, len(directions), len(COLUMNS)))
    with ThreadPoolExecutor(threads) as pool:
        for step in range(settings.steps):
            maps = np.concatenate(
                list(pool.map(functools.partial(predictor.at, snapshots, step), parts))
            )
            moment = moment if step else maps
            total += maps
            blind += (
                maps[:, error_radius.RADIUS : error_radius.MINOR_AXIS] >= NO_POSITION_DEG - 1e-6
            ).mean(axis=0)
            progress("Mapping", (step + 1) / settings.steps)
    return moment, total / settings.steps, blind / settings.steps


def best_placement(
    predictor: Predictor, candidates: World, count: int, trials: Campaign
) -> Placement:
    """Search on a coarse grid from several starts, or on a sample of bursts if there are shares.

    The placements found, and even spacing, are then judged on the survey's grid or bursts.
    """
    scenario, free = candidates.scenario, candidates.fleet.in_constellation
    fixed = range(free, len(candidates.fleet.equipped))
    # The coarse grid cannot tell placements apart that differ by a few parts in a thousand.
    found = [[math.ceil(number * free / count) for number in range(count)]]

    def described(chosen: Sequence[int], shares: Shares | None = None) -> Placement:
        names = [candidates.fleet.equipped[number].name for number in chosen]
        maps = sky_maps(predictor, candidates, only=[*chosen, *fixed])[1]
        digits = "".join("01"[number in chosen] for number in range(free))
        mask = " ".join(digits[at : at + 8] for at in range(0, free, 8))
        errors = SkyStatistics.of(maps).mean_error_deg
        return Placement(names, None if scenario.constellation.orbits else mask, errors, shares)

    if not scenario.survey.bursts:
        tasks = [(scenario, predictor.method, count, start) for start in range(placement.STARTS)]
        found += trials.map("Placing", _search_trial, tasks)
        results = map(described, sorted(set(map(tuple, found))))
        return min(results, key=lambda each: placement.merit(np.array(each.mean_error_deg)))
    searched, judge = (
        share_predictor(world, predictor.method, use, trials, predictor.efficiency)
        for world, use in ((for_search(candidates), "search"), (candidates, "shares"))
    )
    for start in range(placement.STARTS):
        trials.progress("Placing", start / placement.STARTS)
        found.append(
            placement.descend(
                lambda chosen: -searched.shares([*chosen, *fixed]).merit, free, count, start
            )
        )
    judged = [(each, judge.shares([*each, *fixed])) for each in found]
    return described(*max(judged, key=lambda pair: pair[1].merit))


def for_search(world: World) -> World:
    """The world for ten days, since a placement that is best on one day is not on the others.

    It stays as it is if files may not reach so far, or if the user asked for less than a day.
    """
    scenario = world.scenario
    files = [scenario.constellation.orbits, scenario.environment.flux_table]
    files += [each.orbits for each in scenario.spacecraft]
    if not world.truth.radiation or any(files) or scenario.duration_s < 86400:
        return world
    no_strikes = {"showers": 0, "afterglows": 0}  # which would take long to draw
    duration_s = max(scenario.duration_s, _GROUND_TRACK_S)
    return World(changed(scenario, duration_s=duration_s, environment=no_strikes))


def _search_trial(scenario: Scenario, method: Method, count: int, start: int) -> list[int]:
    world = World(scenario)
    with campaign(workers=1) as alone:
        predictor = Predictor(scenario, method, alone)
    return placement.search(
        predictor, snapshots_of(world, _SEARCH_STEPS), world.fleet.in_constellation, count, start
    )
