"""False triggers, sensitivity and the veto, in each environment.

About 7 minutes on 2 cores, for 10 satellite-days.
"""

import argparse
from unittest import mock

from groundsim.scenario.loading import load_scenario
from groundsim.sky import particles
from groundsim.studies.campaign import campaign
from groundsim.studies.tune.candidates import Candidate
from groundsim.studies.tune.figures import Evidence
from groundsim.studies.tune.results import CandidateFigures, RecordCost
from groundsim.studies.tune.study import collect, lowest_allowed
from tools.measure import table

DEFAULT = Candidate("coherent", {}, [5.3, 5.4, 5.5, 5.6, 5.7, 5.8, 5.9, 6.0, 6.2, 6.5])
GBM = Candidate("gbm", {}, [3.6, 3.7, 3.8, 3.9, 4.0, 4.1, 4.2, 4.3, 4.4, 4.5, 4.7, 5.0])
ONE_PLATE = Candidate(
    "gbm", {"plates": 1}, [5.0, 5.1, 5.2, 5.3, 5.4, 5.5, 5.6, 5.7, 5.8, 5.9, 6.0, 6.2, 6.5]
)
COLUMNS = (
    "threshold",
    "false_counted",
    "false_per_day",
    "flux50",
    "network_flux50",
    "particle_triggers_per_day_without_veto",
    "particle_triggers_removed",
    "bursts_lost_to_veto",
)


def measure(
    preset: str, seed: int, days: float, bursts: int, candidates: list[Candidate]
) -> list[Evidence]:
    settings = [
        f"environment.preset={preset}",
        f"tune.satellite_days={days}",
        f"tune.bursts={bursts}",
    ]
    scenario = load_scenario(seed=seed, settings=settings)
    with campaign() as trials:
        return collect(trials, scenario, 12, candidates, "benchmark", RecordCost(0, 0))


def at_one_a_day(evidence: Evidence) -> CandidateFigures:
    rows = [evidence.row(level) for level in range(len(evidence.candidate.thresholds))]
    level = lowest_allowed(rows, evidence.scenario.tune)
    return evidence.details(-1 if level is None else level)


def show(title: str, rows: list[CandidateFigures]) -> None:
    table(
        [title, *COLUMNS, "flux50 interval", "causes"],
        (
            [
                row.candidate,
                *(getattr(row, key) for key in COLUMNS),
                " to ".join(f"{each or 0:.3f}" for each in row.flux50_interval),
                ", ".join(f"{cause} {each.count}" for cause, each in row.false_by_cause.items()),
            ]
            for row in rows
        ),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=float, default=10)
    parser.add_argument("--seed", type=int, default=7003)
    options = parser.parse_args()
    usual = DEFAULT.thresholds.index(5.8)
    for preset in ("meo", "paper"):
        evidence = measure(preset, options.seed, options.days, 600, [DEFAULT, GBM, ONE_PLATE])
        show(preset, [evidence[0].details(usual), *map(at_one_a_day, evidence)])
    # The workers are forked, so they see the patch. False triggers are then common enough for a
    # sixth of the time.
    with mock.patch.object(particles, "OVERLOAD_S", 0.0):
        (evidence_without,) = measure("meo", options.seed, options.days / 6, 10, [DEFAULT])
    show("meo, no overload", [evidence_without.details(usual)])


if __name__ == "__main__":
    main()
