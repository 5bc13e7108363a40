"""The two ways to put samples into a design: on the virtual board, or through a user's adapter."""

import json
import os
import tempfile
import warnings
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Protocol

import numpy as np

from flightsw.numeric import Flags, Ints
from flightsw.readout.frames import CLOCK_HZ, MOST_PLATES
from flightsw.readout.protocol import BinTable
from groundsim.core.errors import InputError, InputWarning
from groundsim.core.progress import Progress
from groundsim.hil.registers import board_registers
from groundsim.scenario.model import Scenario
from groundsim.spacecraft.detector.front_end import FrontEnd
from groundsim.studies.bench.script import DeviceUnderTest, ReceivedBins
from groundsim.studies.common.boards import front_end_of, with_board_channels
from hdl_tb import toolchain
from hdl_tb.adapter import Settings
from hdl_tb.adapter_loading import load_adapter
from hdl_tb.board.host import DirectHost
from hdl_tb.board.virtual import VirtualBoard
from hdl_tb.runner import chosen_simulator
from hdl_tb.simulation import BenchError, Simulation, simulate

Pieces = Iterable[tuple[Ints, Flags]]
_LOOKS_A_BIN = 8


class Rig(Protocol):
    title: str
    design: DeviceUnderTest
    front_end: FrontEnd

    def play(
        self, pieces: Pieces, samples: int, first_bin: int, progress: Progress
    ) -> ReceivedBins:
        """Start the design in that bin of system time, and play so many samples."""

    def spectrum(self) -> list[int] | None:
        """The design's own, if it keeps one."""


class BoardRig:
    """A design that speaks our protocol."""

    def __init__(self, scenario: Scenario, rtl: Path | None) -> None:
        on_board = with_board_channels(scenario, scenario.first_detector().built())
        detector = on_board.first_detector().built()
        plates = len(detector.design.plates)
        if plates > MOST_PLATES:
            raise InputError(f"detector.plate: a board has 1 to {MOST_PLATES} plates, not {plates}")
        if rtl and not toolchain.names_our_top(rtl):
            raise InputError(
                f"{rtl}: holds no Verilog module {toolchain.TOP}; "
                "any other design, and one in VHDL, needs a top level and an adapter"
            )
        self._host = DirectHost(VirtualBoard(plates, rtl))
        self._chosen = scenario.front_end.registers
        self._analyser = detector.analyser
        edges_kev = detector.analyser.edges_kev
        folder = rtl or toolchain.rtl_folder()
        name = "The built-in RTL" if folder == toolchain.PACKAGED_RTL else folder
        self.title = f"{name}, on Verilator"
        self.design = DeviceUnderTest(plates, edges_kev, round(detector.bin_s * CLOCK_HZ))
        self.front_end = front_end_of(scenario.front_end, detector)

    def play(
        self, pieces: Pieces, samples: int, first_bin: int, progress: Progress
    ) -> ReceivedBins:
        host = self._host
        bin_samples = self.design.bin_samples
        started = None
        settings = self._analyser, self.front_end, bin_samples, first_bin
        registers = board_registers(*settings, pulsed=False, chosen=self._chosen)
        step = max(bin_samples // _LOOKS_A_BIN, 1)
        for adc, pps in pieces:
            if started is None:
                host.play(adc[:1], np.zeros(1, bool))
                for fault in host.start(registers):
                    warnings.warn(fault, InputWarning, stacklevel=2)
                started = host.board.clocks
            for at in range(0, len(pps), step):
                host.play(adc[at : at + step], pps[at : at + step])
            progress("Simulating", (host.board.clocks - started) / samples)
        plates = self.design.plates
        channels = len(self.design.channels_kev) - 1
        received = [(clock, each) for clock, each in host.arrivals if len(each.plates) == plates]
        counts, piled, _, live = BinTable.of([each for _, each in received], plates)
        arrivals = np.array([clock - (started or 0) for clock, _ in received], int)
        return ReceivedBins(arrivals, counts[:, :, :channels], live / CLOCK_HZ, piled)

    def spectrum(self) -> list[int] | None:
        return self._host.spectrum()


class AdapterRig:
    """Any design. The simulator's logs, and any waveforms, go to `logs`."""

    def __init__(self, scenario: Scenario, rtl: Path, top: str, adapter: Path, logs: Path) -> None:
        self._adapter = load_adapter(adapter)
        self._path = adapter.resolve()
        self._rtl = rtl.absolute()
        self._top = top
        self._logs = logs
        self._scenario = scenario
        suffixes = {path.suffix.lower() for path in rtl.glob("*")}
        vhdl = bool(suffixes & {*toolchain.VHDL_SUFFIXES})
        if vhdl and suffixes & {*toolchain.VERILOG_SUFFIXES}:
            raise InputError(f"{rtl}: holds both VHDL and Verilog, which no simulator here can mix")
        self._simulator = "ghdl" if vhdl else chosen_simulator()
        toolchain.rtl_sources(rtl, vhdl)
        own = self._adapter
        detector = scenario.first_detector().built()
        self.title = f"{top} in {rtl}, on {self._simulator}"
        self.design = DeviceUnderTest(
            own.plates,
            [float(each) for each in own.channels_kev or detector.analyser.edges_kev],
            round((own.bin_s or detector.bin_s) * own.clock_hz),
            own.latency_bins,
            own.edge_after_pps_s,
        )
        self.front_end = front_end_of(scenario.front_end, detector, own.clock_hz, own.adc_bits)

    def play(
        self, pieces: Pieces, samples: int, first_bin: int, progress: Progress
    ) -> ReceivedBins:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            shape = (samples, self.design.plates + 1)
            at = 0
            pins = np.lib.format.open_memmap(folder / "pins.npy", "w+", np.uint16, shape)
            for adc, pps in pieces:
                pins[at : at + len(pps)], at = np.column_stack([adc, pps]), at + len(pps)
            pins.flush()
            job = {"adapter": str(self._path), "settings": asdict(self._settings(first_bin))}
            (folder / "job.json").write_text(json.dumps(job))
            progress("Simulating", 0.0)
            self._simulate(folder)
            progress("Simulating", 1.0)
            bins = json.loads((folder / "bins.json").read_text())
        arrivals, counts, live_s, rejected = ([each[at] for each in bins] for at in range(4))
        return ReceivedBins(
            np.array(arrivals, int),
            np.array(counts, int).reshape(
                -1, self.design.plates, len(self.design.channels_kev) - 1
            ),
            np.array(live_s) if bins and None not in live_s else None,
            np.array(rejected, int).reshape(-1, self.design.plates),
        )

    def spectrum(self) -> None:
        return None

    def _settings(self, first_bin: int) -> Settings:
        front_end = self.front_end
        bin_s = self.design.bin_samples / front_end.clock_hz
        return Settings(
            self.design.channels_kev,
            bin_s,
            first_bin * bin_s,
            front_end.decay_s,
            front_end.rise_s,
            front_end.lsb_per_kev,
            front_end.charge_per_kev,
            front_end.pedestal_lsb,
        )

    def _simulate(self, folder: Path) -> None:
        simulation = Simulation(
            self._simulator,
            self._rtl,
            self._top,
            "hdl_tb.outside",
            self._logs,
            self._scenario.bench.timeout_s,
            self._scenario.seed,
            dict(self._adapter.parameters),
            environment={"GRBNET_BENCH": os.fspath(folder)},
            for_speed=True,
        )
        try:
            simulate(simulation)
        except BenchError as error:
            own = folder / "error.txt"
            raise InputError(own.read_text() if own.exists() else str(error)) from None
