"""One C source on this machine and on a LEON3: whether they agree, and what it costs there."""

import shutil
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from flightsw.bins import Bins, join
from flightsw.numeric import Floats, Ints
from flightsw.trigger.engine import Detection, Trigger
from flightsw.trigger.history import History
from flightsw.trigger.interface import SCORE_FLOOR, AlgorithmFactory, Setup
from flightsw.trigger.veto import Veto
from groundsim.core.errors import InputWarning
from groundsim.core.progress import Progress
from groundsim.emulator.algorithms import algorithm_factory, in_band
from groundsim.emulator.flight_config import flicker_allowance
from groundsim.emulator.world import World
from groundsim.formats.junit import write_junit
from groundsim.formats.results import NOT_JSON, Json, as_json, stamped
from groundsim.hil.processor import leon3
from groundsim.hil.processor.recording import RECORDING, ProcessorRecording
from groundsim.hil.processor.trigger import RemoteTrigger
from groundsim.scenario.loading import scenario_text
from groundsim.scenario.model import Scenario
from groundsim.spacecraft.detector.patterns import trigger_setup
from groundsim.spacecraft.model import Spacecraft
from groundsim.studies.common.checks import Check, failures
from groundsim.studies.common.processors import attached

CAVEAT = "QEMU counts instructions and not cycles, and no real processor was tried."
_SHARE_BEFORE = 0.75  # The background estimates need most of the time to warm up.
_BLOCK_BINS = 512
_ROUNDING = 1e-5


@dataclass(frozen=True)
class Decision:
    time_s: float
    timescale_s: float
    score: float
    vetoed: bool


@dataclass(frozen=True)
class Leon3Result:
    scenario: Scenario = field(metadata=NOT_JSON)
    program: Path = field(metadata=NOT_JSON)
    transcript: ProcessorRecording = field(metadata=NOT_JSON)
    ok: bool
    checks: list[Check]
    environment: str
    satellite: str
    bins: int
    triggers: list[Decision]
    host_triggers: list[Decision]
    instructions_mean: float
    instructions_worst: int
    memory_bytes: dict[str, int]
    clock_mhz: float
    cycles_per_instruction: float
    wall_s: float
    caveat: str = CAVEAT

    def to_json(self) -> Json:
        return stamped(as_json(self))

    def write(self, folder: Path) -> None:
        (folder / "scenario.toml").write_text(scenario_text(self.scenario), encoding="utf-8")
        write_junit(folder / "results.xml", "grbnet leon3", failures(self.checks))
        self.transcript.save(folder / RECORDING)
        shutil.copy(self.program, folder)


def compare(
    scenario: Scenario,
    sources: Sequence[Path],
    scratch: Path,
    rescue: Callable[[], Path],
    progress: Progress,
) -> Leon3Result:
    progress("Building", 0.0)
    library = leon3.build_library(sources, scratch)
    program = leon3.build_program(sources, scratch)
    progress("Building", 1.0)
    world = World(scenario)
    trigger = scenario.trigger
    settings = scenario.leon3
    satellite = world.chosen_satellite(scenario.processor.satellite, "processor.satellite")
    bins = _bins(world, satellite)
    on_host = algorithm_factory(str(library), trigger.parameters)
    wanted, host_scores = _decide(world, satellite, bins, on_host, "Host", progress)
    started = time.monotonic()
    remote = list[RemoteTrigger]()
    with leon3.in_qemu(program) as url, attached(url, scenario, rescue) as session:
        assert session is not None
        session.begin(satellite.name)

        def on_leon3(setup: Setup) -> RemoteTrigger:
            remote.append(RemoteTrigger(session, trigger.parameters, setup))
            return remote[0]

        found, scores = _decide(world, satellite, bins, on_leon3, "LEON3", progress)
    if not wanted:
        text = "nothing triggered on the host, so the comparison shows little; add a brighter burst"
        warnings.warn(text, InputWarning, stacklevel=2)
    (cost,), per_tick = remote, 1 / (session.identity.timer_hz * leon3.INSTRUCTION_S)
    mean = cost.total_ticks * per_tick / len(bins)
    worst = round(cost.worst_ticks * per_tick)
    available = (
        satellite.detector.bin_s * settings.clock_mhz * 1e6 / settings.cycles_per_instruction
    )
    memory = {
        "code": program.code_bytes,
        "static": program.static_bytes,
        "state": cost.state_bytes,
        "stack": max(cost.stack_bytes, program.frame_bytes),
    }
    ours, theirs = (
        {(each.time_s, each.timescale_s, each.vetoed) for each in side} for side in (wanted, found)
    )
    checks = [
        Check.of("different_triggers", len(ours ^ theirs), 0),
        Check.of("different_scores", _differences(host_scores, scores), 0),
        Check.of("load", mean / available, settings.max_load),
        Check.of("worst_load", worst / available, settings.max_worst_load),
        Check.of("memory_bytes", sum(memory.values()), settings.max_memory_bytes),
    ]
    return Leon3Result(
        scenario,
        program.path,
        session.recording,
        ok=all(each.ok for each in checks),
        checks=checks,
        environment=scenario.environment.name,
        satellite=satellite.name,
        bins=len(bins),
        triggers=found,
        host_triggers=wanted,
        instructions_mean=mean,
        instructions_worst=worst,
        memory_bytes=memory,
        clock_mhz=settings.clock_mhz,
        cycles_per_instruction=settings.cycles_per_instruction,
        wall_s=time.monotonic() - started,
    )


