"""The study: scan all thresholds, set each candidate to the limit, pick the best and confirm it."""

import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np

from flightsw.clock import TICKS_PER_S
from flightsw.trigger.interface import SCORE_FLOOR, Setup
from groundsim.core.errors import InputError
from groundsim.core.progress import Progress, silent
from groundsim.core.seeds import child_seed
from groundsim.emulator.algorithms import algorithm_factory, source_file
from groundsim.emulator.world import World
from groundsim.formats.results import (
    SUMMARY,
    check_destination,
    staged,
    stamped,
    write_csv,
    write_json,
)
from groundsim.scenario.loading import changed, input_files, scenario_text
from groundsim.scenario.model import Scenario
from groundsim.scenario.studies import Tune
from groundsim.studies.campaign import Campaign, campaign
from groundsim.studies.tune.figures import Evidence
from groundsim.studies.tune.trials import Candidate, background_trial, burst_trial, record_cost

_TRIAL_S = 3600.0
_PILOT_S, _PILOT_TRIGGERS = 900.0, 4
_STEPS = np.concatenate(
    [np.arange(0, 0.5, 0.02), [0.55, 0.6, 0.7, 0.85, 1.0, 1.5]]
)  # over the lowest threshold, as shares
_MOST_CANDIDATES = 64
_USUAL_LIMIT_PER_DAY = 1.0


