"""A run with a readout board in the loop."""

import contextlib
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from flightsw.clock import ticks
from flightsw.readout.model import ReadoutModel
from flightsw.readout.protocol import BinRecord
from groundsim.core.errors import InputError, InputWarning
from groundsim.core.progress import Progress
from groundsim.emulator.world import World
from groundsim.formats.results import (
    NOT_JSON,
    Json,
    as_json,
    staged,
    write_csv,
)
from groundsim.formats.toml_model import validate
from groundsim.hil.link import BoardError, Link, StalledError, open_port
from groundsim.hil.recording import Recording
from groundsim.hil.scoreboard import BoardReadout, Mismatch, fields_of, mismatches
from groundsim.hil.stimulus import board_events, board_registers
from groundsim.orbits.constellation import Satellite
from groundsim.scenario.detector import BUILT_IN_RESPONSES
from groundsim.scenario.loading import changed, load_scenario
from groundsim.scenario.model import SCENARIO_FORMAT, Scenario
from groundsim.studies.run import RunResult, emulate

RECORDING = "recording.jsonl.gz"
_LEAD_S = (
    1.8  # of board time before the burst: room for the particles, and for the veto to forget them
)


@dataclass(frozen=True)
class HilResult:
    """A run, and the comparison of the board's bins with the model's."""

    run: RunResult = field(metadata=NOT_JSON)
    transcript: Recording = field(metadata=NOT_JSON)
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
    events_sent: int
    retries: int
    wall_s: float
    recording: str = RECORDING

    def to_json(self) -> Json:
        return self.run.to_json() | dict(as_json(self))

    def write(self, folder: Path) -> None:
        self.run.write(folder)
        _keep(folder, self.transcript, self.board, self.plates)


def with_board(
    scenario: Scenario, port: str | None, rtl: str | Path | None, rescue: Path, progress: Progress
) -> HilResult:
    """Run with the board at `port`, or a virtual one. If it fails, its bins go to `rescue`."""
    world, recording = _planned(scenario)
    satellite, started = world.fleet.find(recording.satellite, "hil.satellite"), time.monotonic()
    plates, analyser, faults = (
        satellite.response.names,
        world.truth.hardware(satellite).analyser,
        [],
    )
    with _linked(port, rtl, len(plates), scenario.hil.timeout_s, progress) as link:

        def play() -> list[BinRecord]:
            link.transcript, first_bin = recording.transcript, recording.first_bin
            registers = board_registers(analyser, world.timeline.bin_ticks, first_bin)
            faults.extend(link.configure(registers))
            scene, streams = world.truth.scene(satellite), world.plate_streams(satellite, "board")
            words = board_events(scene, analyser, streams, first_bin, recording.bins)
            try:
                link.stream(words, recording.bins, lambda share: progress("Board", share))
            except StalledError as error:
                faults.append(str(error))
            return link.bins

        try:
            run = _emulate(world, satellite, recording.first_bin, play, progress)
        except (BoardError, KeyboardInterrupt) as error:
            if not link.bins:
                raise
            with staged(rescue, "hil") as folder:
                _keep(folder, recording, link.bins, plates)
            if isinstance(error, BoardError):
                raise BoardError(f"{error}; what was received is in {rescue}") from None
            raise
    return _compared(run, recording, satellite, faults, link.retries, started)


def replayed(path: Path, scenario: Scenario, progress: Progress) -> HilResult:
    """Run with the board's part, and the scenario, taken from a recording."""
    world, recording = _recorded(path, scenario)
    satellite, started = world.fleet.find(recording.satellite, "hil.satellite"), time.monotonic()
    plates = len(satellite.response.names)
    bins = [each for each in recording.replay()[2] if len(each.plates) == plates][: recording.bins]
    run = _emulate(world, satellite, recording.first_bin, lambda: bins, progress)
    return _compared(run, recording, satellite, [], 0, started)


def _emulate(
    world: World,
    satellite: Satellite,
    first_bin: int,
    play: Callable[[], list[BinRecord]],
    progress: Progress,
) -> RunResult:
    own = world.instrument(satellite).readout
    readout = BoardReadout(own, first_bin, world.timeline.bin_ticks, play)
    return emulate(world, progress, {satellite.name: readout})


def _compared(
    run: RunResult,
    recording: Recording,
    satellite: Satellite,
    faults: list[str],
    retries: int,
    started: float,
) -> HilResult:
    plates, timeline = satellite.response.names, run.world.timeline
    registers, words, board = recording.replay()
    model = ReadoutModel(len(plates), registers).feed_events(words)[: recording.bins]
    differences = mismatches(board[: recording.bins], model, plates)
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
        board_satellite=satellite.name,
        board_start_s=timeline.seconds(recording.first_bin * timeline.bin_ticks),
        events_sent=len(words),
        retries=retries,
        wall_s=time.monotonic() - started,
    )