class _ScoreLog:
    """It keeps the scores. Without an `ignore_below`, the LEON3 sends all that reach the floor."""

    wants_channels = True

    def __init__(self, algorithm: Any, results: list[Floats]) -> None:
        self._algorithm = algorithm
        self._results = results
        self.default_threshold: float = algorithm.default_threshold
        self.own_background = algorithm.own_background

    def score(self, *arrays: Floats) -> tuple[Floats, Ints]:
        score, window = self._algorithm.score(*arrays)
        self._results.append(np.stack([score, window]))
        return score, window


def _differences(ours: Floats, theirs: Floats) -> int:
    """The bins that are clearly over the floor on either side, and differ beyond rounding."""
    telling = np.maximum(ours[0], theirs[0]) > SCORE_FLOOR * (1 + _ROUNDING)
    return int((telling & ~np.isclose(ours, theirs, rtol=_ROUNDING).all(axis=0)).sum())


def _bins(world: World, satellite: Spacecraft) -> Bins:
    timeline = world.bins(satellite)
    duration_s = world.scenario.leon3.duration_s
    first_s = (
        world.truth.bursts[0].onset_s - _SHARE_BEFORE * duration_s if world.truth.bursts else 0
    )
    first = max(timeline.bin_at(first_s), timeline.first_bin)
    stop = min(first + max(round(duration_s / timeline.bin_s), 1), timeline.stop_bin)
    return join(list(world.instrument(satellite).frames(first, stop)))


def _decide(
    world: World,
    satellite: Spacecraft,
    bins: Bins,
    factory: AlgorithmFactory,
    stage: str,
    progress: Progress,
) -> tuple[list[Decision], Floats]:
    """The triggers, and each bin's score and window as two rows."""
    scenario = world.scenario
    timeline = world.bins(satellite)
    setup = trigger_setup(satellite.detector)
    results = list[Floats]()
    found = list[Detection]()
    algorithm = in_band(lambda own: _ScoreLog(factory(own), results), scenario.trigger.band_kev)(
        setup
    )
    setting = scenario.trigger.threshold or algorithm.default_threshold, scenario.trigger.veto
    history = History(setup, flicker_allowance(scenario, satellite))
    trigger = Trigger(setup, algorithm, [setting], history)
    for first in range(bins.first, bins.stop, _BLOCK_BINS):
        block = bins.between(first, first + _BLOCK_BINS)
        livetime = block.livetime_fraction(timeline.bin_ticks)
        found += trigger.feed(block.counts, livetime, block.particles)[0]
        progress(stage, (block.stop - bins.first) / len(bins))
    decisions = [
        Decision(
            timeline.seconds((bins.first + each.fired) * timeline.bin_ticks),
            each.window_bins * timeline.bin_s,
            each.score,
            each.veto is not Veto.NONE,
        )
        for each in found + trigger.finish()[0]
    ]
    return decisions, np.hstack(results)
