"""Carries two streams of messages over a line that damages bytes.

Theory of operation
-------------------
The host sends requests, and the processor answers each with one reply. Both name their data by
their offset in an endless stream, so any request may be repeated, or cut shorter, without harm.
All retries are the host's. A damaged request gets a reply too, so the host seldom has to wait.

Frames are delimited as in SLIP (RFC 1055), so damage never reaches beyond one frame. They close
with two delimiters, in case one is lost. The check is a CRC-32, since a bad line damages enough
frames to get one past a CRC-16.
"""

import binascii
import enum
from collections.abc import Iterator
from typing import NamedTuple

from construct import GreedyBytes, Int8ub, Int16ub, Int32ub, Struct

MOST_DATA = 1024
OFFSETS = 1 << 32  # They wrap round here.
END, _ESCAPE = b"\xc0", b"\xdb"
_ESCAPED_END, _ESCAPED_ESCAPE = b"\xdb\xdc", b"\xdb\xdd"
_CRC_BYTES = _LENGTH_BYTES = 4
_LONGEST_FRAME = 2 * (MOST_DATA + 16)
LONGEST_MESSAGE = 1 << 24


class Kind(enum.IntEnum):
    OPEN = 1
    DATA = 2
    DONE = 0x80
    DAMAGED = 0x81
    NOT_OPEN = 0x82


REQUEST = Struct(
    "kind" / Int8ub * "1 opens the link, and empties both streams; 2 carries data",
    "tag" / Int8ub * "counts the requests",
    "offset" / Int32ub * "of `data` in the host's stream",
    "wanted" / Int32ub * "the offset of the first byte that the host lacks of the other stream",
    "room" / Int16ub * "the most data that the reply may hold, up to 1024",
    "data" / GreedyBytes * "up to 1024 bytes",
)
REPLY = Struct(
    "kind" / Int8ub * "0x80 done; 0x81 the request was damaged; 0x82 the link is not open",
    "tag" / Int8ub * "the request's",
    "taken" / Int32ub * "the offset of the first byte that the processor lacks",
    "offset" / Int32ub * "the request's `wanted`",
    "data" / GreedyBytes * "the processor's stream from there on, as far as there is any",
)


class Request(NamedTuple):
    kind: int
    tag: int
    offset: int = 0
    wanted: int = 0
    room: int = 0
    data: bytes = b""


class Reply(NamedTuple):
    kind: int
    tag: int = 0
    taken: int = 0
    offset: int = 0
    data: bytes = b""


def encode(frame: Request | Reply) -> bytes:
    data: bytes = (REQUEST if isinstance(frame, Request) else REPLY).build(frame._asdict())
    data += binascii.crc32(data).to_bytes(_CRC_BYTES)
    return END + data.replace(_ESCAPE, _ESCAPED_ESCAPE).replace(END, _ESCAPED_END) + 2 * END


def _decode(escaped: bytes) -> Request | Reply | None:
    data = escaped.replace(_ESCAPED_END, END).replace(_ESCAPED_ESCAPE, _ESCAPE)
    body = data[:-_CRC_BYTES]
    if not body or binascii.crc32(body).to_bytes(_CRC_BYTES) != data[-_CRC_BYTES:]:
        return None
    kind, layout = (Request, REQUEST) if body[0] < Kind.DONE else (Reply, REPLY)
    if body[0] not in tuple(Kind) or len(body) < sum(each.sizeof() for each in layout.subcons[:-1]):
        return None
    fields = layout.parse(body)
    return kind._make(fields[name] for name in kind._fields)


class Deframer:
    def __init__(self) -> None:
        self._unfinished = b""

    def feed(self, data: bytes) -> list[Request | Reply | None]:
        """The frames that these bytes complete, with None for a damaged one."""
        *whole, rest = (self._unfinished + data).split(END)
        self._unfinished = rest[: _LONGEST_FRAME + 1]
        return [_decode(each) for each in whole if each]


class Streams:
    """One end's view of both streams. In them, each message follows its length in 32 bits."""

    def __init__(self) -> None:
        self.unconfirmed = bytearray()
        self._received = bytearray()
        self.confirmed = self.taken = 0  # the offsets in our stream, and in the other end's

    def send(self, message: bytes) -> None:
        self.unconfirmed += len(message).to_bytes(_LENGTH_BYTES) + message

    def confirm(self, offset: int) -> bool:
        """Forget what the other end has. False if it names an offset that it cannot be at."""
        if (size := (offset - self.confirmed) % OFFSETS) > len(self.unconfirmed):
            return False
        del self.unconfirmed[:size]
        self.confirmed = offset
        return True

    def take(self, offset: int, data: bytes) -> None:
        if offset == self.taken:
            self._received += data
            self.taken = (offset + len(data)) % OFFSETS

    def messages(self) -> Iterator[bytes]:
        """Those that have come whole. A length beyond all reason raises `ValueError`."""
        while len(self._received) >= _LENGTH_BYTES:
            if (size := int.from_bytes(self._received[:_LENGTH_BYTES])) > LONGEST_MESSAGE:
                raise ValueError(f"a message claims to have {size} bytes")
            if len(self._received) < (stop := _LENGTH_BYTES + size):
                return
            message = bytes(self._received[_LENGTH_BYTES:stop])
            del self._received[:stop]
            yield message
