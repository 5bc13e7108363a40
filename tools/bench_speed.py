"""The speed of the commands and of the triggers, against numpy's Poisson draws.

It takes about 25 minutes, needs two idle cores, and writes its tables into the manual.
"""

import argparse
import functools
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import numpy as np

from flightsw.computer import MAJOR_FRAME_BINS
from flightsw.trigger.engine import Trigger
from flightsw.trigger.interface import Setup
from groundsim.commands.run import run
from groundsim.emulator.algorithms import BUILT_IN
from groundsim.scenario.loading import load_scenario
from tools.measure import add_only_option, best_time, command, draw_ns, manual_table, peer

_QUIET = ["burst=[]", "particle=[]"]
_PAPER = "environment.preset=paper"
_HOUR_PLATE_BINS = 3600 / 0.003 * 48
_REFERENCE_DRAW_NS = 44.0
_SETUP = Setup(0.003, ("+X", "-X", "+Y", "-Y"))


def triggers(_: Path) -> None:
    counts = np.random.default_rng(0).poisson(43.2, (200, MAJOR_FRAME_BINS, 4)).astype(np.int32)
    livetime_fraction, particles = np.ones(counts[0].shape, np.float32), np.zeros_like(counts[0])

    def search(name: str) -> None:
        algorithm = BUILT_IN[name](_SETUP)
        trigger = Trigger(_SETUP, algorithm, [(algorithm.default_threshold, True)])
        for frame in counts:
            trigger.feed(frame[:, :, None], livetime_fraction, particles)

    costs = {
        f"`{name}`": best_time(functools.partial(search, name), 5) / counts.size
        for name in ("focus", "coherent", "gbm")
    }
    costs["changepoint-online 1.2.1, with the background known"] = peer(
        "changepoint.py", {"bins": 100_000}
    )
    draw_s = draw_ns() / 1e9
    rows = [(name, cost / draw_s) for name, cost in costs.items()]
    manual_table("triggers", ["Trigger", "Draws for each plate and bin"], rows)


def hours(out: Path) -> None:
    rows = []
    for preset in ("paper", "meo"):
        hour = load_scenario(settings=[*_QUIET, f"environment.preset={preset}", "duration_s=3600"])
        one, two = (
            best_time(functools.partial(run, hour, out / str(each), workers=each), 2)
            for each in (1, 2)
        )
        sent = [
            [path.read_bytes() for path in sorted((out / each / "telemetry").iterdir())]
            for each in "12"
        ]
        draws = 1e9 * one / _HOUR_PLATE_BINS / draw_ns()
        rows.append((f"`{preset}`", one, draws, one / two, sent[0] == sent[1]))
    header = ["One core (s)", "Draws for each plate and bin", "Gain from two cores", "Same bytes"]
    manual_table("hours", ["A quiet hour of `run`", *header], rows)


def commands(out: Path) -> None:
    header = ["Command", "Time (s)", f"At {_REFERENCE_DRAW_NS:g} ns a draw (s)", "Memory (MB)"]
    manual_table("commands", header, list(_commands(out)))


def _commands(out: Path) -> Iterator[tuple[str, int, int, int]]:
    def timed(title: str, name: str, *settings: str) -> tuple[str, int, int, int]:
        before_ns = draw_ns()
        seconds, peak_mb, _ = command(name, "--out", out, *(f"--set={each}" for each in settings))
        scale = 2 * _REFERENCE_DRAW_NS / (before_ns + draw_ns())
        return title, round(seconds), round(seconds * scale), round(peak_mb)

    caches = {name: str(out / name) for name in ("NUMBA_CACHE_DIR", "GRBNET_CACHE")}
    with mock.patch.dict(os.environ, caches):
        yield timed("`run`, with empty caches", "run")
        yield timed("`run`", "run")
    yield timed("`run`, a quiet hour under `paper`", "run", *_QUIET, _PAPER, "duration_s=3600")
    yield timed("the same for ten hours", "run", *_QUIET, _PAPER, "duration_s=36000")
    survey = ("`survey` of 24 satellites under `paper`", "survey", "constellation.equipped=all")
    timed(*survey, _PAPER)  # This fills the cache.
    yield timed(*survey, _PAPER)
    with mock.patch.dict(os.environ, {"GRBNET_CACHE": str(out / "empty")}):
        yield timed("`response` of another detector", "response", "detector.thickness_cm=2")
    yield timed("`budget`", "budget")
    yield timed("`tune`", "tune")


def main() -> None:
    parts = {each.__name__: each for each in (triggers, hours, commands)}
    parser = argparse.ArgumentParser(description=__doc__)
    add_only_option(parser, list(parts))
    for name in parser.parse_args().only:
        with tempfile.TemporaryDirectory() as out:
            parts[name](Path(out))


if __name__ == "__main__":
    main()
