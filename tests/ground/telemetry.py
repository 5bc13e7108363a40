"""Telemetry to feed a ground segment, and ways to alter it."""

import functools

from flightsw.packets import codec
from groundsim.ground.segment import GroundSegment, Settings
from tests.helpers import emulated

SIX = "constellation.equipped=['A1', 'A5', 'B3', 'B7', 'C1', 'C5']"


@functools.cache
def arrivals(*settings):
    """The ticks and packets of a short run with a bright burst."""
    ledger = emulated(SIX, "burst.peak_flux=6", *settings).ledger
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
