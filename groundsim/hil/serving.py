"""Serves a device on a pty or a TCP port. That is on loopback unless a host is named."""

import contextlib
import os
import select
import socket
import threading
from collections.abc import Callable, Iterator

from groundsim.core.errors import InputError

Exchange = Callable[[bytes], bytes]
Address = int | str  # PORT or HOST:PORT
# A board's clock runs on this long after the host's last byte, and then waits for the next.
_IDLE_ROUNDS = 2000
_WAKE_S = 0.1


def listen(address: Address) -> socket.socket:
    host, _, port = str(address).rpartition(":")
    try:
        if not port.isdecimal():
            raise OSError("give PORT or HOST:PORT")
        return socket.create_server((host or "127.0.0.1", int(port)))
    except (OSError, OverflowError, TypeError) as error:
        cause = os.strerror(number) if (number := getattr(error, "errno", 0) or 0) > 0 else error
        raise InputError(f"cannot listen on port {address}: {cause}") from None


def url_of(listener: socket.socket) -> str:
    return "socket://{}:{}".format(*listener.getsockname())


def served(
    exchange: Exchange, address: Address | None, idle_rounds: int = _IDLE_ROUNDS
) -> contextlib.AbstractContextManager[str]:
    """On a pty if there is no address. Yields what to open with pyserial."""
    if address is None:
        return on_pty(exchange, idle_rounds)
    return on_socket(exchange, address, idle_rounds)


def _pump(exchange: Exchange, descriptor: int, stop: threading.Event, idle_rounds: int) -> None:
    """Like a UART, it does not wait for a host that is not reading."""
    os.set_blocking(descriptor, False)
    rounds_left = 0
    with contextlib.suppress(ConnectionError):
        while not stop.is_set():
            if select.select([descriptor], [], [], 0 if rounds_left else _WAKE_S)[0]:
                data = os.read(descriptor, 4096)
                rounds_left = idle_rounds
                if not data:
                    return
            elif rounds_left:
                data = b""
                rounds_left = rounds_left - 1
            else:
                continue
            if answer := exchange(data):
                with contextlib.suppress(BlockingIOError):
                    os.write(descriptor, answer)


@contextlib.contextmanager
def _running(serve: Callable[[threading.Event], None]) -> Iterator[None]:
    """If the device fails, the host finds it silent, and is told why on leaving."""
    stop = threading.Event()
    failures = []

    def guarded() -> None:
        try:
            serve(stop)
        except Exception as error:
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
def on_socket(
    exchange: Exchange, address: Address = 0, idle_rounds: int = _IDLE_ROUNDS
) -> Iterator[str]:
    """One host is served at a time."""

    def serve(stop: threading.Event) -> None:
        while not stop.is_set():
            if select.select([listener], [], [], _WAKE_S)[0]:
                with listener.accept()[0] as connection:
                    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    _pump(exchange, connection.fileno(), stop, idle_rounds)

    with listen(address) as listener, _running(serve):
        yield url_of(listener)


@contextlib.contextmanager
def on_pty(exchange: Exchange, idle_rounds: int = _IDLE_ROUNDS) -> Iterator[str]:
    """Our own hold on the device keeps the pty alive between hosts."""
    import tty

    ours, theirs = os.openpty()
    try:
        tty.setraw(theirs)  # else it would echo
        with _running(lambda stop: _pump(exchange, ours, stop, idle_rounds)):
            yield os.ttyname(theirs)
    finally:
        os.close(ours)
        os.close(theirs)
