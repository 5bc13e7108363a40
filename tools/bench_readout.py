"""`grbnet bench` on our RTL for each crystal, and with the front end changed for the worse.

About 2 minutes on 2 cores.
"""

import argparse
import tempfile

from groundsim import api
from groundsim.spacecraft.detector.scintillator import SCINTILLATORS
from groundsim.studies.common.campaign import campaign
from tools.measure import manual_table, percent

CRYSTALS = {"csi": "CsI", "nai": "NaI", "gagg": "GAGG"}
CHANGES = {
    "as assumed": [],
    "half the gain": ["front_end.lsb_per_kev=0.5"],
    "half the photo-electrons": ["front_end.electrons_per_kev={half}"],
    "a rise of 0.9 samples": ["front_end.rise_ns=76"],
}
SLOW = "36% of the light in 3.3 µs, the rest in 0.68"
SLOW_SETTINGS = ["front_end.decay_ns=680", "front_end.slow_share=0.36"]
HEADER = [
    "Crystal",
    "Front end",
    "Photons counted",
    "Error of an edge",
    "Noise counts/s",
    "Dead time at 20,000/s and 200,000/s (µs)",
    "Error of the live rate",
]
# Edges at both ends of the range that must be linear.
WIDE = "detector.channels_kev=[25, 40, 150, 900, 1000]"


def measured(crystal: str, change: str, seed: int) -> list[object]:
    half = SCINTILLATORS[crystal].electrons_per_kev / 2
    settings = [
        f"detector.scintillator={crystal}",
        WIDE,
        "bench.measure=['efficiency', 'linearity', 'noise', 'dead_time']",
        *(each.format(half=half) for each in CHANGES.get(change, SLOW_SETTINGS)),
    ]
    with tempfile.TemporaryDirectory() as out:
        result = api.bench(api.load_scenario(seed=seed, settings=settings), out)
    values = {each["name"]: each["value"] for each in result["checks"]}
    dead_us = result["points"]["dead_time"]["dead_us"]
    return [
        CRYSTALS[crystal],
        change,
        percent(1 - values["lost"], 1),
        percent(values["nonlinearity"], 1),
        values["noise_per_s"],
        f"{dead_us[0]:.2g}, {dead_us[-1]:.2g}",
        percent(values["live_time_error"], 1),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=8016)
    seed = parser.parse_args().seed
    cases = [(crystal, change, seed) for change in CHANGES for crystal in CRYSTALS]
    cases.append(("csi", SLOW, seed))
    with campaign() as trials:
        rows = trials.map("benches", measured, cases)
    manual_table("readout", HEADER, rows)


if __name__ == "__main__":
    main()
