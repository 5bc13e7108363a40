"""Telemetry to feed a ground segment, and ways to alter it."""

import contextlib
import functools
import json
import socket
import threading
import time

from flightsw.packets import codec
from groundsim.ground.segment import GroundSegment, Settings
from tests.helpers import PAPER, emulated

SIX = "constellation.equipped=['A1', 'A5', 'B3', 'B7', 'C1', 'C5']"


@functools.cache
def arrivals(*settings):
    """The ticks and packets of a short run with a bright burst."""
    ledger = emulated(PAPER, SIX, "burst.peak_flux=6", *settings).ledger
    return [(each.tick, each.packet) for each in ledger.arrivals]


def rebuilt(data, later=0, **changes):
    """The same packet so many ticks later, and with other fields."""
    packet = codec.decode(data)
    times = {key: value + later for key, value in packet.fields.items() if key.endswith("_tick")}
    fields = packet.fields | times | changes
    return codec.Encoder(packet.satellite).encode(packet.kind, packet.tick + later, **fields)


def fed(stream, ground=None, close=True):
    """Every output, with the tick of the call that brought it."""
    ground, outputs = ground or GroundSegment(Settings()), []
    for tick, data in [*stream, (stream[-1][0] + 20_000_000, b"")]:
        ground.receive_data(data, tick)
        outputs += [(tick, each) for each in iter(ground.next_event, None)]
    if close:
        ground.close()
        outputs += [(None, each) for each in iter(ground.next_event, None)]
    return outputs


def only(kind, outputs):
    return [each for _, each in outputs if isinstance(each, kind)]


@contextlib.contextmanager
def served(data, before_closing=lambda: None, piece=1 << 30):
    """A loopback server that sends its data the moment that a client connects."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(60)

        def serve():
            with server.accept()[0] as client:
                for at in range(0, len(data), piece):
                    client.sendall(data[at : at + piece])
                    time.sleep(0.001)
                before_closing()

        thread = threading.Thread(target=serve)
        thread.start()
        yield f"socket://127.0.0.1:{server.getsockname()[1]}"
        thread.join()


def wait_for_notice(out):
    deadline = time.monotonic() + 300  # the kernels may have to be compiled first
    while time.monotonic() < deadline:
        if found := list(out.glob("events/*/notice.json")):
            return json.loads(found[0].read_text())
        time.sleep(0.05)
    return None
