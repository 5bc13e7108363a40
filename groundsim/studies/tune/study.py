"""The study: scan all thresholds, set each candidate to the limit, pick the best and confirm it."""

import itertools
import math
from dataclasses import replace

import numpy as np

from flightsw.trigger.interface import SCORE_FLOOR
from groundsim.core.errors import InputError
from groundsim.core.seeds import child_seed
from groundsim.emulator.algorithms import algorithm_factory, source_file
from groundsim.emulator.world import World
from groundsim.scenario.loading import input_files
from groundsim.scenario.model import Scenario
from groundsim.scenario.studies import Tune
from groundsim.studies.campaign import Campaign
from groundsim.studies.tune.figures import Evidence
from groundsim.studies.tune.results import (
    BestSetting,
    Limits,
    RecordCost,
    ThresholdFigures,
    TuneResult,
)
from groundsim.studies.tune.trials import (
    Candidate,
    background_trial,
    burst_trial,
    outside_the_belt,
    record_cost,
)

_TRIAL_S = 3600.0
_PILOT_S, _PILOT_TRIGGERS = 900.0, 4
# How far each threshold lies above the lowest, as a fraction of it.
_STEPS = np.concatenate([np.arange(0, 0.5, 0.02), [0.55, 0.6, 0.7, 0.85, 1.0, 1.5]])
_MOST_CANDIDATES = 64
_USUAL_LIMIT_PER_DAY = 1.0


class TuneStudy:
    """Building one checks all input, before any worker starts."""

    command = "tune"

    def __init__(self, scenario: Scenario) -> None:
        self._world = World(scenario)
        self._candidates = _expand(scenario.tune, self._world)
        sources = [source_file(each.algorithm) for each in self._candidates]
        self.inputs = [*input_files(scenario), *sources]

    def run(self, campaign: Campaign) -> TuneResult:
        scenario, satellites = self._world.scenario, len(self._world.fleet.equipped)
        settings = scenario.tune
        (cost,) = campaign.map("Sizing a record", record_cost, [(scenario,)])
        candidates = _with_thresholds(campaign, scenario, self._candidates)
        scans, compared = [], []
        for evidence in collect(campaign, scenario, satellites, candidates, "Scanning", cost):
            rows = [evidence.row(level) for level in range(len(evidence.candidate.thresholds))]
            level = lowest_allowed(rows, settings)
            figures = evidence.details(len(rows) - 1 if level is None else level)
            scans.append(rows)
            compared.append(replace(figures, meets_limit=level is not None))
        best = confirmation = None
        if allowed := [each for each in compared if each.meets_limit]:
            won = min(allowed, key=lambda each: each.flux50 or math.inf)
            best = BestSetting(won.candidate, won.algorithm, won.parameters, won.threshold)
            chosen = [Candidate(won.algorithm, won.parameters, [won.threshold])]
            (evidence,) = collect(campaign, scenario, satellites, chosen, "Confirming", cost)
            fresh = evidence.details(0)
            confirmation = replace(fresh, verdict=_verdict(fresh, settings))
        asked = settings.max_false_per_day is not None or settings.max_bytes_per_day is not None
        return TuneResult(
            scenario,
            scans,
            ok=not asked or (confirmation is not None and confirmation.verdict != "refuted"),
            limits=Limits(_false_limit(settings), settings.max_bytes_per_day),
            satellite_days=settings.satellite_days,
            bursts=settings.bursts,
            satellites=satellites,
            duty_cycle=evidence.duty_cycle,
            science_days=evidence.days * evidence.duty_cycle,
            record_bytes=cost,
            candidates=compared,
            best=best,
            confirmation=confirmation,
        )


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
    setup = world.trigger_setup(world.fleet.equipped[0])
    for each in candidates:
        each.thresholds.append(
            algorithm_factory(each.algorithm, each.parameters)(setup).default_threshold
        )
    return candidates


def _with_thresholds(
    trials: Campaign, scenario: Scenario, candidates: list[Candidate]
) -> list[Candidate]:
    """The thresholds to scan for each candidate.

    A scan starts where a short pilot shows a few hundred statistical triggers a day.
    """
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
        [
            (outside_the_belt(scenario), child_seed(scenario.seed, "pilot"), _PILOT_S, [each])
            for each in ladders
        ],
    )
    scans = []
    for candidate, ladder, pilot in zip(candidates, ladders, pilots, strict=True):
        busy = [
            level
            for level, tally in zip(ladder.thresholds, pilot.tallies[0], strict=True)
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
    trials: Campaign,
    scenario: Scenario,
    satellites: int,
    candidates: list[Candidate],
    stage: str,
    cost: RecordCost,
) -> list[Evidence]:
    """The stage's name goes into the seeds, so a confirmation shares no data with the scan."""
    days = scenario.tune.satellite_days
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
    return Evidence.gather(scenario, candidates, satellites, backgrounds, bursts, cost)


def _false_limit(settings: Tune) -> float | None:
    unasked = settings.max_false_per_day is None and settings.max_bytes_per_day is None
    return _USUAL_LIMIT_PER_DAY if unasked else settings.max_false_per_day


def _excess(row: ThresholdFigures, settings: Tune) -> float:
    """The highest ratio of a figure to its limit."""
    limits = {
        "false_per_day": _false_limit(settings),
        "network_bytes_per_day": settings.max_bytes_per_day,
    }
    return float(max(getattr(row, key) / limit for key, limit in limits.items() if limit))


def lowest_allowed(rows: list[ThresholdFigures], settings: Tune) -> int | None:
    """A threshold passes only if all above it pass too.

    One so low that the trigger never falls quiet again would count few triggers.
    """
    broken = [level for level, row in enumerate(rows) if _excess(row, settings) > 1]
    lowest = max(broken, default=-1) + 1
    return lowest if lowest < len(rows) else None


def _verdict(confirmation: ThresholdFigures, settings: Tune) -> str:
    """Judge an interval against the limit.

    It is `confirmed` if all of it is within the limit, `refuted` if all of it is beyond, and
    otherwise `consistent`.
    """
    rate, excess = confirmation.false_per_day, _excess(confirmation, settings)
    if not rate:
        limit = _false_limit(settings)
        return (
            "confirmed"
            if limit and not settings.max_bytes_per_day and confirmation.false_per_day_high <= limit
            else "consistent"
        )
    low, high = (
        excess * end / rate
        for end in (confirmation.false_per_day_low, confirmation.false_per_day_high)
    )
    return "refuted" if low > 1 else "confirmed" if high <= 1 else "consistent"
