"""The survey's speed, its predictions against the emulator, and its placements.

The placements are compared with the paper's. About 8 minutes.
"""

import json
import tempfile

import numpy as np

from groundsim.studies.campaign import campaign
from groundsim.studies.survey.placement import merit
from groundsim.studies.survey.predictor import Predictor
from groundsim.studies.survey.study import best_placement, over_one_orbit
from tools.compare_paper import BASE, configured, row_trial
from tools.measure import command, table

CHECKS = {
    "12 satellites, geometry 3, `meo` in one band, `joint`": ["format=1", "ground.method=joint"],
    "9 satellites, geometry 5, `paper`, `timing`": [
        "ground.method=timing",
        "environment.preset=paper",
        "detector.geometry=5",
        "constellation.equipped=10010010 10010010 10010010",
    ],
    "12 satellites, geometry 2, `paper`, `xcorr`": [
        "ground.method=xcorr",
        "environment.preset=paper",
        "detector.geometry=2",
    ],
}
MASKS = {
    6: ["10001000 10001000 10001000", "10001000 00100010 10001000", "10010000 00010010 10010000"],
    9: ["10010010 10010010 10010010", "10010010 01001001 10100100"],
    12: ["10101010 10101010 10101010", "10101010 01010101 10101010"],
}


def main() -> None:
    with tempfile.TemporaryDirectory() as out:
        rows = []
        for name, settings in CHECKS.items():
            output = command(
                "survey",
                "--out",
                out,
                "--json",
                "--verify",
                200,
                "--seed",
                7006,
                *(f"--set={each}" for each in settings),
            )[2]
            check = json.loads(output)["verification"]
            by_burst = "{:.2f} ({:.2f} to {:.2f})".format(
                check["achieved_over_predicted"], *check["interval"]
            )
            rows.append(
                [
                    name,
                    check["predicted_deg"],
                    check["achieved_deg"],
                    check["achieved_deg"] / check["predicted_deg"],
                    by_burst,
                ]
            )
        table(
            ["Configuration", "Predicted (deg)", "Achieved (deg)", "Ratio", "Burst by burst (95%)"],
            rows,
        )
        warm = {
            method: command(
                "survey",
                "--out",
                out,
                "--method",
                method,
                "--set=constellation.equipped=all",
                "--set=environment.preset=paper",
            )
            for method in ("xcorr", "timing", "joint")
        }
        table(
            ["24 satellites, warm", "s", "peak MB"],
            ([method, seconds, round(peak)] for method, (seconds, peak, _) in warm.items()),
        )
    rows = []
    with campaign() as trials:
        predictor = Predictor(BASE, "xcorr", trials)
        everyone = over_one_orbit(configured(equipped="all"))
        for count, masks in MASKS.items():
            best = best_placement(predictor, everyone, count, trials)
            papers = min(
                merit(np.array(each.mean_error_deg))
                for each in trials.map(
                    "masks", row_trial, [(configured(equipped=mask), "xcorr") for mask in masks]
                )
            )
            rows.append(
                [
                    count,
                    best.mask,
                    merit(np.array(best.mean_error_deg)),
                    papers,
                    f"{merit(np.array(best.mean_error_deg)) / papers:.3f}",
                ]
            )
    table(
        ["Satellites", "Mask found", "Its error (deg)", "The paper's best mask (deg)", "Ratio"],
        rows,
    )


if __name__ == "__main__":
    main()
