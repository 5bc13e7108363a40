"""Serves a board on a pty or a loopback socket."""

import contextlib
import os
import select
import socket
import threading
from collections.abc import Callable, Iterator

from hdl_tb.toolchain import ToolError

Exchange = Callable[[bytes], bytes]
# The clock runs on this long after the host's last byte, and then waits for the next.
_IDLE_ROUNDS = 2000
_WAKE_S = 0.1


def _pump(exchange: Exchange, descriptor: int, stop: threading.Event) -> None:
    """Like a UART, it does not wait for a host that is not reading."""
    os.set_blocking(descriptor, False)
    idle = _IDLE_ROUNDS
    with contextlib.suppress(ConnectionError):
        while not stop.is_set():
            data = b""
            if select.select([descriptor], [], [], 0 if idle < _IDLE_ROUNDS else _WAKE_S)[0]:
                data, idle = os.read(descriptor, 4096), 0
                if not data:
                    return
            idle += 1
            if idle <= _IDLE_ROUNDS and (answer := exchange(data)):
                with contextlib.suppress(BlockingIOError):
                    os.write(descriptor, answer)


@contextlib.contextmanager
def _running(serve: Callable[[threading.Event], None]) -> Iterator[None]:
    """If the board's RTL fails, the host finds it silent, and is told why on leaving."""
    stop, failures = threading.Event(), []

    def guarded() -> None:
        try:
            serve(stop)
        except ToolError as error:
            failures.append(error)

    thread = threading.Thread(target=guarded, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
        if failures:
            raise failures[0]


@contextlib.contextmanager
def on_socket(exchange: Exchange, port: int = 0) -> Iterator[str]:
    """Yields the pyserial URL. One host is served at a time."""
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except (OSError, OverflowError) as error:
        raise ToolError(f"cannot listen on port {port}: {error}") from None

    def serve(stop: threading.Event) -> None:
        while not stop.is_set():
            if select.select([listener], [], [], _WAKE_S)[0]:
                with listener.accept()[0] as connection:
                    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    _pump(exchange, connection.fileno(), stop)

    with listener, _running(serve):
        yield f"socket://127.0.0.1:{listener.getsockname()[1]}"


@contextlib.contextmanager
def on_pty(exchange: Exchange) -> Iterator[str]:
    """Yields the device's path. Our own hold on that end keeps the pty alive between hosts."""
    import tty

    ours, theirs = os.openpty()
    try:
        tty.setraw(theirs)  # else it would echo
        with _running(lambda stop: _pump(exchange, ours, stop)):
            yield os.ttyname(theirs)
    finally:
        os.close(ours)
        os.close(theirs)
