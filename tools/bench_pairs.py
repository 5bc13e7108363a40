"""The triangulator against astro-gdt-ipn: a pair's lag error, and speed. About 6 minutes."""

import dataclasses
import resource
import time
from typing import Any

import numpy as np

from flightsw.numeric import Floats
from groundsim.core.lightcurve import LightCurve
from groundsim.core.observation import NotLocalizedError, Observation, SpacecraftData
from groundsim.core.seeds import child_seed
from groundsim.core.vectors import LIGHT_KM_S
from groundsim.emulator.world import World
from groundsim.localize.locate import locate
from groundsim.localize.xcorr import helpful_plates
from groundsim.scenario.loading import load_scenario
from groundsim.studies.common.snapshot import observe, random_burst
from tools.measure import best_time, manual_table, peer

SEED, PAIRS, REBINS = 7002, 40, (1, 4, 16)
PAPER = load_scenario(settings=["environment.preset=paper"])
BURSTS: dict[str, dict[str, Any]] = {
    "Gaussian of 0.16 s": {"shape": "gaussian"},
    "short": {"shape": "short"},
}


def co_added(spacecraft: SpacecraftData, direction: Floats) -> tuple[SpacecraftData, float]:
    """The satellite as one curve of its helpful plates, and that curve's background in a bin."""
    plates = helpful_plates(
        spacecraft.response.band_area_cm2(direction), np.ones(len(spacecraft.response.names))
    )
    counts = spacecraft.curve.band_counts[:, plates].sum(axis=1, keepdims=True)
    curve = LightCurve(spacecraft.curve.start_s, counts, stop_s=spacecraft.curve.stop_s)
    return dataclasses.replace(spacecraft, curve=curve, response=None), 43.2 * len(plates)


def compare(name: str, burst: dict[str, Any]) -> list[Any]:
    pairs, truths, ours, whole_s = [], [], [], []
    for number in range(PAIRS):
        world = World(random_burst(PAPER, child_seed(SEED, name, number), 20.0, 60.0, **burst))
        truth, observation = world.truth.bursts[0], observe(world, 10, 35, 20.0)
        start = time.perf_counter()
        locate(observation)
        whole_s.append(time.perf_counter() - start)
        lit = sorted(
            observation.satellites,
            key=lambda spacecraft: -spacecraft.curve.between(0, 3).counts.sum(),
        )
        pair, backgrounds = zip(
            *(co_added(spacecraft, truth.direction) for spacecraft in (lit[2], lit[6])), strict=True
        )
        leads = [
            float(spacecraft.position_km @ truth.direction) / LIGHT_KM_S for spacecraft in pair
        ]
        truths.append(leads[0] - leads[1])
        try:
            delays = locate(Observation(observation.epoch, pair), "timing").to_json("pair")[
                "delays"
            ]
            ours.append(delays[pair[1].name]["delay_s"] - delays[pair[0].name]["delay_s"])
        except NotLocalizedError:
            ours.append(np.inf)
        parts = [spacecraft.curve.between(-1, truth.profile.time_s[-1] + 1) for spacecraft in pair]
        pairs.append(
            {
                "curves": [
                    {
                        "start_s": part.start_s.tolist(),
                        "counts": part.band_counts[:, 0].tolist(),
                        "background": background,
                        "position_km": spacecraft.position_km.tolist(),
                    }
                    for spacecraft, part, background in zip(pair, parts, backgrounds, strict=True)
                ],
                "window_s": [
                    truth.profile.quantile_s(share) - leads[0] + pad
                    for share, pad in ((0.005, -0.05), (0.995, 0.05))
                ],
                "reach_s": float(np.linalg.norm(pair[0].position_km - pair[1].position_km))
                / LIGHT_KM_S
                + 0.01,
            }
        )
    theirs = {
        int(rebin): np.array(rows)
        for rebin, rows in peer("gdt_ipn.py", {"pairs": pairs, "rebins": REBINS}).items()
    }

    def error_ms(lags: Any) -> float:
        return float(np.quantile(abs(np.array(lags) - truths), 0.68)) * 1e3

    native, best = error_ms(theirs[1][:, 0]), min(error_ms(rows[:, 0]) for rows in theirs.values())
    ours_s, theirs_s = float(np.median(whole_s)), float(np.median(theirs[1][:, 1]))
    return [name, error_ms(ours), error_ms(ours) / native, error_ms(ours) / best, ours_s / theirs_s]


def long_against_short() -> list[Any]:
    everyone = load_scenario(settings=["environment.preset=paper", "constellation.equipped=all"])
    worlds = (
        World(
            random_burst(
                everyone, child_seed(SEED, "long", n), 60.0, 300.0, shape="long", peak_flux=5.0
            )
        )
        for n in range(1000)
    )
    long = next(world for world in worlds if 95 < world.truth.bursts[0].profile.t90_s < 110)
    long_one, short_one = observe(long, 0, 260, 60.0), observe(World(PAPER), 50, 75, 60.0)
    short_s, long_s = best_time(lambda: locate(short_one)), best_time(lambda: locate(long_one), 2)
    return [
        short_s,
        long_s,
        long_s / short_s,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
    ]


def main() -> None:
    header = ["Short burst, 12 satellites (s)", "100 s, 24 satellites (s)", "Ratio", "Memory (MB)"]
    manual_table("long fit", header, [long_against_short()])
    header = [
        "Bursts",
        "Lag error of grbnet (ms)",
        "Error: grbnet / astro-gdt-ipn",
        "The same, at astro-gdt-ipn's best re-binning",
        "Run time: grbnet on 12 satellites / astro-gdt-ipn on one pair",
    ]
    manual_table("pairs", header, (compare(*each) for each in BURSTS.items()))


if __name__ == "__main__":
    main()
