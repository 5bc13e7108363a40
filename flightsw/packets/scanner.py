"""Finds space packets in a stream of bytes, and steps over whatever lies between them.

A packet of ours has headers that we know and a CRC, so it is released as soon as its last byte is
in. Such a packet also settles all bytes before it: a damaged length field cannot hold it back.

Other missions' packets need more evidence, because one in 65536 random headers passes a CRC-16 and
would swallow the packets behind it. A CRC counts only if the APID is familiar or the next packet
is good too. Packets without a CRC are believed only in a stream that has shown none with one, and
only in a chain of headers. Those bytes therefore wait until one of our packets follows, the stream
ends, or there is enough to look ahead. The scanner holds about a megabyte at most.

Recorders often put a marker or a time stamp of a fixed length before each packet. That length is
learnt from the stream, and a chain of headers then steps over it.

Six bytes of any table of small numbers look like a segment's header. So segments are believed only
in a stream that has shown a first one, with the next ones after it in sequence.
"""

import re
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice, product
from typing import NamedTuple

from flightsw.packets.codec import PRIMARY_BYTES, crc16, kind_of
from flightsw.packets.layouts import IDLE_APID, KINDS

_LONGEST = PRIMARY_BYTES + 0x10000
_CHAIN = 4  # so many headers in a row vouch for a packet that has no CRC
_LOOKAHEAD = (_CHAIN + 2) * _LONGEST
_WINDOW = 5 * _LOOKAHEAD // 2
_HEADER = re.compile(rb"[\x00-\x1f](?=.[\xc0-\xff])", re.DOTALL)  # version 0, unsegmented
_FIRST_SEGMENT = re.compile(rb"[\x00-\x1f](?=.[\x40-\x7f])", re.DOTALL)
_SEGMENT_OR_WHOLE = re.compile(rb"(?!\0{6})[\x00-\x1f]")  # version 0, and not a fill of zeros
# Version 0 with a secondary header, then PUS-C and one of our services. `kind_of` confirms it.
_OWN_HEADER = re.compile(
    rb"[\x08-\x0f\x18-\x1f].{5}[\x20-\x2f][%b]." % re.escape(bytes(kind.service for kind in KINDS)),
    re.DOTALL,
)
_OWN_HEADER_BYTES = PRIMARY_BYTES + 3
PREFIX = "a prefix before each packet"  # the reason for a stretch that is no damage
_LONGEST_PREFIX = 64
_PREFIX_STARTS = 200  # headers from which a chain is tried, with each length of prefix
_PREFIX_BITS = 44  # the evidence that a chain needs; all those tries together are worth 14 bits
_CERTAIN_BITS, _MOST_LINKS = 200, 32  # Headers alone cannot reach the first within the second.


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
        self._packet_end = 0  # the offset at which the last packet ended
        self._last_gap = 0  # the bytes that were skipped before that packet
        self._ready: deque[Found | Skipped] = deque()

    def receive_data(self, data: bytes) -> None:
        self._data += data

    @property
    def settled(self) -> int:
        """The offset before which every byte has been judged, and no packet is unfinished."""
        return self._offset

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
        data = self._data
        at = self._searched
        unfinished = None
        while header := _OWN_HEADER.search(data, at, _WINDOW):
            start = header.start()
            stop = _end(data, header.start())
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
        stream = self._stream
        at = 0
        limit = len(data) if whole else len(data) - _LOOKAHEAD
        if (first := stream.detect_prefix(data)) is not None and first < stream.prefix:
            self._packet_end = self._offset + first - stream.prefix  # it has none, or part of one
        stream.detect_segments(data)
        stream.detect_crc(data)
        while at < limit:
            expected = self._packet_end + stream.prefix - self._offset
            # A prefix may itself look like a header, as the usual marker 1ACFFC1D does.
            if at < expected and not stream.is_familiar(data, at):
                self._skipping = self._skipping or (self._offset + at, "not a packet")
                at = min(expected, len(data))
                continue
            stop = _end(data, at)
            has_crc = stop <= len(data) and stream.vouched_by_crc(data, at, stop)
            if has_crc or stream.vouched_by_chain(data, at, stop, at == expected):
                self._release(at, data[at:stop], has_crc)
                at = stop
                continue
            if self._skipping is None:
                familiar = stop <= _LONGEST + at and _apid(data, at) in stream.lengths
                fault = "a packet cut short" if stop > len(data) else "a packet damaged"
                reason = fault if familiar or kind_of(data, at) else "not a packet"
                self._skipping = self._offset + at, reason
            header = stream.header.search(data, at + 1)
            at = min(header.start(), limit) if header else limit
        self._consume(at)

    def _release(self, at: int, packet: bytes, has_crc: bool) -> None:
        offset = self._offset + at
        apid = _apid(packet, 0)
        gap = 0
        if self._skipping:
            start, reason = self._skipping
            gap = offset - start
            regular = gap <= _LONGEST_PREFIX and gap in (self._stream.prefix, self._last_gap)
            reason = PREFIX if regular and reason == "not a packet" else reason
            self._ready.append(Skipped(start, gap, reason.replace("cut short", "damaged")))
            self._skipping = None
        self._packet_end = offset + len(packet)
        self._last_gap = gap
        self._stream.lengths.setdefault(apid, len(packet))
        self._stream.counts[apid] = _count(packet, 0)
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


