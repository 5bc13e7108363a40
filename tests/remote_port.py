"""pyserial's own RFC 2217 server, on the loopback interface."""

import contextlib
import select
import socket
import threading
from types import SimpleNamespace

import serial
from serial import rfc2217


@contextlib.contextmanager
def behind_rfc2217(url):
    """Yields an `rfc2217://` URL for a test's `socket://` server. It closes when that one does."""
    host, port = url.removeprefix("socket://").split(":")

    def serve():
        with listener.accept()[0] as client, serial.serial_for_url("loop://") as settings:
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            opened = threading.Event()
            settings.reset_output_buffer = opened.set  # the client's last step in opening
            manager = rfc2217.PortManager(settings, SimpleNamespace(write=client.sendall))
            while not opened.is_set() and (data := client.recv(4096)):
                assert not list(manager.filter(data))
            with socket.create_connection((host, int(port))) as device:
                device.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                while data := (ready := select.select([client, device], [], [])[0][0]).recv(4096):
                    if ready is client:
                        device.sendall(b"".join(manager.filter(data)))
                    else:
                        client.sendall(b"".join(manager.escape(data)))

    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(60)
        thread = threading.Thread(target=serve, daemon=True)
        thread.start()
        yield f"rfc2217://127.0.0.1:{listener.getsockname()[1]}"
        thread.join(60)
