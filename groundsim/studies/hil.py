"""A run with a readout board in the loop."""

import contextlib
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from flightsw.clock import ticks
from flightsw.readout.model import ReadoutModel
from flightsw.readout.protocol import BinRecord
from groundsim.core.errors import InputError, InputWarning
from groundsim.core.progress import Progress, silent
from groundsim.emulator.world import World
from groundsim.formats.results import SUMMARY, check_destination, staged, write_csv, write_json
from groundsim.formats.toml_model import validate
from groundsim.hil.link import BoardError, Link, StalledError, open_port
from groundsim.hil.recording import Recording
from groundsim.hil.scoreboard import BoardReadout, fields_of, mismatches
from groundsim.hil.stimulus import board_events, board_registers
from groundsim.scenario.loading import changed, load_scenario
from groundsim.scenario.model import SCENARIO_FORMAT, Scenario
from groundsim.studies.run import emulate

RECORDING = "recording.jsonl.gz"
_LEAD_S = (
    1.8  # of board time before the burst: room for the particles, and for the veto to forget them
)


def hil(
    scenario: Scenario,
    out: str | Path,
    *,
    port: str | None = None,
    rtl: str | Path | None = None,
    replay: str | Path | None = None,
    progress: Progress = silent,
) -> dict[str, Any]:
    """Run a scenario with some of one satellite's bins from a board, and compare each with the model.

    `port` is any pyserial device or URL; without one, a virtual board is built from `rtl` or our own RTL.
    `replay` takes the board's part, and the scenario, from a recording instead.
    """
    from groundsim.report.hil_section import hil_section
    from groundsim.report.run_page import write_run_page

    if sum(each is not None for each in (port, rtl, replay)) > 1:
        raise InputError("give only one of a port, an RTL folder and a recording")
    check_destination(Path(out))
    world, recording = _recorded(Path(replay), scenario) if replay else _planned(scenario)
    satellite, remarks = world.fleet.find(recording.satellite, "hil.satellite"), list[str]()
    plates, started = satellite.response.names, time.monotonic()
    with (
        contextlib.nullcontext()
        if replay
        else _linked(port, rtl, len(plates), world.scenario.hil.timeout_s, progress) as link
    ):

        def play() -> list[BinRecord]:
            if link is None:
                return [each for each in recording.replay()[2] if len(each.plates) == len(plates)][
                    : recording.bins
                ]
            link.transcript = recording.transcript
            remarks.extend(
                link.configure(
                    board_registers(
                        world.truth.scintillator, world.timeline.bin_ticks, recording.first_bin
                    )
                )
            )
            try:
                link.stream(
                    board_events(
                        world.truth.scene(satellite),
                        world.truth.scintillator,
                        world.plate_streams(satellite, "board"),
                        recording.first_bin,
                        recording.bins,
                    ),
                    recording.bins,
                    lambda share: progress("Board", share),
                )
            except StalledError as error:
                remarks.append(str(error))
            return link.bins

        try:
            readout = BoardReadout(
                world.instrument(satellite).readout,
                recording.first_bin,
                world.timeline.bin_ticks,
                play,
            )
            outcome = emulate(world, progress, {satellite.name: readout})
        except (BoardError, KeyboardInterrupt) as error:
            if not (link and link.bins):
                raise
            with staged(Path(out) / "interrupted", "hil") as folder:
                _keep(folder, recording, link.bins, plates)
            if isinstance(error, BoardError):
                raise BoardError(
                    f"{error}; what was received is in {Path(out) / 'interrupted'}"
                ) from None
            raise
    registers, words, board = recording.replay()
    model = ReadoutModel(len(plates), registers).feed_events(words)[: recording.bins]
    differences = mismatches(board[: recording.bins], model, plates)
    remarks += [f"only {len(board)} of {recording.bins} bins came from the board"] * (
        len(board) < recording.bins
    )
    with staged(Path(out), "hil") as folder:
        _keep(folder, recording, board, plates)
        outcome.write(folder)
        summary = outcome.to_json() | {
            "ok": not differences and not remarks,
            "bins_compared": min(len(board), len(model)),
            "mismatches": len(differences),
            "first_mismatch": differences[0] if differences else None,
            "faults": remarks,
            "board_satellite": satellite.name,
            "board_start_s": world.timeline.seconds(recording.first_bin * world.timeline.bin_ticks),
            "events_sent": len(words),
            "retries": link.retries if link else 0,
            "wall_s": time.monotonic() - started,
            "recording": RECORDING,
        }
        write_run_page(
            folder / "report.html",
            outcome,
            hil_section(summary, board, model, plates, world.timeline.bin_ticks / 1e6),
        )
        write_json(folder / SUMMARY, summary)
    return summary


def _keep(
    folder: Path, recording: Recording, bins: list[BinRecord], plates: tuple[str, ...]
) -> None:
    recording.save(folder / RECORDING)
    write_csv(
        folder / "board_bins.csv",
        [{"bin": record.index} | fields_of(record, plates) for record in bins],
    )


def _planned(scenario: Scenario) -> tuple[World, Recording]:
    """By default the board stands in for the satellite that sees the first burst best, from shortly before it."""
    world, settings = World(scenario), scenario.hil
    onset_s = world.truth.bursts[0].onset_s if world.truth.bursts else _LEAD_S
    start_s = (
        max(0.0, min(onset_s - _LEAD_S, scenario.duration_s - settings.duration_s))
        if settings.start_s is None
        else settings.start_s
    )
    satellite = world.fleet.find(settings.satellite, "hil.satellite")
    if settings.satellite is None and world.truth.bursts:
        when, direction = (
            np.array([world.timeline.epoch_s + onset_s]),
            world.truth.bursts[0].direction,
        )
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
            f"hil.start_s = {start_s:g} and hil.duration_s = {settings.duration_s:g} leave no bin within duration_s"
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
    if given != load_scenario() and given.model_dump(exclude=own) != recorded.model_dump(
        exclude=own
    ):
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
    """Serve the Verilated RTL on a pty, or on a loopback port (0 for any). Yields what to open with pyserial."""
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
