"""False triggers, sensitivity and the veto, over 30 satellite-days in each environment. About 15 minutes on 2 cores."""

import argparse

from groundsim.emulator.world import World
from groundsim.scenario.loading import load_scenario
from groundsim.studies.campaign import campaign
from groundsim.studies.tune.study import collect, lowest_allowed
from groundsim.studies.tune.trials import Candidate
from tools.measure import table

DEFAULT = Candidate("coherent", {}, [5.3, 5.4, 5.5, 5.6, 5.7, 5.8, 5.9, 6.0, 6.2, 6.5])
GBM = Candidate("gbm", {}, [3.6, 3.7, 3.8, 3.9, 4.0, 4.1, 4.2, 4.3, 4.4, 4.5, 4.7, 5.0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=float, default=30)
    parser.add_argument("--seed", type=int, default=7003)
    options = parser.parse_args()
    for preset in ("meo", "paper"):
        settings = [
            f"environment.preset={preset}",
            f"tune.satellite_days={options.days}",
            "tune.bursts=600",
        ]
        world = World(load_scenario(seed=options.seed, settings=settings))
        with campaign() as trials:
            evidence = collect(
                trials, world, [DEFAULT, GBM], "benchmark", {"quick_look": 0, "record_per_s": 0}
            )
        rows = [("coherent, default", evidence[0].details(DEFAULT.thresholds.index(5.8)))]
        for each in evidence:
            level = lowest_allowed(
                [each.row(level) for level in range(len(each.candidate.thresholds))],
                world.scenario.tune,
            )
            rows.append(
                (f"{each.candidate.name}, at 1 a day", each.details(-1 if level is None else level))
            )
        keys = (
            "threshold",
            "false_counted",
            "false_per_day",
            "flux50",
            "network_flux50",
            "particle_triggers_per_day_without_veto",
        )
        table(
            [preset, *keys, "flux50 interval", "removed", "lost", "causes"],
            (
                [
                    name,
                    *(row[key] for key in keys),
                    "{:.3f} to {:.3f}".format(*row["flux50_interval"]),
                    f"{row['particle_triggers_removed'] or 0:.2%}",
                    f"{row['bursts_lost_to_veto']:.2%}",
                    ", ".join(
                        f"{cause} {each['count']}" for cause, each in row["false_by_cause"].items()
                    ),
                ]
                for name, row in rows
            ),
        )
        print(
            f"\nFlux at 50%, coherent over gbm: {rows[1][1]['flux50'] / rows[2][1]['flux50']:.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
