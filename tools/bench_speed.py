"""The trigger and the emulator against numpy's Poisson draws, and memory against duration.

About 3 minutes.
"""

import functools
import tempfile

import numpy as np

from flightsw.computer import MAJOR_FRAME_BINS
from flightsw.trigger.engine import Trigger
from flightsw.trigger.interface import Setup
from groundsim.commands.run import run
from groundsim.emulator.algorithms import BUILT_IN
from groundsim.scenario.loading import load_scenario
from tools.measure import best_time, command, peer, table

QUIET = ["environment.preset=paper", "burst=[]", "particle=[]"]
SETUP = Setup(0.003, ("+X", "-X", "+Y", "-Y"))
COUNTS = np.random.default_rng(0).poisson(43.2, (200, MAJOR_FRAME_BINS, 4)).astype(np.int32)


def search(name: str) -> None:
    algorithm = BUILT_IN[name](SETUP)
    trigger = Trigger(SETUP, algorithm, [(algorithm.default_threshold, True)])
    livetime_fraction, particles = np.ones(COUNTS[0].shape, np.float32), np.zeros_like(COUNTS[0])
    for frame in COUNTS:
        trigger.feed(frame[:, :, None], livetime_fraction, particles)


def main() -> None:
    rng = np.random.default_rng(1)
    draw_s = (
        best_time(lambda: [rng.poisson(43.2, COUNTS[0].shape) for _ in COUNTS], 5) / COUNTS.size
    )
    costs = {"numpy Poisson draw": draw_s}
    costs |= {
        name: best_time(functools.partial(search, name), 5) / COUNTS.size
        for name in ("focus", "coherent", "gbm")
    }
    costs["changepoint-online, background known"] = peer("changepoint.py", {"bins": 100_000})
    with tempfile.TemporaryDirectory() as out:
        hour = load_scenario(settings=[*QUIET, "duration_s=3600"])
        hour_s = best_time(lambda: run(hour, out), 2)
        costs[f"run, an hour of 12 satellites ({3600 / hour_s:.0f} times real time)"] = hour_s / (
            3600 / 0.003 * 48
        )
        table(
            ["For each plate and bin", "ns", "ratio"],
            [(name, f"{cost * 1e9:.1f}", cost / draw_s) for name, cost in costs.items()],
        )
        runs = {
            "built-in scenario": [],
            "1 quiet hour": [*QUIET, "duration_s=3600"],
            "10 quiet hours": [*QUIET, "duration_s=36000"],
        }
        measured = {
            name: command("run", "--out", out, *(f"--set={each}" for each in settings))
            for name, settings in runs.items()
        }
        table(
            ["grbnet run", "s", "peak MB"],
            [(name, seconds, round(peak)) for name, (seconds, peak, _) in measured.items()],
        )


if __name__ == "__main__":
    main()