def _count(data: bytes, at: int) -> int:
    return (data[at + 2] & 0x3F) << 8 | data[at + 3]


def _follows(counts: dict[int, int], data: bytes, at: int) -> bool:
    """Whether the header at `at` has the sequence count after its APID's in `counts`."""
    return counts.get(_apid(data, at)) == (_count(data, at) - 1) & 0x3FFF


def _end(data: bytes | bytearray, at: int) -> int:
    """Where the packet at `at` would end; beyond all reach if no header can be there."""
    if at + PRIMARY_BYTES > len(data) or data[at] >> 5:
        return len(data) + 2 * _LONGEST
    return at + PRIMARY_BYTES + 1 + (data[at + 4] << 8 | data[at + 5])


def _intact(data: bytes | bytearray, at: int, stop: int) -> bool:
    return at + PRIMARY_BYTES + 2 <= stop <= len(data) and not crc16(data[at:stop])


class _Chain(NamedTuple):
    bits: int  # by which its signs are unlikely in random bytes
    segments: int  # that follow an earlier one of their packet


def _chain_from(data: bytes, at: int, prefix: int) -> _Chain:
    """The packets that follow each other from `at`, with so many bytes between."""
    bits = links = segments = stop = 0
    counts: dict[int, int] = {}
    unfinished = set[int]()  # the APIDs that are between a first segment and a last
    before = b""
    while links < _MOST_LINKS and _end(data, at) <= len(data):
        apid = _apid(data, at)
        count = _count(data, at)
        is_first, is_last = data[at + 2] & 0x40, data[at + 2] & 0x80
        follows = _follows(counts, data, at)
        if not (is_first or (follows and apid in unfinished)):
            break
        segments += not is_first
        unfinished = unfinished - {apid} if is_last else unfinished | {apid}
        stop = _end(data, at)
        marker = data[max(0, at - prefix) : at]
        bits += 5 * bool(links and is_first and is_last) + 20 * follows + 12 * (stop == len(data))
        bits += 8 * min(len(set(marker)), 4) * (marker == before)
        counts[apid], before, at, links = count, marker, stop + prefix, links + 1
    # One gap alone may be damage.
    return _Chain(bits * (links > 3 or stop == len(data)), segments)


