"""Recomputes the paper's two accuracy tables and measures each of its claims. Prints Markdown.

The tables are read from `paper/` under `GRBNET_REFERENCE_DATA` (default `../shared`).
"""

import csv
import os
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import spearmanr

from flightsw.numeric import Floats
from groundsim.core.methods import Method
from groundsim.core.seeds import child_seed
from groundsim.core.skymap import pixel_directions
from groundsim.core.vectors import unit
from groundsim.emulator.world import World
from groundsim.formats.results import as_json
from groundsim.orbits import earth
from groundsim.scenario.loading import changed, load_scenario
from groundsim.scenario.model import Scenario
from groundsim.studies.campaign import Campaign, campaign
from groundsim.studies.survey import kernels
from groundsim.studies.survey.predictor import Predictor
from groundsim.studies.survey.results import SkyStatistics
from groundsim.studies.survey.study import over_one_orbit, sky_maps
from groundsim.studies.trials import localization_trial
from tools.measure import ROOT, table

PAPER = Path(os.environ.get("GRBNET_REFERENCE_DATA", ROOT.parent / "shared")) / "paper"
BASE = load_scenario(settings=["environment.preset=paper"])
ALL, TWELVE, NINE = "all", "10101010 10101010 10101010", "10010010 10010010 10010010"
SEED = 7005


def configured(geometry: int = 3, equipped: str = TWELVE, **sections: Any) -> Scenario:
    return changed(
        BASE, detector={"geometry": geometry}, constellation={"equipped": equipped}, **sections
    )


def maps_of(scenario: Scenario, method: Method) -> tuple[Floats, Floats, Floats]:
    with campaign(workers=1) as alone:
        return sky_maps(Predictor(scenario, method, alone), over_one_orbit(scenario))


class SurveyRow(NamedTuple):
    mean_error_deg: list[float]
    moment: dict[str, list[float]]


def row_trial(scenario: Scenario, method: Method) -> SurveyRow:
    moment, orbit, _ = maps_of(scenario, method)
    return SurveyRow(
        SkyStatistics.of(orbit).mean_error_deg,
        {
            key: value
            for key, value in as_json(SkyStatistics.of(moment)).items()
            if key.endswith("_deg")
        },
    )


def spaced(values: Any) -> str:
    return " / ".join(f"{value:.0f}" if value >= 10 else f"{value:.2g}" for value in values)


def tables(trials: Campaign) -> dict[tuple[int, str], Floats]:
    means, fractions = (
        list(csv.DictReader((PAPER / name).read_text().splitlines()))
        for name in ("mean_accuracy.csv", "sky_fraction_accuracy.csv")
    )
    keys = list(dict.fromkeys((int(row["geometry"]), row["equipped"]) for row in means + fractions))
    start = time.perf_counter()
    Predictor(BASE, "xcorr", trials)
    ours = dict(
        zip(
            keys,
            trials.map("rows", row_trial, [(configured(*key), "xcorr") for key in keys]),
            strict=True,
        )
    )
    print(f"{len(keys)} rows in {time.perf_counter() - start:.0f} s")
    theirs = np.array([[float(row[f"bin{number}_deg"]) for number in range(1, 5)] for row in means])
    found = np.array([ours[int(row["geometry"]), row["equipped"]].mean_error_deg for row in means])
    table(
        ["Geometry", "Equipped", "Ours (deg)", "Ours over the paper's"],
        (
            [row["geometry"], row["equipped"], spaced(a), spaced(a / b)]
            for row, a, b in zip(means, found, theirs, strict=True)
        ),
    )
    print(
        f"\nRank correlation {spearmanr(found.ravel(), theirs.ravel())[0]:.3f}; median ratio "
        f"{np.median(found / theirs):.2f}"
    )
    rows = []
    for row in fractions:
        moment, names = (
            ours[int(row["geometry"]), row["equipped"]].moment,
            ("best", "p50", "p90", "worst"),
        )
        values = [moment[f"{name}_error_deg"][int(row["flux_bin"]) - 1] for name in names]
        rows.append(
            [
                row["geometry"],
                row["equipped"],
                row["flux_bin"],
                values,
                [float(row[f"{name}_deg"]) for name in names],
            ]
        )
    table(
        ["Geometry", "Equipped", "Flux bin", "Ours: best / 50% / 90% / worst", "The paper's"],
        ([*row[:3], spaced(row[3]), spaced(row[4])] for row in rows),
    )
    print(
        f"\nRank correlation {spearmanr(np.ravel([row[3] for row in rows]), np.ravel([row[4] for row in rows]))[0]:.3f}"
    )
    return {key: np.array(value.mean_error_deg) for key, value in ours.items()}


