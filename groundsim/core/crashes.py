"""Says whose machine code has crashed, since Python cannot catch that.

Nothing can go on after such a crash, so the process ends with status 2. A forked worker leaves its
message in memory that it shares with its parent. A stack overflow leaves no room for the handler,
and so gets no message.
"""

import contextlib
import ctypes
import functools
import mmap
import os
import signal
import threading
from collections.abc import Callable
from typing import Any

DEATH_CAUSES = "perhaps for lack of memory, or of stack in a C trigger"
_FATAL = ("SIGSEGV", "SIGBUS", "SIGFPE", "SIGILL", "SIGABRT")
_Handler = ctypes.CFUNCTYPE(None, ctypes.c_int)
_last_words = mmap.mmap(-1, 4096)
_first_process = os.getpid()
_running = threading.local()


def blamed_on(culprit: str, function: Callable[..., Any], *arguments: object) -> Any:
    _install()
    _running.culprit = culprit
    try:
        return function(*arguments)
    finally:
        _running.culprit = None


def last_words() -> str:
    """The message of a worker that has crashed since the last call, or nothing."""
    words, _last_words[:] = _last_words[:].rstrip(b"\0"), bytes(len(_last_words))
    return words.decode(errors="replace")


@functools.cache
def _install() -> object:
    """Returns the handler, so that it stays alive."""
    set_handler = ctypes.CDLL(None).signal
    set_handler.argtypes, set_handler.restype = (ctypes.c_int, ctypes.c_void_p), ctypes.c_void_p

    def handle(number: int) -> None:
        if (culprit := getattr(_running, "culprit", None)) is None:
            set_handler(number, before[number])
            signal.raise_signal(number)
            return
        words = f"{culprit} crashed with {signal.Signals(number).name}".encode(errors="replace")
        with contextlib.suppress(OSError):
            if os.getpid() == _first_process:
                os.write(2, b"error: " + words + b"\n")
            else:
                _last_words[:] = words[: len(_last_words)].ljust(len(_last_words), b"\0")
        os._exit(2)

    handler = _Handler(handle)
    numbers = [signal.Signals[name] for name in _FATAL]
    before = {int(each): set_handler(each, handler) for each in numbers}
    return handler
