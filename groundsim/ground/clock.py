"""System time for a ground that has only a stopwatch and the packets' own time stamps."""

import statistics
from collections.abc import Iterable

from flightsw.packets.codec import crc16
from groundsim.ground.contents import TICK_BITS

_STAMP = bytes.fromhex("07ff c000 000d") + b"GRBT"  # an idle packet's header, and our mark


def arrival_stamp(tick: int) -> bytes:
    """An idle packet that says when the packets after it arrived. Other systems drop it."""
    data = _STAMP + tick.to_bytes(8)
    return data + crc16(data).to_bytes(2)


def stamped_tick(packet: bytes) -> int | None:
    tick = int.from_bytes(packet[len(_STAMP) : -2])
    return tick if packet.startswith(_STAMP) and not (crc16(packet) or tick >> TICK_BITS) else None


class PacketClock:
    """It runs with the stopwatch, and the satellites vote on how far system time is ahead of that.

    A packet cannot arrive before it was made, so its time stamp is a lower bound on the time. A
    satellite's vote is the highest bound that two of its packets in a row have given, and the clock
    takes the median vote. So neither single wild packets nor the wrong clocks of a minority move
    it. It keeps pace with a stream that is replayed quickly, and goes on while the line is silent.

    Until two satellites have voted, it goes by the lowest bound. A clock that is behind does no
    harm, as no notice is dated before its data. A clock that carries on from an earlier one gets
    that one's `offset` and `voters`, so the few that speak first do not outvote the silent rest.
    """

    def __init__(self, offset: int | None = None, voters: Iterable[int] = ()) -> None:
        self._offset = offset  # system time less the stopwatch's
        self._latest: dict[int, int] = {}  # the offset that each satellite's last packet gave
        self._votes = dict.fromkeys(voters, offset or 0)

    @property
    def voters(self) -> bytes:
        return bytes(self._votes)

    def now(self, elapsed: int) -> int:
        return elapsed + (self._offset or 0)

    def observe(self, satellite: int, made: int, elapsed: int) -> None:
        offset = made - elapsed
        if satellite in self._latest:
            twice_given = min(offset, self._latest[satellite])
            self._votes[satellite] = max(twice_given, self._votes.get(satellite, twice_given))
        self._latest[satellite] = offset
        if len(self._votes) > 1:
            self._offset = statistics.median_low(self._votes.values())
        elif self._offset is None or offset < self._offset:
            self._offset = offset
