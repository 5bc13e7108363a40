"""The survey: maps, their summary, and on request a check against the emulator and a better placement."""

import functools
import math
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from flightsw.numeric import Floats
from groundsim.core.errors import InputError
from groundsim.core.methods import NO_POSITION_DEG, Method, checked_method
from groundsim.core.progress import Progress, silent
from groundsim.core.seeds import child_seed, stream
from groundsim.core.skymap import pixel_directions
from groundsim.emulator.world import World
from groundsim.formats.results import (
    SUMMARY,
    check_destination,
    staged,
    stamped,
    write_csv,
    write_json,
)
from groundsim.formats.skymap_fits import write_flat_maps
from groundsim.scenario.loading import changed, input_files, scenario_text
from groundsim.scenario.model import Scenario
from groundsim.sky.population import FLUX_BINS, draw_flux
from groundsim.studies.campaign import Campaign, campaign, cores
from groundsim.studies.run import emulate
from groundsim.studies.snapshot import random_burst
from groundsim.studies.survey import kernels, placement
from groundsim.studies.survey.predictor import Predictor, Snapshots, period_s

_BINS = range(1, len(FLUX_BINS) + 1)
COLUMNS = (
    "IN_VIEW",
    "AREA",
    *(f"ERROR{number}" for number in _BINS),
    *(f"MINOR{number}" for number in _BINS),
)
_SEARCH_STEPS = 18
_ONSET_S = 1.0


