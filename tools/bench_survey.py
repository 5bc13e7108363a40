"""The survey's predictions against the emulator, and its placements.

The placements are compared with the paper's. About 8 minutes.
"""

import json
import tempfile

import numpy as np

from groundsim.studies.common.campaign import campaign
from groundsim.studies.survey.placement import merit
from groundsim.studies.survey.predictor import Predictor
from groundsim.studies.survey.study import best_placement, over_one_orbit
from tools.compare_paper import BASE, configured, row_trial
from tools.measure import command, manual_table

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
            rows.append([name, check["predicted_deg"], check["achieved_deg"], by_burst])
    header = ["Configuration", "Predicted (deg)", "Achieved (deg)"]
    manual_table("survey", [*header, "Miss / prediction, burst by burst (95% interval)"], rows)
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
            ours = merit(np.array(best.mean_error_deg))
            rows.append([count, best.mask, ours, f"{ours / papers:.3f}"])
    header = [
        "Satellites",
        "Best mask found",
        "Error (deg)",
        "Error relative to the paper's best mask",
    ]
    manual_table("placements", header, rows)


if __name__ == "__main__":
    main()
