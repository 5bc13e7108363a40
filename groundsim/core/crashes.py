"""Says whose machine code has crashed or called `exit`, since Python cannot catch that.

Nothing can go on after either, so the process ends with status 2. A forked worker leaves its
message in memory that it shares with its parent.
"""

import atexit
import contextlib
import ctypes
import faulthandler
import functools
import mmap
import os
import signal
import threading
from collections.abc import Callable
from ctypes import c_int, c_void_p
from typing import Any

_FATAL = ("SIGSEGV", "SIGBUS", "SIGFPE", "SIGILL", "SIGABRT")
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


def cause_of_death() -> str:
    """The message of a worker that has crashed since the last call, or else a guess."""
    words, _last_words[:] = _last_words[:].rstrip(b"\0"), bytes(len(_last_words))
    return words.decode(errors="replace") or "a worker process died, perhaps for lack of memory"


def _end_if_blamed(deed: str) -> None:
    if (culprit := getattr(_running, "culprit", None)) is None:
        return
    words = f"{culprit} {deed}".encode(errors="replace")
    with contextlib.suppress(OSError):
        if os.getpid() == _first_process:
            os.write(2, b"error: " + words + b"\n")
        else:
            _last_words[:] = words[: len(_last_words)].ljust(len(_last_words), b"\0")
    os._exit(2)


@functools.cache
def _install() -> object:
    """Returns the handlers, so that they stay alive."""
    libc = ctypes.CDLL(None)
    libc.signal.argtypes, libc.signal.restype = (c_int, c_void_p), c_void_p

    def crashed(number: int) -> None:
        _end_if_blamed(f"crashed with {signal.Signals(number).name}")
        libc.signal(number, before[number])
        signal.raise_signal(number)

    on_signal = ctypes.CFUNCTYPE(None, c_int)(crashed)
    numbers = [signal.Signals[name].value for name in _FATAL]
    before = {each: libc.signal(each, on_signal) for each in numbers}
    # faulthandler catches them first, on a stack of its own, so ours runs after an overflow too.
    if not faulthandler.is_enabled():
        faulthandler.enable(os.open(os.devnull, os.O_WRONLY))
    # The C library must forget this handler before Python ends. Its own address is its key.
    on_exit = ctypes.CFUNCTYPE(None, c_void_p)(lambda _: _end_if_blamed("called exit"))
    libc["__cxa_atexit"](on_exit, None, on_exit)
    atexit.register(libc["__cxa_finalize"], on_exit)
    return on_signal, on_exit