def _keep(
    folder: Path, recording: Recording, bins: list[BinRecord], plates: tuple[str, ...]
) -> None:
    recording.save(folder / RECORDING)
    rows = [{"bin": record.index} | fields_of(record, plates) for record in bins]
    write_csv(folder / "board_bins.csv", rows)


def _in_one_channel(scenario: Scenario) -> Scenario:
    """A board counts in one energy window, so all satellites get one channel for the range."""
    edges_kev = scenario.detector.channels_kev or []
    if len(edges_kev) > 2 and scenario.detector.response not in BUILT_IN_RESPONSES:
        raise InputError(
            "detector.response: a board has one channel, so the file must have one too"
        )
    return changed(scenario, detector={"channels_kev": [edges_kev[0], edges_kev[-1]]})


def _planned(scenario: Scenario) -> tuple[World, Recording]:
    """Choose the satellite that the board stands in for, and the time.

    By default it is the satellite that sees the first burst best, from shortly before the burst.
    """
    if scenario.detector.tiles > 1:
        raise InputError("detector.tiles must be 1, as the board has one readout for each plate")
    scenario = _in_one_channel(scenario)
    world, settings = World(scenario), scenario.hil
    onset_s = world.truth.bursts[0].onset_s if world.truth.bursts else _LEAD_S
    start_s = (
        max(0.0, min(onset_s - _LEAD_S, scenario.duration_s - settings.duration_s))
        if settings.start_s is None
        else settings.start_s
    )
    satellite = world.fleet.find(settings.satellite, "hil.satellite")
    if settings.satellite is None and world.truth.bursts:
        when = np.array([world.timeline.epoch_s + onset_s])
        direction = world.truth.bursts[0].direction
        satellite = max(
            world.fleet.equipped,
            key=lambda each: float(each.effective_area_cm2(when, direction).sum()),
        )
    first_bin = (world.timeline.epoch_tick + ticks(start_s)) // world.timeline.bin_ticks
    bins = min(
        ticks(settings.duration_s) // world.timeline.bin_ticks, world.timeline.stop_bin - first_bin
    )
    if bins < 1:
        raise InputError(
            f"hil.start_s = {start_s:g} and hil.duration_s = {settings.duration_s:g} "
            "leave no bin within duration_s"
        )
    if settings.particles:
        added = [
            {
                "kind": kind,
                "time_s": start_s + share * bins * world.timeline.bin_ticks / 1e6,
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
    return world, Recording(
        world.scenario.model_dump(exclude_none=True), satellite.name, first_bin, bins, []
    )


def _recorded(path: Path, given: Scenario) -> tuple[World, Recording]:
    recording = Recording.load(path)
    recorded = validate(Scenario, recording.scenario, str(path), SCENARIO_FORMAT)
    own = {"particle", "hil"}
    if given != load_scenario() and _in_one_channel(given).model_dump(
        exclude=own
    ) != recorded.model_dump(exclude=own):
        warnings.warn(
            f"{path}: it was recorded with another scenario, which is used instead",
            InputWarning,
            stacklevel=3,
        )
    return World(recorded), recording


@contextlib.contextmanager
def virtual_board(
    plates: int = 4, *, rtl: str | Path | None = None, tcp_port: int | None = None
) -> Iterator[str]:
    """Serve the Verilated RTL on a pty, or on a loopback port (0 for any).

    Yields what to open with pyserial.
    """
    from hdl_tb.board import server, virtual
    from hdl_tb.toolchain import ToolError

    if not 1 <= plates <= 5:
        raise InputError(f"a board has 1 to 5 plates, not {plates}")
    try:
        board = virtual.VirtualBoard(plates, Path(rtl) if rtl else None)
        with (
            server.on_pty(board.exchange)
            if tcp_port is None
            else server.on_socket(board.exchange, tcp_port) as address
        ):
            yield address
    except ToolError as error:
        raise InputError(str(error)) from None


@contextlib.contextmanager
def _linked(
    port: str | None, rtl: str | Path | None, plates: int, timeout_s: float, progress: Progress
) -> Iterator[Link]:
    progress("Connecting", 0.0)
    with (
        virtual_board(plates, rtl=rtl, tcp_port=0)
        if port is None
        else contextlib.nullcontext(port) as address,
        open_port(address, timeout_s) as opened,
    ):
        link = Link(opened, port or "the virtual board", timeout_s)
        link.identify(plates)
        progress("Connecting", 1.0)
        yield link
