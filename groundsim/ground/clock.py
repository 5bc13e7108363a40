"""System time for a ground that has only a stopwatch and the packets' own time stamps."""

from flightsw.clock import ticks

# Housekeeping comes every minute, so a longer step is a gap in the stream or a faulty clock.
_LONGEST_STEP = ticks(600)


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
