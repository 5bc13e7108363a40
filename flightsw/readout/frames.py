"""The frames of the board's serial protocol, and how its registers are described."""

import enum
from collections.abc import Container, Iterator, Mapping
from typing import Any, NamedTuple

from construct import BitsInteger, Default, Int8ub, Int32ub, Struct

from flightsw.packets.codec import crc16

SYNC = 0xA5
CLOCK_HZ = 12_000_000
BAUD = 2_000_000
ADC_BITS = 14
MOST_PLATES = 5
NO_PLATE, PPS_PLATE = 6, 7
EVENT_BYTES = 4
MOST_EVENTS = 63  # in a frame
EVENT_ROOM = 1024  # words, in the board's FIFO
PPS_PIN_DELAY = 2  # samples that the PPS pin loses in its synchroniser


class Kind(enum.IntEnum):
    POLL = 1
    READ = 2
    WRITE = 3
    EVENTS = 4
    REPLY = 0x81
    BIN = 0x82


class Status(enum.IntEnum):
    DONE = 0
    NO_ROOM = 1
    REJECTED = 2


HEADER = Struct(
    "sync" / Int8ub * "0xA5",
    "kind" / Int8ub * "1 poll, 2 read, 3 write, 4 events; from the board 0x81 reply, 0x82 bin",
    "sequence"
    / Int8ub
    * "counts commands, and a reply repeats it; in a bin it counts the bins stored",
    "wanted" / Int8ub * "in a command: the `sequence` of the first bin that the host still lacks",
    "length"
    / Int8ub
    * "bytes of payload; a CRC-16/CCITT-FALSE of all but the sync byte follows them",
)
READ = Struct("address" / Int8ub * "of a register")
WRITE = Struct(
    "address" / Int8ub * "of a register", "value" / Int32ub * "bits that it lacks are ignored"
)
REPLY = Struct(
    "status" / Int8ub * "0 done, 1 no room for the events, 2 rejected",
    "running" / Int8ub * "the register `run`, so that a reset is noticed at once",
    "value" / Int32ub * "of the register that was read or written",
)


def register(name: str, bits: int, reset: int, meaning: str) -> Any:
    return name / Default(BitsInteger(bits), reset) * meaning


class RegisterMap:
    """A design's registers in the order of their addresses. The first few are read only."""

    def __init__(self, read_only: int, *fields: Any) -> None:
        self.read_only = read_only
        self.fields = fields
        self.addresses = {field.name: address for address, field in enumerate(fields)}
        self.reset_values: dict[str, int] = {each.name: each.subcon.subcon.value for each in fields}
        self.bits: dict[str, int] = {field.name: field.sizeof() for field in fields}

    def too_wide(self, values: Mapping[str, int]) -> list[str]:
        return [name for name, value in values.items() if not 0 <= value < 1 << self.bits[name]]


def identifying(identity: int) -> list[Any]:
    """The first four registers, which are the same in every version."""
    return [
        register("identity", 32, identity, f'"{identity.to_bytes(4).decode()}"; read only'),
        register("plates", 3, 0, "how many the design was built for; read only"),
        register("clock_hz", 32, CLOCK_HZ, "samples a second; read only"),
        register("bad_frames", 16, 0, "commands that were damaged or cut short; read only"),
    ]


_HEADER_BYTES: int = HEADER.sizeof()
_LENGTHS: dict[int, Container[int]] = {
    Kind.POLL: [0],
    Kind.READ: [READ.sizeof()],
    Kind.WRITE: [WRITE.sizeof()],
    Kind.EVENTS: range(0, MOST_EVENTS * EVENT_BYTES + 1, EVENT_BYTES),
    Kind.REPLY: [REPLY.sizeof()],
}


class Frame(NamedTuple):
    kind: int
    sequence: int
    wanted: int = 0
    payload: bytes = b""

    def encode(self) -> bytes:
        data: bytes = (
            HEADER.build({"sync": SYNC, "length": len(self.payload), **self._asdict()})
            + self.payload
        )
        return data + crc16(data[1:]).to_bytes(2)


class Deframer:
    """Finds frames in a stream of bytes, however it is cut, and steps over noise."""

    def __init__(self, bin_lengths: Container[int]) -> None:
        self._lengths: dict[int, Container[int]] = {**_LENGTHS, Kind.BIN: bin_lengths}
        self._data = bytearray()
        self.skipped = 0
        self.missing = _HEADER_BYTES  # at least so many more bytes are needed for the next frame

    def feed(self, data: bytes) -> Iterator[Frame]:
        self._data += data
        while len(self._data) >= _HEADER_BYTES:
            sync, kind, sequence, wanted, length = self._data[:_HEADER_BYTES]
            size = _HEADER_BYTES + length + 2
            plausible = sync == SYNC and length in self._lengths.get(kind, ())
            if plausible and len(self._data) < size:
                self.missing = size - len(self._data)
                return
            if plausible and not crc16(bytes(self._data[1:size])):
                frame = Frame(kind, sequence, wanted, bytes(self._data[_HEADER_BYTES : size - 2]))
                del self._data[:size]
                yield frame
            else:
                del self._data[0]
                self.skipped += 1
        self.missing = _HEADER_BYTES - len(self._data)
