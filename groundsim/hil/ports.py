"""Opens any pyserial device or URL, and evens out how they differ."""

import contextlib
import queue
import time
from collections.abc import Iterator
from typing import Any

import serial
from serial import rfc2217

from groundsim.core.errors import InputError

BITS_A_BYTE = 10  # with the start and stop bits


class _RemotePort(rfc2217.Serial):
    """An RFC 2217 port that hands over all that it received before it reports a closed line.

    pyserial's own `read` fails as soon as the server has closed, whatever is still in its queue.
    """

    _read_buffer: "queue.Queue[bytes | None]"  # single bytes, and None at the end
    _thread: Any

    def read(self, size: int = 1) -> bytes:
        data = bytearray()
        deadline = time.monotonic() + (self.timeout or 0)
        connected = self._thread is not None and self._thread.is_alive()
        while len(data) < size:
            try:
                byte = self._read_buffer.get(timeout=max(0, deadline - time.monotonic()))
            except queue.Empty:
                break
            if byte is None:
                break
            data += byte
        if not data and not connected:
            raise serial.SerialException("the server has closed the connection")
        return bytes(data)


@contextlib.contextmanager
def opened_port(url: str, baud: int, read_s: float, write_s: float) -> Iterator[Any]:
    try:
        port = unopened_port(url, baud, read_s, write_s)
        port.open()
    except Exception as error:  # pyserial's URL handlers raise all sorts
        raise InputError(f"cannot open the port {url}: {error}") from None
    try:
        yield port
    finally:
        with contextlib.suppress(OSError):
            port.close()


def unopened_port(url: str, baud: int, read_s: float, write_s: float | None = None) -> Any:
    """A port with these time-outs, still to be opened."""
    if not url.lower().startswith("rfc2217://"):
        return serial.serial_for_url(
            url, baudrate=baud, timeout=read_s, write_timeout=write_s, do_not_open=True
        )
    # It refuses any write time-out, but its socket has one of 5 s.
    port = _RemotePort(baudrate=baud, timeout=read_s)
    port.port = url
    return port
