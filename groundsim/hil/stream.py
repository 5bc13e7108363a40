"""A stream of bytes from any pyserial port, read without loss while the caller is busy."""

import contextlib
import queue
import re
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from groundsim.core.errors import InputError
from groundsim.hil.ports import unopened_port

_IDLE_S = 0.005  # between polls; a UART's buffer of 4 kB lasts 20 ms at 2 Mbaud
_SILENCE_S = 0.05  # how often a silent line reports the time
_CHUNK_BYTES = 1 << 14
_MOST_CHUNKS = 256  # beyond that the reader waits, which slows a sender on TCP down


def is_port(name: str) -> bool:
    """Whether a name is a pyserial URL or a serial device, and not a file."""
    with contextlib.suppress(OSError, ValueError):
        if Path(name).exists():
            return Path(name).is_char_device()
    return bool(re.match(r"\w+://|COM\d+$|/dev/", name))


@contextlib.contextmanager
def open_stream(
    url: str, baud: int, ending: Callable[[], bool]
) -> Iterator[Iterator[tuple[float, bytes]]]:
    """Yields an iterator of seconds since the opening, and the bytes that came then.

    While the line is silent the bytes are empty. The iterator ends when the other side closes. It
    also ends once `ending` says so, but only after all that was read from the port.
    """
    try:
        # With a time-out, a close in mid-read would lose the bytes that were already read.
        port = unopened_port(url, baud, 0)
        # pyserial empties its input on opening, and a server may have begun to send by then.
        port.reset_input_buffer = port._reset_input_buffer = lambda: None
        port.open()
    except Exception as error:  # pyserial's URL handlers raise all sorts
        raise InputError(f"cannot open the port {url}: {error}") from None
    reader = _Reader(port, ending)
    reader.start()
    try:
        yield reader.chunks()
    finally:
        reader.stopping.set()
        reader.join()
        with contextlib.suppress(OSError):
            port.close()


class _Reader(threading.Thread):
    """A fit takes longer than a serial port's buffer lasts, so a thread does the reading."""

    def __init__(self, port: Any, ending: Callable[[], bool]) -> None:
        super().__init__(daemon=True)
        self._port, self._ending, self._opened = port, ending, time.monotonic()
        self._queue: queue.Queue[tuple[float, bytes]] = queue.Queue(_MOST_CHUNKS)
        self.stopping = threading.Event()

    def run(self) -> None:
        data, connected, handed_s = bytearray(), True, 0.0
        while (connected or data) and not self.stopping.is_set():
            try:
                while connected and len(data) < _CHUNK_BYTES and (more := self._read()):
                    data += more
            except OSError:  # this is how pyserial says that the other side has gone
                connected = False
            connected = connected and not self._ending()
            now_s = time.monotonic() - self._opened
            # A slow line is handed over in batches, so that the queue lasts through a long fit.
            if len(data) >= _CHUNK_BYTES or not connected or now_s - handed_s >= _SILENCE_S:
                with contextlib.suppress(queue.Full):
                    self._queue.put_nowait((now_s, bytes(data)))
                    data.clear()
                    handed_s = now_s
                    continue
            time.sleep(_IDLE_S)

    def _read(self) -> bytes:
        return bytes(self._port.read(_CHUNK_BYTES))

    def chunks(self) -> Iterator[tuple[float, bytes]]:
        while self.is_alive() or not self._queue.empty():
            with contextlib.suppress(queue.Empty):
                yield self._queue.get(timeout=_SILENCE_S)
