"""Finds space packets in a stream of bytes, and steps over whatever lies between them."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from flightsw.packets.codec import PRIMARY_BYTES, crc16, kind_of
from flightsw.packets.layouts import IDLE_APID

_LONGEST = PRIMARY_BYTES + 0x10000
_CHAIN = 4  # so many headers in a row vouch for a packet that has no CRC
_LOOKAHEAD = (_CHAIN + 1) * _LONGEST
_HEADER = re.compile(rb"[\x00-\x1f](?=.[\xc0-\xff])", re.DOTALL)  # version 0, unsegmented


class Found(NamedTuple):
    offset: int
    apid: int
    data: bytes
    has_crc: bool


class Skipped(NamedTuple):
    offset: int
    length: int
    reason: str


def scan(chunks: Iterable[bytes]) -> Iterator[Found | Skipped]:
    """Every packet and every skipped stretch, in order, in bounded memory.

    One in 65536 random headers passes a CRC-16, and would swallow the packets behind it. So a CRC alone is
    not enough: the headers must be ours, or the APID familiar, or the next packet good too. Packets without
    a CRC are believed only in a stream that has shown none with one, and only in a chain of headers.
    """
    source = iter(chunks)
    data, base, at, ended = b"", 0, 0, False
    state = _Stream()
    skip: tuple[int, str] | None = None
    while True:
        if not ended and len(data) - at < _LOOKAHEAD:
            parts, size = [data[at:]], len(data) - at
            while size < 3 * _LOOKAHEAD and not ended:
                chunk = next(source, None)
                ended = chunk is None
                parts.append(chunk or b"")
                size += len(parts[-1])
            data, base, at = b"".join(parts), base + at, 0
            state.sniff(data)
        if at >= len(data):
            break
        stop = _end(data, at)
        has_crc = stop <= len(data) and state.vouched_by_crc(data, at, stop)
        if has_crc or state.vouched_by_chain(data, at, stop, after_packet=skip is None):
            if skip:
                yield Skipped(skip[0], base + at - skip[0], skip[1].replace("cut short", "damaged"))
                skip = None
            apid = _apid(data, at)
            state.lengths.setdefault(apid, stop - at)
            yield Found(base + at, apid, data[at:stop], has_crc)
            at = stop
            continue
        if skip is None:
            familiar = kind_of(data, at) or (stop <= _LONGEST + at and _apid(data, at) in state.lengths)
            fault = "a packet cut short" if stop > len(data) else "a packet damaged"
            skip = base + at, fault if familiar else "not a packet"
        header = _HEADER.search(data, at + 1)
        at = header.start() if header else len(data) if ended else max(at + 1, len(data) - 2)
    if skip:
        yield Skipped(skip[0], base + len(data) - skip[0], skip[1])


def _apid(data: bytes, at: int) -> int:
    return (data[at] & 7) << 8 | data[at + 1]


def _end(data: bytes, at: int) -> int:
    """Where the packet at `at` would end; beyond all reach if no header can be there."""
    if at + PRIMARY_BYTES > len(data) or data[at] >> 5:
        return len(data) + 2 * _LONGEST
    return at + PRIMARY_BYTES + 1 + (data[at + 4] << 8 | data[at + 5])


def _intact(data: bytes, at: int, stop: int) -> bool:
    return at + PRIMARY_BYTES + 2 <= stop <= len(data) and not crc16(data[at:stop])


class _Stream:
    """What the stream has shown so far."""

    def __init__(self) -> None:
        self.lengths: dict[int, int] = {}  # of the first packet on each APID
        self._uses_crc = False

    def sniff(self, data: bytes) -> None:
        """Look ahead for a CRC, so that damage at the very start is not taken for a packet without one."""
        for count, header in enumerate(_HEADER.finditer(data)):
            at = header.start()
            if self._uses_crc or count > 2000:
                return
            stop = _end(data, at)
            self._uses_crc = bool(kind_of(data, at) and data[at + 9] == 0 and data[at + 11 : at + 13] == b"\0\0") or (
                _intact(data, at, stop) and _intact(data, stop, _end(data, stop))
            )

    def vouched_by_crc(self, data: bytes, at: int, stop: int) -> bool:
        if kind_of(data, at) or self.lengths.get(_apid(data, at)) == stop - at or stop == len(data):
            return _intact(data, at, stop)
        following = _end(data, stop)
        if following > len(data) or not _intact(data, at, stop):
            return False
        return _apid(data, at) in self.lengths or _apid(data, stop) == IDLE_APID or _intact(data, stop, following)

    def vouched_by_chain(self, data: bytes, at: int, stop: int, after_packet: bool) -> bool:
        if stop > len(data):
            return False
        if _apid(data, at) == IDLE_APID:  # idle packets need no CRC, but must not hide a real packet
            inside = (header.start() for header in _HEADER.finditer(data, at + 1, stop + 2))
            return bool(_HEADER.match(data, at)) and not any(
                self.vouched_by_crc(data, start, _end(data, start))
                for start in inside
                if _end(data, start) <= len(data)
            )
        if self._uses_crc or not (data[at + 2] >> 6 or after_packet) or not any(data[at : at + PRIMARY_BYTES]):
            return False
        if self.lengths.get(_apid(data, at)) == stop - at:
            return True
        for _ in range(_CHAIN):
            if stop == len(data) or (
                stop + 1 < len(data) and self.lengths.get(_apid(data, stop)) == _end(data, stop) - stop
            ):
                return True
            if not _HEADER.match(data, stop):
                return False
            stop = _end(data, stop)
            if stop > len(data):
                return after_packet and bool(self.lengths)
        return True
