"""Finds space packets in a stream of bytes, and steps over whatever lies between them.

A packet of ours has headers that we know and a CRC, so it is released as soon as its last byte is
in. Such a packet also settles all bytes before it: a damaged length field cannot hold it back.

Other missions' packets need more evidence, because one in 65536 random headers passes a CRC-16 and
would swallow the packets behind it. A CRC counts only if the APID is familiar or the next packet
is good too. Packets without a CRC are believed only in a stream that has shown none with one, and
only in a chain of headers. Those bytes therefore wait until one of our packets follows, the stream
ends, or there is enough to look ahead. The scanner holds about a megabyte at most.
"""

import re
from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from flightsw.packets.codec import PRIMARY_BYTES, crc16, kind_of
from flightsw.packets.layouts import IDLE_APID, KINDS

_LONGEST = PRIMARY_BYTES + 0x10000
_CHAIN = 4  # so many headers in a row vouch for a packet that has no CRC
_LOOKAHEAD = (_CHAIN + 1) * _LONGEST
_WINDOW = 3 * _LOOKAHEAD
_HEADER = re.compile(rb"[\x00-\x1f](?=.[\xc0-\xff])", re.DOTALL)  # version 0, unsegmented
# Version 0 with a secondary header, then PUS-C and one of our services. `kind_of` confirms it.
_OWN_HEADER = re.compile(
    rb"[\x08-\x0f\x18-\x1f].{5}[\x20-\x2f][%b]." % re.escape(bytes(kind.service for kind in KINDS)),
    re.DOTALL,
)
_OWN_HEADER_BYTES = PRIMARY_BYTES + 3


class Found(NamedTuple):
    offset: int
    apid: int
    data: bytes
    has_crc: bool


class Skipped(NamedTuple):
    offset: int
    length: int
    reason: str


class PacketScanner:
    """Give it bytes with `receive_data`, and call `next_event` until that returns None."""

    def __init__(self) -> None:
        self._data = bytearray()
        self._offset = 0  # of `_data` in the stream
        self._searched = 0  # no intact packet of ours starts before this place in `_data`
        self._closed = False
        self._stream = _Stream()
        self._skipping: tuple[int, str] | None = None  # since which offset, and why
        self._ready: deque[Found | Skipped] = deque()

    def receive_data(self, data: bytes) -> None:
        self._data += data

    def close(self) -> None:
        """The stream has ended, so whatever is still held must be judged as it stands."""
        self._closed = True

    def next_event(self) -> Found | Skipped | None:
        """The next packet or skipped stretch, or None if that takes more data."""
        while not self._ready:
            if own := self._next_own_packet():
                start, stop = own
                self._stream.uses_crc = True
                if start:
                    self._judge(bytes(self._data[:start]), whole=True)
                self._release(0, bytes(self._data[: stop - start]), has_crc=True)
                self._consume(stop - start)
            elif len(self._data) >= _WINDOW:
                self._judge(bytes(self._data[:_WINDOW]), whole=False)
            elif self._closed and self._data:
                self._judge(bytes(self._data), whole=True)
            elif self._closed and self._skipping:
                start, reason = self._skipping
                self._ready.append(Skipped(start, self._offset - start, reason))
                self._skipping = None
            else:
                return None
        return self._ready.popleft()

    def _next_own_packet(self) -> tuple[int, int] | None:
        data, at, unfinished = self._data, self._searched, None
        while header := _OWN_HEADER.search(data, at, _WINDOW):
            start, stop = header.start(), _end(data, header.start())
            if kind_of(header[0]):
                if _intact(data, start, stop):
                    return start, stop
                if stop > len(data) and unfinished is None:
                    unfinished = start
            at = start + 1
        unread = max(0, min(len(data), _WINDOW) - _OWN_HEADER_BYTES)
        self._searched = unread if unfinished is None else unfinished
        return None

    def _judge(self, data: bytes, whole: bool) -> None:
        """Rule on bytes that hold no packet of ours. Unless they are `whole`, the last wait."""
        stream, at = self._stream, 0
        limit = len(data) if whole else len(data) - _LOOKAHEAD
        stream.detect_crc(data)
        while at < limit:
            stop = _end(data, at)
            has_crc = stop <= len(data) and stream.vouched_by_crc(data, at, stop)
            if has_crc or stream.vouched_by_chain(data, at, stop, self._skipping is None):
                self._release(at, data[at:stop], has_crc)
                at = stop
                continue
            if self._skipping is None:
                familiar = stop <= _LONGEST + at and _apid(data, at) in stream.lengths
                fault = "a packet cut short" if stop > len(data) else "a packet damaged"
                reason = fault if familiar or kind_of(data, at) else "not a packet"
                self._skipping = self._offset + at, reason
            header = _HEADER.search(data, at + 1)
            at = min(header.start(), limit) if header else limit
        self._consume(at)

    def _release(self, at: int, packet: bytes, has_crc: bool) -> None:
        offset, apid = self._offset + at, _apid(packet, 0)
        if self._skipping:
            start, reason = self._skipping
            self._ready.append(
                Skipped(start, offset - start, reason.replace("cut short", "damaged"))
            )
            self._skipping = None
        self._stream.lengths.setdefault(apid, len(packet))
        self._ready.append(Found(offset, apid, packet, has_crc))

    def _consume(self, count: int) -> None:
        del self._data[:count]
        self._offset += count
        self._searched = max(0, self._searched - count)


