"""A run with a readout board in the loop."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from flightsw.clock import ticks
from flightsw.numeric import Ints
from flightsw.readout.model import ReadoutModel
from flightsw.readout.protocol import BinRecord
from groundsim.core.errors import InputError, InputWarning
from groundsim.core.progress import Progress
from groundsim.core.seeds import stream
from groundsim.emulator.world import World
from groundsim.formats.results import NOT_JSON, Json, as_json, write_csv
from groundsim.hil.link import BoardError
from groundsim.hil.playing import playing
from groundsim.hil.processor.link import ProcessorError
from groundsim.hil.processor.session import Session
from groundsim.hil.recording import BoardRecording
from groundsim.hil.registers import board_registers
from groundsim.hil.scoreboard import BoardReadout, Mismatch, mismatches
from groundsim.hil.stimulus import SAMPLES_A_TICK, pulser_words
from groundsim.scenario.loading import changed, chosen_keys, load_scenario, saved_form
from groundsim.scenario.migration import resolved
from groundsim.scenario.model import Scenario
from groundsim.studies.common.boards import front_end_of, linked, with_board_channels
from groundsim.studies.run.study import RunResult, emulate

RECORDING = "recording.jsonl.gz"
# Of board time before the burst: room for the particles, and for the veto to forget them.
_LEAD_S = 1.8


@dataclass(frozen=True)
class HilResult:
    """A run, and the comparison of the board's bins with the model's."""

    run: RunResult = field(metadata=NOT_JSON)
    transcript: BoardRecording = field(metadata=NOT_JSON)
    board: list[BinRecord] = field(metadata=NOT_JSON)
    model: list[BinRecord] = field(metadata=NOT_JSON)
    plates: tuple[str, ...] = field(metadata=NOT_JSON)
    ok: bool
    bins_compared: int
    mismatches: int
    first_mismatch: Mismatch | None
    faults: list[str]
    board_satellite: str
    board_start_s: float
    protocol: str
    events_sent: int
    link_use: float
    retries: int
    wall_s: float
    recording: str = RECORDING

    def to_json(self) -> Json:
        return self.run.to_json() | dict(as_json(self))

    def write(self, folder: Path) -> None:
        self.run.write(folder)
        _keep(folder, self.transcript, self.board, self.plates)


def with_board(
    scenario: Scenario,
    port: str | None,
    rtl: str | Path | None,
    rescue: Callable[[], Path],
    progress: Progress,
    meanwhile: Callable[[RunResult], None],
    processor: Session | None = None,
) -> HilResult:
    """Run with the board at `port`, or a virtual one. If it fails, its bins go to `rescue()`.

    While the board plays, the network is emulated with the model's bins. That run stands only if
    the board's turn out to be the same, and is otherwise repeated with them. `meanwhile` gets
    that run before the board has finished.
    """
    (world, recording), started = planned(scenario), time.monotonic()
    plates = _plates_of(world, recording)
    with linked(port, rtl, len(plates), scenario.hil.timeout_s, progress) as link:
        registers, words = stimulus(world, recording)
        link.transcript = recording.transcript
        try:
            faults = link.configure(registers)
            with playing(link, words, registers["bin_samples"], recording.bins) as played:

                def watchful(stage: str, share: float) -> None:
                    played.check()
                    progress(stage, share)

                model = ReadoutModel(len(plates), registers).feed_events(words)[: recording.bins]
                run = _emulate(world, recording, model, watchful, processor)
                meanwhile(run)
                faults += played.finish(progress)
        except (BoardError, ProcessorError, KeyboardInterrupt) as error:
            if not link.bins:
                raise
            _keep(rescue(), recording, link.bins, plates)
            if isinstance(error, InputError):
                raise InputError(f"{error}; what was received is in {rescue()}") from None
            _warn(f"interrupted; what was received is in {rescue()}")
            raise
    board = link.bins[: recording.bins]
    if board != model:
        run = _emulate(
            World(world.scenario), recording, _fitting(board, len(plates)), progress, processor
        )
    return _compared(run, recording, board, model, len(words), faults, link.retries, started)


def replayed(
    path: Path, scenario: Scenario, progress: Progress, processor: Session | None = None
) -> HilResult:
    """Run with the board's part, and the scenario, taken from a recording."""
    (world, recording), started = _recorded(path, scenario), time.monotonic()
    plates = len(_plates_of(world, recording))
    words, board, model = recording.replay(plates)
    run = _emulate(world, recording, _fitting(board, plates), progress, processor)
    return _compared(run, recording, board, model, len(words), [], 0, started)


