"""The Verilated RTL as an object that takes bytes and gives bytes."""

import ctypes
import hashlib
import os
import platform
import shutil
import tempfile
import weakref
from pathlib import Path

from flightsw.readout.protocol import BAUD, CLOCK_HZ
from groundsim.core.cache import cache_folder
from hdl_tb import toolchain
from hdl_tb.toolchain import ToolError

_LOOP = Path(__file__).with_name("clock_loop.cpp")
_OPTIONS = (
    "--cc",
    "--exe",
    "--build",
    "-j",
    "2",
    "-O3",
    "--x-assign",
    "fast",
    "--x-initial",
    "fast",
    "--no-timing",
    "-Wno-fatal",
    "--top-module",
    toolchain.TOP,
    "-CFLAGS",
    f"-fPIC -DCLOCKS_A_BIT={CLOCK_HZ // BAUD}",
    "-LDFLAGS",
    "-shared",
    "-MAKEFLAGS",
    "OPT_FAST=-O3",
    "-o",
    "board.so",
)
_QUIET_CLOCKS = 400  # longer than the board takes to begin a reply
_OUTPUT_BYTES = 1024


def build(plates: int, rtl: Path | None = None) -> Path:
    """The compiled board, made once for each content of the sources."""
    folder = toolchain.rtl_folder(rtl)
    files = toolchain.rtl_files(folder) | {_LOOP.name: _LOOP}
    digest = hashlib.sha256(
        repr(
            (
                plates,
                _OPTIONS,
                platform.machine(),
                sorted((name, path.read_bytes()) for name, path in files.items()),
            )
        ).encode()
    )
    library = cache_folder() / f"board-{digest.hexdigest()[:20]}.so"
    if library.exists():
        return library
    environment = toolchain.verilator_environment()
    # Verilator's makefiles cannot cope with spaces in paths, so the sources are copied to where
    # there are none.
    with tempfile.TemporaryDirectory() as scratch:
        sources = toolchain.stage(Path(scratch), folder)
        shutil.copyfile(_LOOP, Path(scratch) / _LOOP.name)
        command = [
            "verilator",
            *_OPTIONS,
            f"-GPLATES={plates}",
            *(path.name for path in sources),
            Path(scratch) / _LOOP.name,
        ]
        toolchain.run_tool(command, Path(scratch), environment)
        unfinished = library.with_suffix(f".{os.getpid()}")
        try:
            shutil.copy(Path(scratch) / "obj_dir" / "board.so", unfinished)
            unfinished.replace(library)
        except OSError as error:
            raise ToolError(
                f"{library.parent}: cannot keep the compiled board: {error.strerror}"
            ) from None
    return library


class VirtualBoard:
    """Every byte passes through the RTL's UART pins, bit by bit."""

    def __init__(self, plates: int, rtl: Path | None = None) -> None:
        self._library = ctypes.CDLL(str(build(plates, rtl)))
        self._library.board_open.restype = ctypes.c_void_p
        self._library.board_run.restype = ctypes.c_uint64
        self._board = ctypes.c_void_p(self._library.board_open())
        self._output = ctypes.create_string_buffer(_OUTPUT_BYTES)
        self.clocks = 0
        weakref.finalize(self, self._library.board_close, self._board)

    def exchange(self, data: bytes) -> bytes:
        """Clock the design until `data` are in and it has fallen silent; return what it sent."""
        size = ctypes.c_size_t(_OUTPUT_BYTES)
        self.clocks += self._library.board_run(
            self._board,
            data,
            ctypes.c_size_t(len(data)),
            self._output,
            ctypes.byref(size),
            _QUIET_CLOCKS,
        )
        return self._output.raw[: size.value]

    def reset(self) -> None:
        self._library.board_reset(self._board)
