"""The messages that drive the flight computer, and their layouts.

The exchange is in lockstep. The platform sends one message, and the computer answers with any
number of messages, the last of which is `Sleep` or `OrbitAttitudeRequest`. Nothing else passes
between the two, so the computer can as well sit in another process or behind a serial port. In one
process the objects are handed over as they are; `encode` and `decode` turn them into bytes.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np
from construct import (
    Bytes,
    ConstructError,
    Flag,
    Float64b,
    GreedyBytes,
    Int8ub,
    Int16ub,
    Int32ub,
    Int64ub,
    Prefixed,
    Struct,
    Terminated,
    this,
)

from flightsw.bins import COUNTER_MAX, Bins
from flightsw.packets.curves import Product

EVERYONE = 255


class Time(NamedTuple):
    """The clock has reached this tick. The computer does whatever is due."""

    tick: int


class OrbitAttitude(NamedTuple):
    """The platform's answer to an `OrbitAttitudeRequest`. Vectors are GCRS."""

    tick: int
    position_km: tuple[float, ...]
    velocity_km_s: tuple[float, ...]
    quaternion: tuple[float, ...]  # x, y, z, w: from body axes to GCRS
    spin_deg_s: tuple[float, ...]


class PacketIn(NamedTuple):
    """A telecommand, or another satellite's packet, arrived at this tick."""

    tick: int
    packet: bytes


class StoreStatus(NamedTuple):
    """How full the relay's packet store is. The next housekeeping packet reports it."""

    used_bytes: int
    high_water_bytes: int


class EndOfBins(NamedTuple):
    """No more bins will come. Downlink requests get what the ring buffer holds."""


class PacketOut(NamedTuple):
    """A packet for the ground. A lower `priority` goes first."""

    packet: bytes
    priority: Product
    broadcast: bool = False  # it also goes to all other satellites, to ask for their data


class CrosslinkOut(NamedTuple):
    """A packet for one other satellite, or for all of them, but not for the ground."""

    packet: bytes
    to: int


class OrbitAttitudeRequest(NamedTuple):
    """The computer needs the orbit and attitude at a past tick, and waits for them."""

    tick: int


class Sleep(NamedTuple):
    """The computer has nothing more to say. It wants a `Time` at `until`, if it has more work."""

    until: int | None


Input = Bins | Time | OrbitAttitude | PacketIn | StoreStatus | EndOfBins
Output = PacketOut | CrosslinkOut | OrbitAttitudeRequest | Sleep


class Processor(Protocol):
    """A flight computer, wherever it runs."""

    def receive(self, message: Input) -> list[Output]: ...


class MessageError(ValueError):
    """The bytes are not a message, or a value does not fit its field."""

    @classmethod
    def misfit(cls, kind: type, error: Exception) -> "MessageError":
        """construct begins its words with a line of its own internals, which is left out."""
        cause = str(error).rpartition("\n")[2]
        return cls(f"a {kind.__name__} message does not fit its layout: {cause}")


_TICK = "tick" / Int64ub * "microseconds of system time"
_PACKET = "packet" / Prefixed(Int32ub, GreedyBytes) * "its length in 32 bits, then a space packet"
_PLATE_BYTES = 2 * this.bins * this.plates

# A message is one byte with its number in this table, followed by its fields.
LAYOUTS: dict[int, tuple[type, Struct]] = {
    0x01: (
        Bins,
        Struct(
            "first" / Int64ub * "the first bin's number, from the zero of system time",
            "bins" / Int16ub * "number of bins, all in one major frame",
            "plates" / Int8ub * "number of plates",
            "channels" / Int8ub * "number of energy channels",
            "counts" / Bytes(_PLATE_BYTES * this.channels) * "uint16 [time, plate, channel]",
            "particles" / Bytes(_PLATE_BYTES) * "uint16 [time, plate]",
            "dead_ticks" / Bytes(_PLATE_BYTES) * "uint16 [time, plate], microseconds",
        ),
    ),
    0x02: (Time, Struct(_TICK)),
    0x03: (
        OrbitAttitude,
        Struct(
            _TICK,
            "position_km" / Float64b[3] * "GCRS",
            "velocity_km_s" / Float64b[3] * "GCRS",
            "quaternion" / Float64b[4] * "x, y, z, w: from body axes to GCRS",
            "spin_deg_s" / Float64b[3] * "angular velocity of the body in GCRS",
        ),
    ),
    0x04: (PacketIn, Struct(_TICK, _PACKET)),
    0x05: (
        StoreStatus,
        Struct(
            "used_bytes" / Int64ub * "packet store in use",
            "high_water_bytes" / Int64ub * "its highest use",
        ),
    ),
    0x06: (EndOfBins, Struct()),
    0x81: (
        PacketOut,
        Struct(
            _PACKET,
            "priority" / Int8ub * "0 trigger, 1 quick look, 2 record, 3 continuous, 4 housekeeping",
            "broadcast" / Flag * "1 if it also goes to all other satellites",
        ),
    ),
    0x82: (OrbitAttitudeRequest, Struct(_TICK)),
    0x83: (Sleep, Struct("until" / Int64ub * "tick of the next work; 0 if there is none")),
    0x84: (CrosslinkOut, Struct(_PACKET, "to" / Int8ub * "the satellite's number, or 255 for all")),
}
_NUMBERS = {kind: number for number, (kind, _) in LAYOUTS.items()}
_ARRAYS = ("counts", "particles", "dead_ticks")


def encode(message: Input | Output) -> bytes:
    """The bytes of one message."""
    fields: dict[str, Any]
    if isinstance(message, Bins):
        arrays = [getattr(message, name) for name in _ARRAYS]
        if any(((each < 0) | (each > COUNTER_MAX)).any() for each in arrays):
            raise MessageError(f"the counters of a Bins message hold 0 to {COUNTER_MAX}")
        fields = dict(zip(("bins", "plates", "channels"), message.counts.shape, strict=True))
        fields |= {name: getattr(message, name).astype(">u2").tobytes() for name in _ARRAYS}
        fields["first"] = message.first
    else:
        fields = {"until": message.until or 0} if isinstance(message, Sleep) else message._asdict()
    number = _NUMBERS[type(message)]
    try:
        return bytes([number]) + bytes(LAYOUTS[number][1].build(fields))
    except ConstructError as error:
        raise MessageError.misfit(type(message), error) from None


def decode(data: bytes) -> Input | Output:
    """The inverse of `encode`."""
    if not data or data[0] not in LAYOUTS:
        raise MessageError(f"there is no message of type {data[:1].hex() or 'nothing'}")
    kind, layout = LAYOUTS[data[0]]
    try:
        return _message(kind, Struct("fields" / layout, Terminated).parse(data[1:]).fields)
    except (ConstructError, ValueError) as error:
        raise MessageError.misfit(kind, error) from None


def _message(kind: Any, fields: Any) -> Input | Output:
    if kind is Bins:
        counts, particles, dead_ticks = (
            np.frombuffer(fields[name], ">u2").astype(np.int32) for name in _ARRAYS
        )
        shape = (fields.bins, fields.plates)
        counts = counts.reshape(*shape, fields.channels)
        return Bins(fields.first, counts, particles.reshape(shape), dead_ticks.reshape(shape))
    if kind is Sleep:
        return Sleep(fields.until or None)
    if kind is PacketOut:
        return PacketOut(fields.packet, Product(fields.priority), fields.broadcast)
    values = (fields[name] for name in kind._fields)
    message: Input | Output = kind(*(tuple(v) if isinstance(v, list) else v for v in values))
    return message
