"""Renews the tables that come with the package: the built-in response, and the survey's fits."""

import json

from groundsim.scenario.loading import load_scenario
from groundsim.spacecraft.detector.monte_carlo import ship
from groundsim.studies.common.campaign import campaign
from groundsim.studies.survey.calibration import SHIPPED, Calibration, fit_pulls

PRESETS = ("paper", "meo", "ae8")


def calibration_of(preset: str) -> Calibration:
    return Calibration.of(load_scenario(settings=[f"environment.preset={preset}"]))


def ship_fits() -> None:
    fits = {}
    with campaign() as trials:
        for calibration in map(calibration_of, PRESETS):
            pulls = fit_pulls(calibration, trials)
            fits[calibration.description] = [[round(each, 3) for each in own] for own in pulls]
    SHIPPED.write_text(json.dumps(fits, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    ship(load_scenario().detector.design())
    ship_fits()