def tune(
    scenario: Scenario,
    out: str | Path,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> dict[str, Any]:
    """Compare the candidates of `scenario.tune`, and write the best setting as `best.toml` in `out`."""
    from groundsim.report.tune_page import write_tune_page

    check_destination(Path(out))
    settings, world = scenario.tune, World(scenario)
    candidates = _expand(settings, world)
    inputs = [*input_files(scenario), *(source_file(each.algorithm) for each in candidates)]
    with campaign(
        Path(out), workers=workers, scheduler=scheduler, progress=progress, inputs=inputs
    ) as trials:
        cost = trials.map("Sizing a record", record_cost, [(scenario,)])[0]
        evidence = collect(
            trials, world, _with_thresholds(trials, scenario, candidates), "Scanning", cost
        )
        scans = [
            [each.row(level) for level in range(len(each.candidate.thresholds))]
            for each in evidence
        ]
        levels = [lowest_allowed(rows, settings) for rows in scans]
        compared: list[dict[str, Any]] = [
            each.details(len(rows) - 1 if level is None else level)
            | {"meets_limit": level is not None}
            for each, rows, level in zip(evidence, scans, levels, strict=True)
        ]
        best = min(
            (each for each in compared if each["meets_limit"]),
            key=lambda each: each["flux50"] or math.inf,
            default=None,
        )
        confirmation = None
        if best:
            chosen = Candidate(best["algorithm"], best["parameters"], [best["threshold"]])
            confirmation = collect(trials, world, [chosen], "Confirming", cost)[0].details(0)
            confirmation["verdict"] = _verdict(confirmation, settings)
        asked = settings.max_false_per_day is not None or settings.max_bytes_per_day is not None
        summary = stamped(
            {
                "ok": not asked
                or (confirmation is not None and confirmation["verdict"] != "refuted"),
                "limits": {
                    "false_per_day": _false_limit(settings),
                    "bytes_per_day": settings.max_bytes_per_day,
                },
                "satellite_days": settings.satellite_days,
                "bursts": settings.bursts,
                "satellites": len(world.fleet.equipped),
                "record_bytes": cost,
                "candidates": compared,
                "best": best
                and {
                    key: best[key] for key in ("candidate", "algorithm", "parameters", "threshold")
                }
                | {"scenario": "best.toml"},
                "confirmation": confirmation,
            }
        )
        with staged(Path(out), "tune") as folder:
            if best:
                trigger = {key: best[key] for key in ("algorithm", "parameters", "threshold")}
                (folder / "best.toml").write_text(
                    scenario_text(changed(scenario, trigger=trigger)), encoding="utf-8"
                )
            write_csv(folder / "thresholds.csv", [row for rows in scans for row in rows])
            write_csv(
                folder / "efficiency.csv",
                [_flat(each, point) for each in compared for point in each["efficiency"]],
            )
            write_tune_page(folder / "report.html", scenario, summary, scans)
            write_json(folder / SUMMARY, summary)
    return summary


def _expand(settings: Tune, world: World) -> list[Candidate]:
    """Every combination of each grid, checked by building it."""
    if settings.shape == "scenario" and not world.scenario.burst:
        raise InputError('tune.shape = "scenario" needs a [[burst]]')
    if (
        sum(math.prod(map(len, each.grid.values())) for each in settings.candidate)
        > _MOST_CANDIDATES
    ):
        raise InputError(
            f"tune.candidate: the grids make more than the limit of {_MOST_CANDIDATES} candidates"
        )
    candidates = [
        Candidate(each.algorithm, each.parameters | dict(zip(each.grid, values, strict=True)), [])
        for each in settings.candidate
        for values in itertools.product(*each.grid.values())
    ]
    setup = Setup(world.timeline.bin_ticks / TICKS_PER_S, world.fleet.equipped[0].response.names)
    for each in candidates:
        each.thresholds.append(
            algorithm_factory(each.algorithm, each.parameters)(setup).default_threshold
        )
    return candidates


def _with_thresholds(
    trials: Campaign, scenario: Scenario, candidates: list[Candidate]
) -> list[Candidate]:
    """Each candidate's scan starts where a short pilot shows a few hundred statistical triggers a day."""
    if scenario.tune.thresholds:
        return [
            each._replace(thresholds=sorted(set(scenario.tune.thresholds))) for each in candidates
        ]
    ladders = [
        each._replace(
            thresholds=np.geomspace(SCORE_FLOOR, max(3 * each.thresholds[0], 12), 50).tolist()
        )
        for each in candidates
    ]
    pilots = trials.map(
        "Finding the range",
        background_trial,
        [(scenario, child_seed(scenario.seed, "pilot"), _PILOT_S, [each]) for each in ladders],
    )
    scans = []
    for candidate, ladder, (pilot,) in zip(candidates, ladders, pilots, strict=True):
        busy = [
            level
            for level, tally in zip(ladder.thresholds, pilot, strict=True)
            if tally["on"].get("statistical", 0) > _PILOT_TRIGGERS
        ]
        levels = np.round(max(busy, default=SCORE_FLOOR) * (1 + _STEPS), 2)
        scans.append(
            candidate._replace(
                thresholds=sorted({*levels.tolist(), max(candidate.thresholds[0], SCORE_FLOOR)})
            )
        )
    return scans


def collect(
    trials: Campaign, world: World, candidates: list[Candidate], stage: str, cost: dict[str, float]
) -> list[Evidence]:
    """The stage's name goes into the seeds, so a confirmation shares no data with the scan."""
    scenario, days = world.scenario, world.scenario.tune.satellite_days
    count = math.ceil(days * 86400 / _TRIAL_S)
    backgrounds = trials.map(
        f"{stage} background",
        background_trial,
        [
            (
                scenario,
                child_seed(scenario.seed, stage, "background", number),
                days * 86400 / count,
                candidates,
            )
            for number in range(count)
        ],
    )
    bursts = trials.map(
        f"{stage} bursts",
        burst_trial,
        [
            (scenario, child_seed(scenario.seed, stage, "burst", number), candidates)
            for number in range(scenario.tune.bursts)
        ],
    )
    return Evidence.gather(
        scenario, candidates, len(world.fleet.equipped), days, backgrounds, bursts, cost
    )


def _false_limit(settings: Tune) -> float | None:
    unasked = settings.max_false_per_day is None and settings.max_bytes_per_day is None
    return _USUAL_LIMIT_PER_DAY if unasked else settings.max_false_per_day


def _excess(row: dict[str, Any], settings: Tune) -> float:
    """The highest ratio of a figure to its limit."""
    limits = {
        "false_per_day": _false_limit(settings),
        "network_bytes_per_day": settings.max_bytes_per_day,
    }
    return float(max(row[key] / limit for key, limit in limits.items() if limit))


def lowest_allowed(rows: list[dict[str, Any]], settings: Tune) -> int | None:
    """A threshold so low that the trigger never falls quiet again counts few triggers; so all above must pass too."""
    broken = [level for level, row in enumerate(rows) if _excess(row, settings) > 1]
    lowest = max(broken, default=-1) + 1
    return lowest if lowest < len(rows) else None


def _verdict(confirmation: dict[str, Any], settings: Tune) -> str:
    """`confirmed` if the whole interval is within the limit, `refuted` if all of it is beyond, else `consistent`."""
    rate, excess = confirmation["false_per_day"], _excess(confirmation, settings)
    if not rate:
        limit = _false_limit(settings)
        return (
            "confirmed"
            if limit
            and not settings.max_bytes_per_day
            and confirmation["false_per_day_high"] <= limit
            else "consistent"
        )
    low, high = (excess * confirmation[f"false_per_day_{end}"] / rate for end in ("low", "high"))
    return "refuted" if low > 1 else "confirmed" if high <= 1 else "consistent"


def _flat(candidate: dict[str, Any], point: dict[str, Any]) -> dict[str, Any]:
    row = {
        "candidate": candidate["candidate"],
        "threshold": candidate["threshold"],
        "flux": point["flux"],
        "bursts": point["bursts"],
    }
    for who in ("satellite", "network"):
        row |= dict(
            zip(
                (who, f"{who}_low", f"{who}_high"),
                (point[who], *point[f"{who}_interval"]),
                strict=True,
            )
        )
    return row
