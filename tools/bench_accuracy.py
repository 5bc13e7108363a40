"""Accuracy and coverage of the triangulator, with the P-P plot. About 20 minutes on 2 cores."""

import argparse

import numpy as np

from groundsim.core.figures import COLOURS, MUTED, new_figure, styled
from groundsim.core.seeds import child_seed
from groundsim.scenario.loading import load_scenario
from groundsim.sky.population import FLUX_BINS
from groundsim.studies.campaign import campaign
from groundsim.studies.trials import localization_trial
from tools.measure import FIGURES, table

ALL = (FLUX_BINS[0][0], FLUX_BINS[-1][1])
SMOOTH = {"shape": "gaussian", "width_s": 0.16}
# Name, environment, fluxes, burst, method, and bursts as a multiple of --bursts.
CASES = [
    *(
        (f"short, flux bin {number}", "paper", fluxes, {}, "joint", 1)
        for number, fluxes in enumerate(FLUX_BINS, 1)
    ),
    ("smooth", "paper", (1.9, 1.9), SMOOTH, "joint", 2),
    ("long", "paper", ALL, {"shape": "long"}, "joint", 1),
    ("short, meo", "meo", ALL, {}, "joint", 2),
    ("short, meo, flux bin 4", "meo", FLUX_BINS[3], {}, "joint", 1),
    ("smooth, meo", "meo", (1.9, 1.9), SMOOTH, "joint", 1),
    ("long, meo", "meo", ALL, {"shape": "long"}, "joint", 1),
    ("short, xcorr", "paper", ALL, {}, "xcorr", 1),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bursts", type=int, default=400)
    parser.add_argument("--seed", type=int, default=7001)
    options = parser.parse_args()
    rows, levels = [], {}
    with campaign() as trials:
        for name, preset, fluxes, burst, method, factor in CASES:
            scenario = load_scenario(
                settings=[f"environment.preset={preset}", "detector.gain_error=0.03"]
            )
            seeds = [
                child_seed(options.seed, name, number) for number in range(factor * options.bursts)
            ]
            results = trials.map(
                name,
                localization_trial,
                [(scenario, seed, fluxes, burst, method) for seed in seeds],
            )
            column = {key: np.array([each[key] for each in results]) for key in results[0]}
            rows.append(
                [
                    name,
                    len(seeds),
                    float(np.quantile(column["timing_miss_deg"] / column["bound_deg"], 0.68)),
                ]
            )
            for prefix in ("timing_", ""):
                inside = [
                    f"{np.mean(column[prefix + 'level'] < level):.1%}" for level in (0.68, 0.9)
                ]
                rows[-1] += (
                    [float(np.quantile(column[prefix + "miss_deg"], 0.68)), *inside]
                    if prefix or method == "joint"
                    else [""] * 3
                )
            rows[-1].append(int((column["miss_deg"] == 180).sum()))
            levels[name] = column["timing_level"], column["level"]
            print(rows[-1], flush=True)
    header = [
        "Bursts",
        "N",
        "timing miss / bound",
        "timing miss (deg)",
        "in 68%",
        "in 90%",
        "joint miss (deg)",
        "in 68%",
        "in 90%",
        "refused",
    ]
    table(header, rows)
    with styled():
        figure = new_figure(4.4, 11)
        for index, (axes, title) in enumerate(
            zip(figure.subplots(1, 2), ("timing", "joint"), strict=True)
        ):
            axes.set_prop_cycle(color=[*COLOURS, *COLOURS[:4]], linestyle=["-"] * 6 + ["--"] * 4)
            for name, *_ in CASES[:-1]:
                ranked = np.sort(levels[name][index])
                axes.plot(
                    ranked,
                    np.linspace(0, 1, len(ranked)),
                    linewidth=1.1,
                    label=name if index else None,
                )
            grid = np.linspace(0, 1, 100)
            band = 1.96 * np.sqrt(grid * (1 - grid) / options.bursts)
            axes.fill_between(
                grid,
                grid - band,
                grid + band,
                color=MUTED,
                alpha=0.3,
                linewidth=0,
                label=f"95% band for {options.bursts}" if index else None,
            )
            axes.set(
                title=title,
                xlabel="Credible level",
                ylabel="Share of bursts inside",
                xlim=(0, 1),
                ylim=(0, 1),
            )
        figure.legend(loc="outside right center")
        figure.savefig(FIGURES / "coverage.png", dpi=100)


if __name__ == "__main__":
    main()
