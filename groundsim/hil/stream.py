"""One stream of bytes from several pyserial ports, read without loss while the caller is busy.

A fit takes longer than a serial port's buffer lasts, so each port has a thread. It hands its bytes
to the journal at once, and then queues them for the caller.
"""

import contextlib
import re
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from flightsw.packets.scanner import PacketScanner
from groundsim.core.errors import InputError
from groundsim.hil.ports import unopened_port

_IDLE_S = 0.005  # between polls; a UART's buffer of 4 kB lasts 20 ms at 2 Mbaud
_SILENCE_S = 0.05  # how often silent lines report the time
_CHUNK_BYTES = 1 << 14
_MOST_QUEUED_BYTES = 4 << 20  # beyond that the readers wait, which slows a sender on TCP down
_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.25, 4.0


def is_port(name: str) -> bool:
    """Whether a name is a pyserial URL or a serial device, and not a file."""
    with contextlib.suppress(OSError, ValueError):
        if Path(name).exists():
            return Path(name).is_char_device()
    return bool(re.match(r"\w+://|COM\d+$|/dev/", name))


class Lines:
    """With `reconnect`, a port that is closed or cannot be opened is tried again and again."""

    def __init__(
        self, urls: Sequence[str], baud: int, reconnect: bool, warn: Callable[[str], None]
    ) -> None:
        self._baud = baud
        self._reconnect = reconnect
        self._warn = warn
        self._queue: deque[tuple[float, bytes | None]] = deque()
        self._queued_bytes = 0
        self._changed = threading.Condition()
        self._stopping = threading.Event()
        self._opened_s = time.monotonic()
        self._failure: OSError | None = None
        self._threads: list[threading.Thread] = []
        self._ports: dict[str, Any] = {}
        for url in urls:
            try:
                self._ports[url] = self._unopened(url)
                if not reconnect:
                    self._ports[url].open()
            except Exception as error:  # pyserial's URL handlers raise all sorts
                self.close()
                raise InputError(f"cannot open the port {url}: {error}") from None

    def start(self, record: Callable[[bytes], None], ending: Callable[[], bool]) -> None:
        """Read until `ending` says so. `record` gets the bytes first, in the stream's order."""
        self._record = record
        self._ending = ending
        for url in self._ports:
            self._threads.append(threading.Thread(target=self._serve, args=(url,), daemon=True))
            self._threads[-1].start()

    def chunks(self) -> Iterator[tuple[float, bytes | None]]:
        """Seconds since the opening, and the bytes that came then, or None if a line closed.

        While the lines are silent the bytes are empty. It ends after the last byte that was read.
        """
        while any(each.is_alive() for each in self._threads) or self._queue:
            with self._changed:
                self._changed.wait_for(lambda: self._queue, _SILENCE_S)
                chunk = self._queue.popleft() if self._queue else (self._elapsed_s, b"")
                self._queued_bytes -= len(chunk[1] or b"")
            yield chunk
        if self._failure:
            raise self._failure

    def close(self) -> None:
        self._stopping.set()
        for thread in self._threads:
            thread.join()
        for port in self._ports.values():
            with contextlib.suppress(OSError):
                port.close()

    @property
    def _elapsed_s(self) -> float:
        return time.monotonic() - self._opened_s

    @property
    def _is_ending(self) -> bool:
        return self._stopping.is_set() or self._ending()

    def _unopened(self, url: str) -> Any:
        # With a time-out, a close in mid-read would lose the bytes that were already read.
        port = unopened_port(url, self._baud, 0)
        # pyserial empties its input on opening, and a server may have begun to send by then.
        port.reset_input_buffer = port._reset_input_buffer = lambda: None
        return port

    def _serve(self, url: str) -> None:
        """Several ports share the stream, so each holds a packet back until it is whole."""
        scanner = PacketScanner()
        held = bytearray()
        retry_s = _FIRST_RETRY_S
        while self._is_open(url, retry_s):
            for data in self._reads(self._ports[url]):
                retry_s = _FIRST_RETRY_S
                if len(self._ports) > 1:
                    held += data
                    before = scanner.settled
                    scanner.receive_data(data)
                    deque(iter(scanner.next_event, None), maxlen=0)
                    data = bytes(held[: scanner.settled - before])
                    del held[: len(data)]
                self._deliver(data)
            self._deliver(None)
            if self._is_ending or not self._reconnect:
                break
            self._warn(f"{url}: the line closed at {time.strftime('%c')}; reconnecting")
            with contextlib.suppress(OSError):
                self._ports[url].close()
            self._stopping.wait(retry_s)
            retry_s = min(2 * retry_s, _LONGEST_RETRY_S)
        self._deliver(bytes(held))

    def _is_open(self, url: str, retry_s: float) -> bool:
        """Wait until the port is open. It is False if the end comes first."""
        told = False
        while not self._ports[url].is_open and not self._is_ending:
            try:
                self._ports[url] = self._unopened(url)
                self._ports[url].open()
            except Exception as error:  # as above
                if not told:
                    self._warn(f"cannot open the port {url}, and will try again: {error}")
                told, due_s = True, time.monotonic() + retry_s
                while time.monotonic() < due_s and not self._is_ending:
                    time.sleep(_SILENCE_S)
                retry_s = min(2 * retry_s, _LONGEST_RETRY_S)
        return bool(self._ports[url].is_open)

    def _reads(self, port: Any) -> Iterator[bytes]:
        """Until the line closes, or the end comes."""
        while not self._is_ending:
            try:
                has_room = self._queued_bytes < _MOST_QUEUED_BYTES
                data = bytes(port.read(_CHUNK_BYTES)) if has_room else b""
            except OSError:  # This is how pyserial says that the other side has gone.
                return
            if data:
                yield data
            if len(data) < _CHUNK_BYTES // 8:
                time.sleep(_IDLE_S)

    def _deliver(self, data: bytes | None) -> None:
        with self._changed:
            if data == b"" or self._failure:
                return
            try:
                self._record(data or b"")
            except OSError as error:
                self._failure = error
                self._stopping.set()
                return
            self._queue.append((self._elapsed_s, data))
            self._queued_bytes += len(data or b"")
            self._changed.notify()
