"""System time for a ground that has only a stopwatch and the packets' own time stamps."""

from flightsw.clock import ticks
from flightsw.packets.codec import crc16

# Housekeeping comes every minute, so a longer step is a gap in the stream or a faulty clock.
_LONGEST_STEP = ticks(600)
_STAMP = bytes.fromhex("07ff c000 000d") + b"GRBT"  # an idle packet's header, and our mark


def arrival_stamp(tick: int) -> bytes:
    """An idle packet that says when the packets after it arrived. Other systems drop it."""
    data = _STAMP + tick.to_bytes(8)
    return data + crc16(data).to_bytes(2)


def stamped_tick(packet: bytes) -> int | None:
    is_stamp = packet.startswith(_STAMP) and not crc16(packet)
    return int.from_bytes(packet[len(_STAMP) : -2]) if is_stamp else None


class PacketClock:
    """It runs with the stopwatch, and jumps ahead to any packet that was made later than it says.

    So it keeps pace with a stream that is replayed quickly, and goes on while the line is silent.
    A long jump takes two satellites, so that one faulty clock cannot expire all that is held.
    """

    def __init__(self) -> None:
        self._offset: int | None = None  # system time less the stopwatch's
        self._far_ahead: dict[int, int] = {}  # the offsets that single satellites have claimed

    def now(self, elapsed: int) -> int:
        return elapsed + (self._offset or 0)

    def observe(self, satellite: int, made: int, elapsed: int) -> None:
        offset = made - elapsed
        if self._offset is None:
            self._offset = offset
        elif offset - self._offset <= _LONGEST_STEP:
            self._offset = max(self._offset, offset)
        else:
            others = (each for number, each in self._far_ahead.items() if number != satellite)
            self._offset = max(self._offset, min(offset, max(others, default=self._offset)))
            self._far_ahead[satellite] = offset