def scan(chunks: Iterable[bytes]) -> Iterator[Found | Skipped]:
    """Every packet and every skipped stretch of a whole stream, in order."""
    scanner = PacketScanner()
    for chunk in chunks:
        scanner.receive_data(chunk)
        yield from iter(scanner.next_event, None)
    scanner.close()
    yield from iter(scanner.next_event, None)


def _apid(data: bytes, at: int) -> int:
    return (data[at] & 7) << 8 | data[at + 1]


def _end(data: bytes | bytearray, at: int) -> int:
    """Where the packet at `at` would end; beyond all reach if no header can be there."""
    if at + PRIMARY_BYTES > len(data) or data[at] >> 5:
        return len(data) + 2 * _LONGEST
    return at + PRIMARY_BYTES + 1 + (data[at + 4] << 8 | data[at + 5])


def _intact(data: bytes | bytearray, at: int, stop: int) -> bool:
    return at + PRIMARY_BYTES + 2 <= stop <= len(data) and not crc16(data[at:stop])


class _Stream:
    """What the stream has shown so far."""

    def __init__(self) -> None:
        self.lengths: dict[int, int] = {}  # of the first packet on each APID
        self.uses_crc = False

    def detect_crc(self, data: bytes) -> None:
        """Look ahead for a CRC, so that damage at the start is not taken for a packet with none."""
        for count, header in enumerate(_HEADER.finditer(data)):
            at = header.start()
            if self.uses_crc or count > 2000:
                return
            stop = _end(data, at)
            self.uses_crc = bool(
                kind_of(data, at) and data[at + 9] == 0 and data[at + 11 : at + 13] == b"\0\0"
            ) or (_intact(data, at, stop) and _intact(data, stop, _end(data, stop)))

    def vouched_by_crc(self, data: bytes, at: int, stop: int) -> bool:
        if kind_of(data, at) or self.lengths.get(_apid(data, at)) == stop - at or stop == len(data):
            return _intact(data, at, stop)
        following = _end(data, stop)
        if following > len(data) or not _intact(data, at, stop):
            return False
        return (
            _apid(data, at) in self.lengths
            or _apid(data, stop) == IDLE_APID
            or _intact(data, stop, following)
        )

    def vouched_by_chain(self, data: bytes, at: int, stop: int, after_packet: bool) -> bool:
        if stop > len(data):
            return False
        if _apid(data, at) == IDLE_APID:
            # An idle packet needs no CRC, but must not hide a real packet.
            inside = (header.start() for header in _HEADER.finditer(data, at + 1, stop + 2))
            return bool(_HEADER.match(data, at)) and not any(
                self.vouched_by_crc(data, start, _end(data, start))
                for start in inside
                if _end(data, start) <= len(data)
            )
        if (
            self.uses_crc
            or not (data[at + 2] >> 6 or after_packet)
            or not any(data[at : at + PRIMARY_BYTES])
        ):
            return False
        if self.lengths.get(_apid(data, at)) == stop - at:
            return True
        for _ in range(_CHAIN):
            if stop == len(data) or (
                stop + 1 < len(data)
                and self.lengths.get(_apid(data, stop)) == _end(data, stop) - stop
            ):
                return True
            if not _HEADER.match(data, stop):
                return False
            stop = _end(data, stop)
            if stop > len(data):
                return after_packet and bool(self.lengths)
        return True
