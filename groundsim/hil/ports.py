"""Opens any pyserial device or URL, and evens out how they differ."""

import queue
import time
from typing import Any

import serial
from serial import rfc2217


class _RemotePort(rfc2217.Serial):
    """An RFC 2217 port that hands over all that it received before it reports a closed line.

    pyserial's own `read` fails as soon as the server has closed, whatever is still in its queue.
    """

    _read_buffer: "queue.Queue[bytes | None]"  # single bytes, and None at the end
    _thread: Any

    def read(self, size: int = 1) -> bytes:
        data, deadline = bytearray(), time.monotonic() + (self.timeout or 0)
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