def stimulus(world: World, plan: BoardRecording) -> tuple[dict[str, int], Ints]:
    """The registers and the pulser's words for the bins that are planned."""
    scenario = world.scenario
    satellite = world.fleet.find(plan.satellite, "hil.satellite")
    analyser = satellite.detector.analyser
    registers = board_registers(
        analyser,
        front_end_of(scenario.front_end, satellite.detector),
        satellite.detector.bin_ticks * SAMPLES_A_TICK,
        plan.first_bin,
        pulsed=True,
        chosen=scenario.front_end.registers,
    )
    light = world.truth.scene(satellite).illumination(plan.first_bin, plan.bins)
    streams = world.plate_streams(satellite, "board")
    if "seed" not in scenario.front_end.registers:
        registers["seed"] = int(stream(scenario.seed, satellite.name, "pulser").integers(1 << 32))
    sent = scenario.hil.pulses == "sent"
    return registers, pulser_words(light, analyser, registers, streams if sent else None)


def _plates_of(world: World, recording: BoardRecording) -> tuple[str, ...]:
    return world.fleet.find(recording.satellite, "hil.satellite").response.names


def _fitting(records: list[BinRecord], plates: int) -> list[BinRecord]:
    return [each for each in records if len(each.plates) == plates]


def _emulate(
    world: World,
    recording: BoardRecording,
    records: list[BinRecord],
    progress: Progress,
    processor: Session | None,
) -> RunResult:
    satellite = world.fleet.find(recording.satellite, "hil.satellite")
    own = world.instrument(satellite).readout
    readout = BoardReadout(own, recording.first_bin, satellite.detector.bin_ticks, records)
    return emulate(world, progress, {satellite.name: readout}, processor)


def _compared(
    run: RunResult,
    recording: BoardRecording,
    board: list[BinRecord],
    model: list[BinRecord],
    events_sent: int,
    faults: list[str],
    retries: int,
    started: float,
) -> HilResult:
    satellite = run.world.fleet.find(recording.satellite, "hil.satellite")
    plates = satellite.response.names
    timeline = run.world.bins(satellite)
    differences = mismatches(board, model, plates)
    if len(board) < recording.bins:
        faults = [*faults, f"only {len(board)} of {recording.bins} bins came from the board"]
    return HilResult(
        run,
        recording,
        board,
        model,
        plates,
        ok=not differences and not faults,
        bins_compared=min(len(board), len(model)),
        mismatches=len(differences),
        first_mismatch=differences[0] if differences else None,
        faults=faults,
        board_satellite=recording.satellite,
        board_start_s=timeline.seconds(recording.first_bin * timeline.bin_ticks),
        protocol=recording.protocol,
        events_sent=events_sent,
        link_use=recording.link_use(recording.bins * timeline.bin_s),
        retries=retries,
        wall_s=time.monotonic() - started,
    )


def _keep(
    folder: Path, recording: BoardRecording, bins: list[BinRecord], plates: tuple[str, ...]
) -> None:
    recording.save(folder / RECORDING)
    rows = [{"bin": number} | record.fields(plates) for number, record in enumerate(bins)]
    write_csv(folder / "board_bins.csv", rows)


def planned(scenario: Scenario) -> tuple[World, BoardRecording]:
    """Choose the satellite that the board stands in for, and the time.

    By default it is the satellite that sees the first burst best, from shortly before the burst.
    """
    world = World(scenario)
    settings = scenario.hil
    satellite = world.chosen_satellite(settings.satellite, "hil.satellite")
    if (fitting := with_board_channels(scenario, satellite.detector)) is not scenario:
        _warn("the board has too few channels for the scenario, so all satellites get one")
        return planned(changed(fitting, hil={"satellite": satellite.name}))
    timeline = world.bins(satellite)
    onset_s = world.truth.bursts[0].onset_s if world.truth.bursts else _LEAD_S
    start_s = (
        max(0.0, min(onset_s - _LEAD_S, scenario.duration_s - settings.duration_s))
        if settings.start_s is None
        else settings.start_s
    )
    first_bin = timeline.bin_at(start_s)
    bins = min(ticks(settings.duration_s) // timeline.bin_ticks, timeline.stop_bin - first_bin)
    if bins < 1:
        raise InputError(
            f"hil.start_s = {start_s:g} and hil.duration_s = {settings.duration_s:g} "
            "leave no bin within duration_s"
        )
    if settings.particles:
        added = [
            {
                "kind": kind,
                "time_s": start_s + share * bins * timeline.bin_s,
                "satellite": satellite.name,
            }
            for kind, share in (("shower", 0.05), ("afterglow", 0.1))
        ]
        world = World(
            changed(
                scenario,
                particle=[*scenario.model_dump()["particle"], *added],
                hil={"particles": False, "satellite": satellite.name},
            )
        )
    return world, BoardRecording(saved_form(world.scenario), satellite.name, first_bin, bins, [])


def _recorded(path: Path, given: Scenario) -> tuple[World, BoardRecording]:
    recording = BoardRecording.load(path)
    recorded = resolved(chosen_keys(recording.scenario, str(path)), str(path))
    own = {"particle", "hil"}  # Planning has changed these.
    if given != load_scenario() and given.model_dump(exclude=own) != recorded.model_dump(
        exclude=own
    ):
        _warn(f"{path}: it was recorded with another scenario, which is used instead")
    return World(recorded), recording


def _warn(text: str) -> None:
    warnings.warn(text, InputWarning, stacklevel=3)