class _Stream:
    """What the stream has shown so far."""

    def __init__(self) -> None:
        self.lengths: dict[int, int] = {}  # of the first packet on each APID
        self.counts: dict[int, int] = {}  # the sequence count of the last one
        self.uses_crc = False
        self.has_segments = False
        self.prefix = 0  # the bytes between one packet and the next
        self._prefix_known = False

    @property
    def header(self) -> re.Pattern[bytes]:
        """What to search for. Segments are sought only in a stream that has shown some."""
        return _SEGMENT_OR_WHOLE if self.has_segments else _HEADER

    def detect_prefix(self, data: bytes) -> int | None:
        """Learn the prefix's length if the data show it, and return where its chain starts.

        Smooth samples look like headers far more often than random bytes do, so the strongest
        chain decides, and not the first that would pass.
        """
        if self._prefix_known:
            return None
        starts = sorted(
            {
                each.start()
                for header in (_HEADER, _FIRST_SEGMENT)
                for each in islice(header.finditer(data), _PREFIX_STARTS)
            }
        )
        most_bits, first = _PREFIX_BITS - 1, None
        for prefix, at in product(range(_LONGEST_PREFIX + 1), starts):
            if (bits := _chain_from(data, at, prefix).bits) > most_bits:
                most_bits = bits
                first = at
                self.prefix = prefix
                self._prefix_known = True
                if most_bits >= _CERTAIN_BITS:
                    break
        return first

    def detect_segments(self, data: bytes) -> None:
        if not (self.has_segments or self.uses_crc):
            starts = (each.start() for each in _FIRST_SEGMENT.finditer(data))
            chains = (_chain_from(data, at, self.prefix) for at in starts)
            self.has_segments = any(each.segments > 1 for each in chains)

    def is_familiar(self, data: bytes, at: int) -> bool:
        """Whether the header at `at` has the APID and the length of an earlier packet."""
        return at + 1 < len(data) and self.lengths.get(_apid(data, at)) == _end(data, at) - at

    def continues(self, data: bytes, at: int) -> bool:
        """Whether the header at `at` has one of the next sequence counts of a known APID."""
        if _end(data, at) > len(data) or (last := self.counts.get(_apid(data, at))) is None:
            return False
        return 0 < (_count(data, at) - last) & 0x3FFF <= _CHAIN

    def detect_crc(self, data: bytes) -> None:
        """Look ahead for a CRC, so that damage at the start is not taken for a packet with none."""
        for count, header in enumerate(self.header.finditer(data)):
            at = header.start()
            if self.uses_crc or count > 2000:
                return
            stop = _end(data, at)
            after = stop + self.prefix
            self.uses_crc = bool(
                kind_of(data, at)
                and data[at + 9 : at + 10] == b"\0"
                and data[at + 11 : at + 13] == b"\0\0"
            ) or (_intact(data, at, stop) and _intact(data, after, _end(data, after)))

    def vouched_by_crc(self, data: bytes, at: int, stop: int) -> bool:
        after = stop + self.prefix
        if kind_of(data, at) or self.is_familiar(data, at) or len(data) in (stop, after):
            return _intact(data, at, stop)
        following = _end(data, after)
        if following > len(data) or not _intact(data, at, stop):
            return False
        return (
            _apid(data, at) in self.lengths
            or _apid(data, after) == IDLE_APID
            or _intact(data, after, following)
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
        may_start = self.has_segments or data[at + 2] >> 6 or after_packet
        if self.uses_crc or not may_start or not any(data[at : at + PRIMARY_BYTES]):
            return False
        if self.is_familiar(data, at):
            return True
        if self.prefix and not after_packet and self.is_familiar(data, at + self.prefix):
            return False  # this is that packet's prefix
        counts: dict[int, int] = {}
        all_whole = True
        for _ in range(_CHAIN):
            counts[_apid(data, at)] = _count(data, at)
            at = stop + self.prefix
            if len(data) in (stop, at) or self.is_familiar(data, at):
                return True
            if not self.header.match(data, at):
                return False
            if after_packet and self.continues(data, at):
                return True
            stop = _end(data, at)
            if stop > len(data):
                return after_packet and bool(self.lengths)
            if self.has_segments and _follows(counts, data, at):
                return True
            all_whole &= bool(_HEADER.match(data, at))
        return all_whole