def claims(trials: Campaign, means: dict[tuple[int, str], Floats]) -> None:
    variants: dict[str, tuple[Scenario, Method]] = {
        "four blind": (configured(survey={"co_add": "all"}), "xcorr"),
        "five blind": (configured(5, survey={"co_add": "all"}), "xcorr"),
        "3 ms": (configured(survey={"rebin": 1}), "xcorr"),
        "6 ms": (configured(survey={"rebin": 2}), "xcorr"),
        "timing": (configured(), "timing"),
    }
    for scenario, method in variants.values():
        Predictor(scenario, method, trials)
    mean = {
        name: np.array(each.mean_error_deg)
        for name, each in zip(
            variants, trials.map("claims", row_trial, list(variants.values())), strict=True
        )
    }
    twelve = means[3, TWELVE]
    usual, orbit, _ = maps_of(BASE, "xcorr")
    eyes = abs(
        pixel_directions(5, np.arange(len(orbit)))
        @ unit(earth.sun(World(BASE).timeline.epoch_s)[0])
    ) > np.cos(np.radians(10))
    radii, minor = slice(kernels.RADIUS, kernels.MINOR_AXIS), slice(kernels.MINOR_AXIS, None)
    lunar = maps_of(configured(spacecraft=[{"kind": "lunar"}]), "xcorr")[0]
    ratios = {
        "zenith plate over sideways plates": means[1, TWELVE] / twelve,
        "9 satellites over 12": means[3, NINE] / twelve,
        "12 over 24": twelve / means[3, "11111111 11111111 11111111"],
        "6 antipodal (first mask) over 6 not": means[3, "10001000 10001000 10001000"]
        / means[3, "10010000 00010010 10010000"],
        "6 antipodal (second mask) over 6 not": means[3, "10001000 00100010 10001000"]
        / means[3, "10010000 00010010 10010000"],
        "eyes over the whole sky": orbit[eyes, radii].mean(axis=0) / twelve,
        "five plates over four, co-added blindly": mean["five blind"] / mean["four blind"],
        "five plates over four, helpful only": means[5, TWELVE] / twelve,
        "6 ms over 3 ms": mean["6 ms"] / mean["3 ms"],
        "best re-binning over 3 ms": twelve / mean["3 ms"],
        "xcorr at 3 ms over timing": mean["3 ms"] / mean["timing"],
        "xcorr re-binned over timing": twelve / mean["timing"],
        "short axis without the Moon over with, best tenth of the sky": np.quantile(
            usual[:, minor] / lunar[:, minor], 0.9, axis=0
        ),
        "68% radius without the Moon over with": usual[:, radii].mean(axis=0)
        / lunar[:, radii].mean(axis=0),
    }
    table(
        ["Ratio of errors", "Flux bins 1 to 4"],
        ([name, " / ".join(f"{value:.2f}" for value in ratio)] for name, ratio in ratios.items()),
    )
    shapes = {
        "Gaussian of 0.16 s": {"shape": "gaussian"},
        "sharp rise, decay of 0.25 s": {"shape": "norris", "width_s": 0.25, "rise_s": 0.002},
    }
    rows, imperfect = [], changed(BASE, detector={"gain_error": 0.03})
    for name, shape in shapes.items():
        results = trials.map(
            name,
            localization_trial,
            [(imperfect, child_seed(SEED, name, n), (1.9, 1.9), shape, "joint") for n in range(60)],
        )
        rows.append(
            [
                name,
                *(
                    np.quantile(
                        [
                            (each.bound_deg, each.timing_miss.angle_deg, each.miss.angle_deg)
                            for each in results
                        ],
                        0.68,
                        axis=0,
                    ).tolist()
                ),
            ]
        )
    table(
        ["GRB 170817A as", "Timing bound (deg)", "68% of timing misses", "68% of joint misses"],
        rows,
    )


def main() -> None:
    with campaign() as trials:
        claims(trials, tables(trials))


if __name__ == "__main__":
    main()
