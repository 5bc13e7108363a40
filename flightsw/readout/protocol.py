"""The one definition of the board's frames and registers. The RTL's copy is generated from it."""

import enum
from collections.abc import Iterator
from typing import Any, NamedTuple

from construct import BitsInteger, BitStruct, Default, Int8ub, Int16ub, Int24ub, Int32ub, Struct

from flightsw.packets.codec import crc16

SYNC = 0xA5
IDENTITY = int.from_bytes(b"GRB1")  # the last character is the version of this protocol
CLOCK_HZ = 12_000_000
BAUD = 2_000_000
ADC_BITS = 14  # one step is one keV
DECAY_SHIFT = 3  # a pulse loses an eighth of itself each sample
BASELINE_FRACTION_BITS = 8
VETO_DELAY = 16  # samples; longer than any peaking time or veto window
NO_PLATE, PPS_PLATE = 6, 7
MOST_EVENTS = 63  # in a frame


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
    "sequence" / Int8ub * "counts commands, and a reply repeats it; in a bin it counts bin frames",
    "wanted"
    / Int8ub
    * "in a command: the low byte of the first bin index that the host still lacks",
    "length"
    / Int8ub
    * "bytes of payload; a CRC-16/CCITT-FALSE of all but the sync byte follows them",
)
READ = Struct("address" / Int8ub * "of a register")
WRITE = Struct(
    "address" / Int8ub * "of a register", "value" / Int32ub * "bits that it lacks are ignored"
)
EVENT = BitStruct(
    "delay" / BitsInteger(16) * "samples after the event before",
    "plate" / BitsInteger(3) * "0 to 4; 6 only lets time pass, and 7 is a pulse per second",
    "height" / BitsInteger(13) * "ADC steps",
)
REPLY = Struct(
    "status" / Int8ub * "0 done, 1 no room for the events, 2 rejected",
    "running" / Int8ub * "the register `run`, so that a reset is noticed at once",
    "value" / Int32ub * "of the register that was read or written",
)
BIN = Struct(
    "index" / Int32ub * "bins since `run` was set",
    "saturated" / Int8ub * "a bit for each plate whose counter had to stop",
    "pps_missing" / Int8ub * "1 if the last pulse per second did not come",
    "overflow" / Int8ub * "1 once a bin was lost to a full FIFO",
)
PLATE = Struct(
    "counts" / Int16ub * "pulses in the window that were not vetoed",
    "particles" / Int16ub * "pulses over the upper level",
    "live" / Int24ub * "samples in which a pulse could have been counted",
)


def _register(name: str, bits: int, reset: int, meaning: str) -> Any:
    return name / Default(BitsInteger(bits), reset) * meaning


READ_ONLY = 4  # so many registers, from address 0
REGISTERS = Struct(
    _register("identity", 32, IDENTITY, '"GRB1"; read only'),
    _register("plates", 3, 0, "how many the design was built for; read only"),
    _register("clock_hz", 32, CLOCK_HZ, "samples a second; read only"),
    _register("bad_frames", 16, 0, "commands with a wrong CRC; read only"),
    _register("run", 1, 0, "0 holds the counting and both FIFOs in reset"),
    _register(
        "use_pulser", 1, 0, "samples come from the pulser, and time passes only as its events allow"
    ),
    _register(
        "handshake",
        1,
        0,
        "a bin is sent before each reply until the host has it; else once, unasked",
    ),
    _register("threshold", ADC_BITS, 20, "a step this high starts a pulse"),
    _register("window_low", ADC_BITS, 25, "the lowest height that counts"),
    _register("window_high", ADC_BITS, 150, "the lowest height that is too high to count"),
    _register("upper_level", ADC_BITS, 1000, "the lowest height of a particle"),
    _register("peaking", 4, 12, "samples whose steps add up to a pulse, 1 to 15"),
    _register("dead", 10, 32, "samples from a pulse's start to the first that can start another"),
    _register("particle_dead", 10, 120, "the same for a particle"),
    _register("veto", 1, 1, "whether the coincidence veto is on"),
    _register(
        "veto_reach",
        4,
        6,
        "pulses in two plates that start at most this many samples apart are vetoed",
    ),
    _register("count_limit", 16, 0xFFFF, "where the two pulse counters stop"),
    _register("bin_samples", 20, 36_000, "samples in a bin, at least 8"),
    _register("second_samples", 24, CLOCK_HZ, "samples in a second"),
    _register("second_step", 20, 12_000, "second_samples modulo bin_samples"),
    _register(
        "pps_tolerance", 16, 1200, "a pulse per second is missing once it is this many samples late"
    ),
    _register("first_count", 24, 0, "samples from the last whole second to the first sample"),
    _register("first_phase", 20, 0, "how far into its bin that second fell"),
    _register("pedestal", ADC_BITS, 256, "the pulser's baseline"),
)
ADDRESSES = {field.name: address for address, field in enumerate(REGISTERS.subcons)}
RESET_VALUES: dict[str, int] = {
    field.name: field.subcon.subcon.value for field in REGISTERS.subcons
}
REGISTER_BITS: dict[str, int] = {field.name: field.sizeof() for field in REGISTERS.subcons}

_HEADER_BYTES: int = HEADER.sizeof()
_LENGTHS = {
    Kind.POLL: [0],
    Kind.READ: [READ.sizeof()],
    Kind.WRITE: [WRITE.sizeof()],
    Kind.EVENTS: range(0, MOST_EVENTS * EVENT.sizeof() + 1, EVENT.sizeof()),
    Kind.REPLY: [REPLY.sizeof()],
    Kind.BIN: [BIN.sizeof() + plates * PLATE.sizeof() for plates in range(1, 6)],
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


class BinRecord(NamedTuple):
    index: int  # type: ignore[assignment]
    saturated: int
    pps_missing: int
    overflow: int
    plates: tuple[tuple[int, ...], ...]  # counts, particles and live samples

    @classmethod
    def decode(cls, payload: bytes) -> "BinRecord":
        head = BIN.parse(payload)
        parsed = (
            PLATE.parse(payload[at:]) for at in range(BIN.sizeof(), len(payload), PLATE.sizeof())
        )
        plates = tuple((each.counts, each.particles, each.live) for each in parsed)
        return cls(head["index"], head.saturated, head.pps_missing, head.overflow, plates)


class Deframer:
    """Finds frames in a stream of bytes, however it is cut, and steps over noise."""

    def __init__(self) -> None:
        self._data = bytearray()
        self.skipped = 0
        self.missing = _HEADER_BYTES  # at least so many more bytes are needed for the next frame

    def feed(self, data: bytes) -> Iterator[Frame]:
        self._data += data
        while len(self._data) >= _HEADER_BYTES:
            sync, kind, sequence, wanted, length = self._data[:_HEADER_BYTES]
            size = _HEADER_BYTES + length + 2
            plausible = sync == SYNC and length in _LENGTHS.get(kind, ())  # type: ignore[call-overload]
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
