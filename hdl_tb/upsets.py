"""Flips one flip-flop of the running design, and classes what the host then sees.

The design reads real waveforms at its pins, as in flight, so the pulser is idle. Seconds are cut to
30,000 samples. That is a harder test than true ones, since the baseline and the frames' time-out
keep their lengths.
"""

import functools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flightsw.numeric import Flags, Ints
from flightsw.readout.frames import Frame, Kind
from flightsw.readout.protocol import (
    REGISTERS,
    SPECTRUM_SLOTS,
    BinRecord,
    keep_if_next,
    new_deframer,
)
from groundsim.hil.link import BoardError
from groundsim.scenario.loading import load_scenario
from groundsim.studies.common.boards import front_end_of
from hdl_tb.board.host import DirectHost
from hdl_tb.board.virtual import VirtualBoard

OUTCOMES = ("masked", "flagged", "transient", "flagged and lasting", "silent and lasting")
_PLATES, _BIN, _SECOND = 4, 7500, 30_000
_SAMPLES = 5 * _SECOND
_FLAGS = ("saturated", "unsettled", "pps_missing", "pps_stray", "overflow", "upset")
_SPECTRUM_SHIFT, _USED_SLOTS = 7, 20
_IDLE = re.compile(r"\.u_(pulser|events)\.")
_DAMAGED = 1 << 31


class Upset(NamedTuple):
    register: str
    bit: int
    sample: int
    handshake: int


class _Seen(NamedTuple):
    bins: dict[object, BinRecord]  # by their time
    damaged_bytes: int
    registers: dict[str, int] | None  # None if the board no longer answers
    spectrum: list[int]


def random_upsets(rng: np.random.Generator, rtl: Path | None = None) -> Iterator[Upset]:
    """Each flip-flop but the idle pulser's, in random order, at a time in the second second."""
    widths = VirtualBoard(_PLATES, rtl, for_upsets=True).flip_flops()
    bits = [
        (name, bit)
        for name, width in sorted(widths.items())
        if not _IDLE.search(name)
        for bit in range(width)
    ]
    for at in rng.permutation(len(bits)):
        name, bit = bits[at]
        yield Upset(name, bit, int(rng.integers(_SECOND, 2 * _SECOND)), int(rng.integers(2)))


def outcome(upset: Upset, rtl: Path | None = None) -> str:
    """An upset is lasting if it changes a bin that starts over a second later, or a register.

    The spectrum keeps every count, so it is changed only if it is off by over a bin's pulses.
    """
    slots = SPECTRUM_SLOTS if "spectrum" in upset.register else _USED_SLOTS
    good = _undisturbed(upset.handshake, slots, rtl)
    seen = _watch(upset.handshake, slots, rtl, upset)
    keys = list(good.bins)
    changed = [
        number
        for number, key in enumerate(keys[:-1])
        if _differs(seen.bins.get(key), good.bins[key])
    ]
    registers = dict(seen.registers or {})
    good_registers = dict(good.registers or {})
    refused = registers.pop("bad_frames", 0) - good_registers.pop("bad_frames")
    flagged = (
        seen.damaged_bytes > 0
        or refused > 0
        or any(each & _DAMAGED for each in seen.spectrum)
        or any(_raised(each) - _raised(good.bins.get(key)) for key, each in seen.bins.items())
    )
    spectrum_error = sum(abs(a - b) for a, b in zip(seen.spectrum, good.spectrum, strict=False))
    lasting = (
        any(number * _BIN > upset.sample + _SECOND for number in changed)
        or registers != good_registers
        or spectrum_error > sum(good.spectrum) * _BIN / _SAMPLES
    )
    if lasting:
        return "flagged and lasting" if flagged else "silent and lasting"
    if flagged:
        return "flagged"
    return "transient" if changed or spectrum_error or seen.bins.keys() - keys else "masked"


def _differs(seen: BinRecord | None, good: BinRecord) -> bool:
    return seen is None or seen.plates != good.plates or bool(_raised(good) - _raised(seen))


def _raised(record: BinRecord | None) -> set[str]:
    return {flag for flag in _FLAGS if getattr(record, flag, 0)}


@functools.cache
def _samples() -> tuple[Ints, Flags]:
    rng = np.random.default_rng(0)
    scenario = load_scenario()
    front_end = front_end_of(scenario.front_end, scenario.first_detector().built())
    times = rng.uniform(0, _SAMPLES - 3000, (_PLATES, _SAMPLES // 400))
    columns = [
        front_end.waveform(0, _SAMPLES, each, 20 * np.exp(rng.uniform(0, 4.5, len(each))), rng)
        for each in times
    ]
    return np.stack(columns, axis=1), (np.arange(_SAMPLES) + 1200) % _SECOND < 240


@functools.cache
def _undisturbed(handshake: int, slots: int, rtl: Path | None) -> _Seen:
    return _watch(handshake, slots, rtl, None)


def _watch(handshake: int, slots: int, rtl: Path | None, upset: Upset | None) -> _Seen:
    host, (adc, pps) = DirectHost(VirtualBoard(_PLATES, rtl, for_upsets=True)), _samples()
    board = host.board
    times = {"bin_samples": _BIN, "second_samples": _SECOND, "pps_tolerance": 200}
    board.play(adc[:1], np.zeros(1, bool))
    host.start({"handshake": handshake, "spectrum_shift": _SPECTRUM_SHIFT, **times})
    board.queue_samples(adc, pps)
    deframer = new_deframer()
    bins = list[BinRecord]()
    step = _BIN * 3 // 4
    for at in range(0, _SAMPLES, step):
        poll = Frame(Kind.POLL, at // step, len(bins) % 256).encode()
        before = min(max(upset.sample - at, 0), step) if upset else step
        data = board.run(before, poll * handshake)
        if upset and at <= upset.sample < at + step:
            board.flip(upset.register, upset.bit)
        for frame in deframer.feed(data + board.run(step - before)):
            if frame.kind == Kind.BIN and handshake:
                keep_if_next(bins, frame)
            elif frame.kind == Kind.BIN:
                bins.append(BinRecord.decode(frame.payload))
    by_key: dict[object, BinRecord] = {(each.second, each.sample): each for each in bins}
    try:
        names = [name for name in REGISTERS.addresses if name != "spectrum_count"]
        mode = {"handshake": host.link.read("handshake")}
        host.link.write("handshake", 0)  # Else each reply would wait for all the stored bins.
        registers = {name: host.link.read(name) for name in names} | mode
        spectrum = host.spectrum(slots)
    except BoardError:
        return _Seen(by_key, deframer.skipped, None, [])
    return _Seen(by_key, deframer.skipped, registers, spectrum)
