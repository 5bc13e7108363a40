"""The Verilated RTL as an object that takes bytes and samples, and gives bytes."""

import ctypes
import weakref
from collections.abc import Callable
from pathlib import Path

import numpy as np

from flightsw.numeric import Flags, Ints
from flightsw.readout.frames import ADC_BITS, BAUD, CLOCK_HZ
from hdl_tb.board.building import build
from hdl_tb.toolchain import ToolError

_QUIET_CLOCKS = 400  # longer than the board takes to begin a reply
_CLOCKS_A_BYTE = 9 * CLOCK_HZ // BAUD  # at the least
_LONGEST_EXCHANGE = 60_000  # clocks, for a board that never falls silent
_IDLE_CLOCKS = 12_800  # at most, between two looks at the port
_PPS_CLOCKS = 240  # a pulse of 20 microseconds


class VirtualBoard:
    """Every byte passes through the RTL's UART pins, bit by bit."""

    def __init__(self, plates: int, rtl: Path | None = None, *, for_upsets: bool = False) -> None:
        self.plates = plates
        self._library = library = ctypes.CDLL(str(build(plates, rtl, for_upsets=for_upsets)))
        library.board_open.restype = ctypes.c_void_p
        library.board_clocks.restype = ctypes.c_uint64
        library.board_failed.restype = ctypes.c_bool
        library.board_run.restype = ctypes.c_size_t
        library.board_registers.restype = ctypes.c_char_p
        self._board = ctypes.c_void_p(library.board_open())
        weakref.finalize(self, library.board_close, self._board)

    @property
    def clocks(self) -> int:
        return int(self._library.board_clocks(self._board))

    def exchange(self, data: bytes) -> bytes:
        """Clock the design until `data` are in and it has fallen silent; return what it sent."""
        return self._run(data, _QUIET_CLOCKS, _LONGEST_EXCHANGE)

    def run(self, clocks: int, data: bytes = b"") -> bytes:
        """Clock the design exactly so often, while `data` go in; return what it sent."""
        return self._run(data, clocks + 1, clocks)

    def queue_samples(self, adc: Ints, pps: Flags) -> None:
        """Put these on the ADC pins, [sample, plate], and the PPS pin, one a clock.

        They follow any that are still waiting. After the last one the pins keep their values.
        """
        if adc.shape != (len(pps), self.plates) or (adc >> ADC_BITS).any():
            raise ValueError(f"the samples need {ADC_BITS} bits for each of {self.plates} plates")
        values = np.empty((len(pps), self.plates + 1), np.uint16)
        values[:, :-1], values[:, -1] = adc, pps
        pointer = ctypes.c_void_p(values.ctypes.data)
        count = ctypes.c_size_t(values.size)
        self._library.board_queue_samples(self._board, pointer, count)

    def play(self, adc: Ints, pps: Flags) -> bytes:
        self.queue_samples(adc, pps)
        return self.run(len(pps))

    def reset(self) -> None:
        self._library.board_reset(self._board)

    def flip_flops(self) -> dict[str, int]:
        """The registers' widths, on a board that was built `for_upsets`. Memories are left out."""
        lines = self._library.board_registers(self._board).decode().splitlines()
        return {name: int(width) for name, width in map(str.split, lines)}

    def flip(self, register: str, bit: int) -> None:
        self._library.board_flip(self._board, register.encode(), bit)

    def _run(self, data: bytes, quiet: int, most: int) -> bytes:
        output = ctypes.create_string_buffer(most // _CLOCKS_A_BYTE + 2)
        limits = ctypes.c_uint64(quiet), ctypes.c_uint64(most)
        size = self._library.board_run(
            self._board, data, ctypes.c_size_t(len(data)), output, *limits
        )
        if self._library.board_failed(self._board):
            raise ToolError("an assertion in the RTL has failed")
        return output.raw[:size]


def running(board: VirtualBoard, adc: Ints | None = None) -> Callable[[bytes], bytes]:
    """An exchange for a server: it runs the clock on when the host has nothing to say.

    `adc` goes round and round on the pins, with a pulse per second.
    """
    first_clock = board.clocks
    queued = 0
    idle_clocks = _QUIET_CLOCKS

    def exchange(data: bytes) -> bytes:
        nonlocal queued, idle_clocks
        if adc is not None:
            numbers = np.arange(queued, board.clocks - first_clock + _LONGEST_EXCHANGE)
            board.queue_samples(adc[numbers % len(adc)], numbers % CLOCK_HZ < _PPS_CLOCKS)
            queued += len(numbers)
        # A host that has just been answered may be quick with its next command.
        idle_clocks = _QUIET_CLOCKS // 2 if data else min(2 * idle_clocks, _IDLE_CLOCKS)
        return board.exchange(data) if data else board.run(idle_clocks)

    return exchange