def survey(
    scenario: Scenario,
    out: str | Path,
    *,
    method: Method | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> dict[str, Any]:
    """Map the localisation error of a scenario's constellation, and write the results to `out`."""
    from groundsim.report.survey_page import write_survey_page

    check_destination(Path(out))
    scenario = changed(
        scenario, ground={"method": checked_method(method) or scenario.ground.method or "joint"}
    )
    world, settings = over_one_orbit(scenario), scenario.survey
    candidates = (
        over_one_orbit(changed(scenario, constellation={"equipped": "all"}))
        if settings.place
        else world
    )
    if settings.place and not 2 <= settings.place <= candidates.fleet.in_constellation:
        raise InputError(
            f"survey.place = {settings.place}: there are {candidates.fleet.in_constellation} satellites to choose "
            "from, and it takes two"
        )
    with campaign(
        Path(out),
        workers=workers,
        scheduler=scheduler,
        progress=progress,
        inputs=input_files(scenario),
    ) as trials:
        predictor = Predictor(scenario, scenario.ground.method or "joint", trials)
        moment, orbit, blind = sky_maps(predictor, world, progress, workers or cores())
        summary = stamped(
            {
                "method": predictor.method,
                "satellites": [each.name for each in world.fleet.equipped],
                "flux_bins": [list(each) for each in FLUX_BINS],
                **statistics(orbit),
                "no_position_share": blind.tolist(),
                "moment": statistics(moment),
                "orbit_s": world.scenario.duration_s,
                "efficiency": None
                if predictor.efficiency is None
                else predictor.efficiency.tolist(),
            }
        )
        if predictor.method == "joint":
            timing = Predictor(scenario, "timing", trials).mean_radii_deg(
                snapshots_of(world, settings.steps),
                placement.scattered_directions(settings.steps, 3),
            )
            summary["timing_mean_error_deg"] = timing.tolist()
        if settings.failures:
            summary["failures"] = placement.failure_losses(
                predictor, snapshots_of(world, settings.steps), summary["satellites"]
            )
        if settings.place:
            summary["placement"] = best_placement(predictor, candidates, settings.place, trials)
        if settings.verify:
            summary["verification"] = _verify(predictor, world, trials)
        with staged(Path(out), "survey") as folder:
            (folder / "scenario.toml").write_text(scenario_text(scenario), encoding="utf-8")
            for name, maps in (("moment", moment), ("orbit", orbit)):
                write_flat_maps(
                    folder / f"{name}.fits",
                    dict(zip(COLUMNS, maps.T, strict=True)),
                    world.timeline.epoch_tick,
                )
            write_csv(folder / "summary.csv", _rows(summary))
            write_survey_page(folder / "report.html", scenario, summary, moment, orbit)
            write_json(folder / SUMMARY, summary)
    return summary


def over_one_orbit(scenario: Scenario) -> World:
    """The world for one period of the first satellite, with nothing injected."""
    bare = changed(scenario, duration_s=1.0, burst=[], particle=[], fault=[], command=[])
    world = World(bare)
    if len(world.fleet.equipped) < 2:
        raise InputError(
            f"constellation.equipped: a survey needs at least two satellites, not {len(world.fleet.equipped)}"
        )
    return World(
        changed(bare, duration_s=period_s(world.fleet.equipped[0], world.timeline.epoch_s))
    )


def snapshots_of(world: World, steps: int) -> Snapshots:
    return Snapshots.of(
        world.fleet.equipped,
        world.timeline.epoch_s + world.scenario.duration_s * np.arange(steps) / steps,
    )


def sky_maps(
    predictor: Predictor, world: World, progress: Progress = silent, threads: int = 1
) -> tuple[Floats, Floats, Floats]:
    """The maps at the epoch and averaged over the orbit, and each flux bin's share of sky and time with no position."""
    settings = world.scenario.survey
    snapshots, directions = (
        snapshots_of(world, settings.steps),
        pixel_directions(settings.order, np.arange(12 << 2 * settings.order)),
    )
    parts, blind = np.array_split(directions, threads), np.zeros(len(FLUX_BINS))
    moment, total = np.zeros((2, len(directions), len(COLUMNS)))
    with ThreadPoolExecutor(threads) as pool:
        for step in range(settings.steps):
            maps = np.concatenate(
                list(pool.map(functools.partial(predictor.at, snapshots, step), parts))
            )
            moment = moment if step else maps
            total += maps
            blind += (maps[:, kernels.RADIUS : kernels.MINOR_AXIS] >= NO_POSITION_DEG - 1e-6).mean(
                axis=0
            )
            progress("Mapping", (step + 1) / settings.steps)
    return moment, total / settings.steps, blind / settings.steps


def statistics(maps: Floats) -> dict[str, Any]:
    radii = maps[:, kernels.RADIUS : kernels.MINOR_AXIS]
    quantiles = zip(
        ("best", "p50", "p90", "worst"),
        np.quantile(radii, [0, 0.5, 0.9, 1], axis=0).tolist(),
        strict=True,
    )
    return {
        "mean_error_deg": radii.mean(axis=0).tolist(),
        **{f"{name}_error_deg": values for name, values in quantiles},
        "satellites_in_view_mean": float(maps[:, kernels.IN_VIEW].mean()),
        "effective_area_cm2_mean": float(maps[:, kernels.AREA].mean()),
    }


def best_placement(
    predictor: Predictor, candidates: World, count: int, trials: Campaign
) -> dict[str, Any]:
    """Search on a coarse grid from several starts, then judge their finds and even spacing on the survey's grid."""
    scenario, free = candidates.scenario, candidates.fleet.in_constellation
    tasks = [(scenario, predictor.method, count, start) for start in range(placement.STARTS)]
    # The coarse grid cannot tell placements apart that differ by a few parts in a thousand.
    even, results = [math.ceil(number * free / count) for number in range(count)], []
    for chosen in sorted(set(map(tuple, [even, *trials.map("Placing", _search_trial, tasks)]))):
        names = [candidates.fleet.equipped[number].name for number in chosen]
        maps = sky_maps(predictor, World(changed(scenario, constellation={"equipped": names})))[1]
        digits = "".join("01"[number in chosen] for number in range(free))
        mask = (
            None
            if scenario.constellation.orbits
            else " ".join(digits[at : at + 8] for at in range(0, free, 8))
        )
        results.append(
            {"equipped": names, "mask": mask, "mean_error_deg": statistics(maps)["mean_error_deg"]}
        )
    return min(results, key=lambda each: placement.merit(np.array(each["mean_error_deg"])))


def _search_trial(scenario: Scenario, method: Method, count: int, start: int) -> list[int]:
    world = World(scenario)
    with campaign(workers=1) as alone:
        predictor = Predictor(scenario, method, alone)
    return placement.search(
        predictor, snapshots_of(world, _SEARCH_STEPS), world.fleet.in_constellation, count, start
    )


def _burst_world(scenario: Scenario, number: int) -> World:
    seed = child_seed(scenario.seed, "verify", number)
    flux = draw_flux(stream(seed, "flux"), *FLUX_BINS[number % len(FLUX_BINS)])
    quick = changed(scenario, downlink={"policy": "quick_look"})
    return World(
        random_burst(
            quick, seed, _ONSET_S, _ONSET_S + scenario.downlink.quick_look_s + 3, peak_flux=flux
        )
    )


def _verify_trial(scenario: Scenario, number: int) -> float:
    miss_deg = emulate(_burst_world(scenario, number)).injected[0].miss_deg
    return NO_POSITION_DEG if miss_deg is None else float(miss_deg)


def _verify(predictor: Predictor, world: World, trials: Campaign) -> dict[str, Any]:
    """Bursts of all four flux bins go through trigger, relay and ground; each has its own prediction."""
    numbers = range(world.scenario.survey.verify)
    misses = np.array(
        trials.map("Verifying", _verify_trial, [(world.scenario, number) for number in numbers])
    )
    predicted = np.empty(len(misses))
    for number in numbers:
        each = _burst_world(world.scenario, number)
        snapshots = Snapshots.of(each.fleet.equipped, np.array([each.timeline.epoch_s + _ONSET_S]))
        predicted[number] = predictor.at(snapshots, 0, each.truth.bursts[0].direction[None])[
            0, kernels.RADIUS + number % len(FLUX_BINS)
        ]
    # Where the predictions are right, miss over prediction is under 1 for 68% of the bursts.
    ratios, spread = misses / predicted, 1.96 * math.sqrt(0.68 * 0.32 / len(misses))
    low, ratio, high = np.quantile(
        ratios, np.clip([0.68 - spread, 0.68, 0.68 + spread], 0, 1)
    ).tolist()
    return {
        "bursts": len(misses),
        "achieved_over_predicted": ratio,
        "interval": [low, high],
        "not_localized": int((misses == NO_POSITION_DEG).sum()),
        "predicted_deg": math.degrees(kernels.pooled_radius(np.radians(predicted))),
        "achieved_deg": float(np.quantile(misses, 0.68)),
        "predictions_deg": predicted.tolist(),
        "misses_deg": misses.tolist(),
    }


def _rows(summary: dict[str, Any]) -> list[dict[str, Any]]:
    return [
        {"span": span, "flux_bin": number + 1, "flux_low": low, "flux_high": high}
        | {key: values[number] for key, values in part.items() if key.endswith("_error_deg")}
        for span, part in (("orbit", summary), ("moment", summary["moment"]))
        for number, (low, high) in enumerate(FLUX_BINS)
    ]
