"""`grbnet bench` on our RTL for each crystal, and with the front end changed for the worse.

About 2 minutes on 2 cores.
"""

import argparse
import tempfile

from groundsim import api
from groundsim.detector.scintillator import SCINTILLATORS
from groundsim.studies.campaign import campaign
from tools.measure import table

CRYSTALS = ("csi", "nai", "gagg")
CHANGES = {
    "as assumed": [],
    "half the gain": ["front_end.lsb_per_kev=0.5"],
    "half the photo-electrons": ["front_end.electrons_per_kev={half}"],
    "a rise of 0.9 samples": ["front_end.rise_ns=76"],
}
SLOW = "a third of the light is slow"
SLOW_SETTINGS = ["front_end.decay_ns=680", "front_end.slow_share=0.36"]
COLUMNS = ("lost", "doubled", "nonlinearity", "noise_per_s", "dead_time_us", "live_time_error")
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
    lowest_rate_us = result["points"]["dead_time"]["dead_us"][0]
    return [crystal, change, *(values[name] for name in COLUMNS), lowest_rate_us]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=8016)
    seed = parser.parse_args().seed
    cases = [(crystal, change, seed) for change in CHANGES for crystal in CRYSTALS]
    cases.append(("csi", SLOW, seed))
    with campaign() as trials:
        rows = trials.map("benches", measured, cases)
    table(["crystal", "front end", *COLUMNS, "dead_us at the lowest rate"], rows)


if __name__ == "__main__":
    main()
