"""Accuracy and coverage under `paper`, with the P-P plot. About 8 minutes on 2 cores."""

import argparse
from typing import Any

import numpy as np

from groundsim.core.figures import COLOURS, MUTED, new_figure, styled
from groundsim.core.methods import NO_POSITION_DEG
from groundsim.core.seeds import child_seed
from groundsim.scenario.loading import load_scenario
from groundsim.sky.population import FLUX_BINS
from groundsim.studies.common.campaign import campaign
from tools.measure import FIGURES, coverage, manual_table
from tools.trials import LocalizationTrial, Miss, localization_trial

ALL = (FLUX_BINS[0][0], FLUX_BINS[-1][1])
SMOOTH = {"shape": "gaussian", "width_s": 0.16}
# The name, the fluxes and the burst.
CASES = [
    *((f"short, flux bin {number}", fluxes, {}) for number, fluxes in enumerate(FLUX_BINS, 1)),
    ("smooth", (1.9, 1.9), SMOOTH),
    ("long", ALL, {"shape": "long"}),
]
HEADER = [
    "Bursts",
    "Method",
    "Number",
    "Refused",
    "Miss (deg)",
    "Over the bound",
    "In 68%",
    "In 90%",
]


def row(name: str, method: str, misses: list[Miss], bounds: list[float]) -> list[Any]:
    angles, levels = np.array(misses).T
    quantiles = np.quantile([angles, angles / bounds], 0.68, axis=1).tolist()
    return [
        name,
        f"`{method}`",
        len(misses),
        int((angles == NO_POSITION_DEG).sum()),
        *quantiles,
        *coverage(levels),
    ]


@styled()
def draw_coverage(results: dict[str, list[LocalizationTrial]]) -> None:
    figure, count = new_figure(4.4, 11), min(map(len, results.values()))
    grid = np.linspace(0, 1, 100)
    band = 1.96 * np.sqrt(grid * (1 - grid) / count)
    for axes, title in zip(figure.subplots(1, 2), ("timing", "joint"), strict=True):
        axes.set_prop_cycle(color=[*COLOURS, *COLOURS], linestyle=["-"] * 6 + ["--"] * 6)
        for name, trials in results.items():
            misses = [each.miss if title == "joint" else each.timing_miss for each in trials]
            levels = np.sort([miss.credible_level for miss in misses])
            axes.plot(levels, np.linspace(0, 1, len(levels)), linewidth=1.1, label=name)
        label = f"95% band for {count}"
        axes.fill_between(grid, grid - band, grid + band, color=MUTED, alpha=0.3, lw=0, label=label)
        axes.set(title=title, xlabel="Credible level", ylabel="Share of bursts inside")
        axes.set(xlim=(0, 1), ylim=(0, 1))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(FIGURES / "coverage.png", dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bursts", type=int, default=300)
    parser.add_argument("--seed", type=int, default=7001)
    options = parser.parse_args()
    rows, drawn = [], {}
    scenario = load_scenario(settings=["environment.preset=paper", "detector.gain_error=0.03"])
    with campaign() as trials:
        for name, fluxes, burst in CASES:
            seeds = [child_seed(options.seed, name, number) for number in range(options.bursts)]
            tasks = [(scenario, seed, fluxes, burst, "joint") for seed in seeds]
            results = trials.map(name, localization_trial, tasks)
            bounds = [each.bound_deg for each in results]
            rows.append(row(name, "timing", [each.timing_miss for each in results], bounds))
            rows.append(row(name, "joint", [each.miss for each in results], bounds))
            if not burst:
                drawn[name] = results
    manual_table("accuracy", HEADER, rows)
    draw_coverage(drawn)


if __name__ == "__main__":
    main()
