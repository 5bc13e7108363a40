"""The cocotb test that plays samples into any design, and collects the bins that its adapter reads.

`GRBNET_BENCH` names a folder with `job.json` and `pins.npy`, [sample, each plate and then the PPS].
The test leaves `bins.json` there, or `error.txt` if the adapter is at fault.
"""

import json
import os
from collections.abc import Sized
from pathlib import Path
from typing import Any

import cocotb
import numpy as np
from cocotb.clock import Clock
from cocotb.simtime import convert, get_sim_time
from cocotb.triggers import ClockCycles, FallingEdge, First, SimTimeoutError, Timer, with_timeout

from flightsw.numeric import Ints
from groundsim.core.errors import InputError, suggest
from hdl_tb.adapter import Adapter, Bin, Settings
from hdl_tb.adapter_loading import blamed, load_adapter

_CONFIGURING_CLOCKS = 2_000_000
_PIECE = 1 << 18


@cocotb.test()
async def play_the_samples(dut: Any) -> None:
    folder = Path(os.environ["GRBNET_BENCH"])
    job = json.loads((folder / "job.json").read_text())
    bins = list[Any]()
    try:
        pins = np.load(folder / "pins.npy", mmap_mode="r")
        await _run(dut, load_adapter(Path(job["adapter"])), Settings(**job["settings"]), pins, bins)
    except Exception as error:  # the user's code may raise anything
        (folder / "error.txt").write_text(blamed(Path(job["adapter"]), error))
        raise
    (folder / "bins.json").write_text(json.dumps(bins))


async def _run(dut: Any, adapter: Adapter, settings: Settings, pins: Ints, bins: list[Any]) -> None:
    period = 2 * int(convert(0.5 / adapter.clock_hz, "sec", to="step", round_mode="round"))
    clock = _pin(dut, adapter.clock)
    driver = _Driver(dut, adapter)
    driver.set(pins[0].tolist())
    for name, value in adapter.idle.items():
        _pin(dut, name).value = value
    Clock(clock, period, "step", impl="gpi").start(start_high=False)
    for level in (adapter.reset_level, 1 - adapter.reset_level):
        if adapter.reset:
            _pin(dut, adapter.reset).value = level
        await ClockCycles(clock, 16, FallingEdge)
    try:
        await with_timeout(adapter.configure(dut, settings), _CONFIGURING_CLOCKS * period)
    except SimTimeoutError:
        raise InputError(f"configure did not return in {_CONFIGURING_CLOCKS} clocks") from None
    await FallingEdge(clock)
    started, shape = get_sim_time("step"), (adapter.plates, len(settings.channels_kev) - 1)
    playing = cocotb.start_soon(driver.play(pins, period))

    async def collect() -> Exception:
        try:
            while True:
                found = _checked(await adapter.next_bin(dut), shape)
                bins.append([int(get_sim_time("step") - started) // period, *found])
                if len(bins) > 100 + 10 * len(pins) / (settings.bin_s * adapter.clock_hz):
                    raise InputError("next_bin returns over ten times as many bins as there can be")
        except Exception as error:
            return error

    collecting = cocotb.start_soon(collect())
    await First(playing.complete, collecting.complete)
    if collecting.done():
        raise collecting.result()


class _Driver:
    def __init__(self, dut: Any, adapter: Adapter) -> None:
        names = [adapter.adc] if isinstance(adapter.adc, str) else list(adapter.adc)
        self._adc = [_pin(dut, name) for name in names]
        self._bits = adapter.adc_bits
        self._pps = _pin(dut, adapter.pps) if adapter.pps else None
        self._second = -1
        wanted = adapter.adc_bits * adapter.plates // len(names)
        for name, pin in zip(names, self._adc, strict=True):
            if len(pin) != wanted:
                raise InputError(
                    f"the pin {name} has {len(pin)} bits, but the samples need {wanted}"
                )

    def set(self, row: list[int]) -> None:
        *samples, second = row
        if len(self._adc) == 1:
            samples = [sum(value << self._bits * plate for plate, value in enumerate(samples))]
        for pin, value in zip(self._adc, samples, strict=True):
            pin.value = value
        if self._pps is not None and second != self._second:
            self._pps.value = self._second = second

    async def play(self, pins: Ints, period: int) -> None:
        """Python wakes only for the samples that differ from the one before."""
        one_clock = Timer(period, "step")
        for first in range(0, len(pins), _PIECE):
            piece = np.asarray(pins[first : first + _PIECE])
            changes = np.flatnonzero(np.append(True, (piece[1:] != piece[:-1]).any(axis=1)))
            lengths = np.diff(changes, append=len(piece)).tolist()
            for row, length in zip(piece[changes].tolist(), lengths, strict=True):
                self.set(row)
                await (one_clock if length == 1 else Timer(length * period, "step"))


def _pin(dut: Any, name: str) -> Any:
    try:
        return dut[name]
    except KeyError:
        raise InputError(f"the design has no pin {name!r}{suggest(name, dut._keys())}") from None


def _length(values: object) -> int | None:
    return len(values) if isinstance(values, Sized) else None


def _checked(found: Bin, shape: tuple[int, int]) -> tuple[Any, ...]:
    if not isinstance(found, Bin):
        raise InputError(f"next_bin must return a Bin, not {found!r}")
    if _length(found.counts) != shape[0] or {*map(_length, found.counts)} != {shape[1]}:
        raise InputError(
            f"a bin needs counts for {shape[0]} plates of {shape[1]} channels: {found.counts}"
        )
    counts = [[int(each) for each in plate] for plate in found.counts]
    if {_length(each) for each in (found.live_s, found.rejected) if each is not None} - {shape[0]}:
        raise InputError(f"live_s and rejected need a value for each of {shape[0]} plates, or None")
    live_s = None if found.live_s is None else [float(each) for each in found.live_s]
    if live_s and not np.isfinite(live_s).all():
        raise InputError(f"live_s must be finite: {live_s}")
    return counts, live_s, [0] * shape[0] if found.rejected is None else [*map(int, found.rejected)]
