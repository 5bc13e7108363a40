"""A C trigger's speed in `tune`, a run behind `grbnet processor`, and the example on the LEON3.

About 3 minutes.
"""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from flightsw.config import MAJOR_FRAME_BINS
from flightsw.trigger.history import History
from groundsim.emulator.algorithms import algorithm_factory
from groundsim.emulator.world import World
from groundsim.hil.processor.leon3 import EXAMPLE, build_library
from groundsim.scenario.loading import load_scenario
from groundsim.spacecraft.detector.patterns import trigger_setup
from groundsim.studies.tune.candidates import TuningOption, build
from tools.measure import command, manual_table, percent

_DURATION_S = 1800
_THRESHOLDS = np.linspace(5, 12, 32).tolist()


def c_trigger_row(library: Path, preset: str) -> list[object]:
    """Each block goes through `tune`'s trigger, and through the bare library in one call.

    They take turns to go first, as the second finds the data in the cache.
    """
    quiet = [f"environment.preset={preset}", f"duration_s={_DURATION_S}", "burst=[]", "particle=[]"]
    world = World(load_scenario(settings=quiet))
    satellite = world.fleet.equipped[0]
    timeline = world.bins(satellite)
    setup = trigger_setup(satellite.detector)
    history, bare = History(setup), algorithm_factory(str(library), {})(setup)
    trigger = build(TuningOption(str(library), {}, _THRESHOLDS), setup, history)
    rows, lap = [], [0.0] * 4  # in the library, in scoring, in the search, and in the simulation

    def timed(place: int, work: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: object) -> Any:
            started = time.perf_counter()
            result = work(*arguments)
            lap[place] = time.perf_counter() - started
            return result

        return call

    bare._score, trigger.scores = timed(0, bare._score), timed(1, trigger.scores)
    frames = world.instrument(satellite).frames(timeline.first_bin, timeline.stop_bin)

    def simulate() -> None:
        bins = next(frames)
        history.feed(bins.counts, bins.livetime_fraction(timeline.bin_ticks), bins.particles)

    turns = [timed(2, trigger.search), lambda: bare.score(*history.raw)]
    for _ in range((timeline.stop_bin - timeline.first_bin) // MAJOR_FRAME_BINS):
        timed(3, simulate)()
        for turn in turns:
            turn()
        turns.reverse()
        rows.append([*lap[:3], lap[2] + lap[3]])
    totals_s = np.sum(rows[5:], axis=0)
    return [
        f"`{preset}`",
        1e9 * totals_s[0] / len(rows[5:]) / MAJOR_FRAME_BINS,
        *totals_s[1:] / totals_s[0],
    ]


def processor_row(out: str, *options: str) -> list[object]:
    serving = [sys.executable, "-m", "groundsim", "processor", *options]
    with subprocess.Popen(serving, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as server:
        try:
            port = server.stdout.readline().decode().strip()
            times_s, packets = [], []
            for more in ([], ["--processor", port]):
                times_s.append(command("run", "--out", out, *more)[0])
                packets.append({each: each.read_bytes() for each in Path(out).glob("telemetry/*")})
        finally:
            server.terminate()
    return ["TCP" if options else "pty", times_s[1] / times_s[0], packets[0] == packets[1]]


def main() -> None:
    with tempfile.TemporaryDirectory() as out:
        library = build_library([EXAMPLE], Path(out))
        c_trigger_row(library, "meo")  # This loads the veto's kernels.
        header = [
            "Environment",
            "The bare C loop (ns a bin)",
            "Scoring, as `tune` calls it",
            "With the thresholds and the veto",
            "With the simulation and the background too",
        ]
        manual_table(
            "c trigger", header, (c_trigger_row(library, each) for each in ("paper", "meo"))
        )
        header = ["Port", "Time over that of the ordinary run", "Same packets"]
        manual_table(
            "processor", header, (processor_row(out, *each) for each in ((), ("--tcp", "0")))
        )
        seconds, _, output = command("leon3", "--out", f"{out}/leon3", "--json")
    result = json.loads(output)
    instructions = result["instructions_mean"], result["instructions_worst"]
    budget = load_scenario().detector.bin_ms * 1e3 * result["clock_mhz"]  # cycles in a bin
    loads = (percent(each * result["cycles_per_instruction"] / budget, 1) for each in instructions)
    manual_table(
        "leon3",
        [
            "Time (s)",
            "Same as the host",
            "Instructions a bin",
            "At worst",
            "Load",
            "At worst",
            "kB",
        ],
        [
            [
                seconds,
                result["ok"],
                *instructions,
                *loads,
                sum(result["memory_bytes"].values()) / 1e3,
            ]
        ],
    )


if __name__ == "__main__":
    main()
