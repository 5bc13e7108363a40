"""A scenario's times as ticks of Galileo System Time, and as the numbers of a detector's bins."""

from dataclasses import dataclass

from flightsw.clock import TICKS_PER_S, ticks
from flightsw.config import MAJOR_FRAME_BINS

LEAD_IN_S = 40.0  # The readout starts this long before the watch, so that the trigger is warm.


@dataclass(frozen=True)
class _Watch:
    epoch_tick: int  # the scenario's time 0
    watch_tick: int  # triggers count from here on
    duration_s: float  # the watch ends this long after the epoch

    @property
    def epoch_s(self) -> float:
        """The epoch in seconds of Galileo System Time."""
        return self.epoch_tick / TICKS_PER_S

    def tick_at(self, time_s: float) -> int:
        return self.epoch_tick + ticks(time_s)

    def seconds(self, tick: int) -> float:
        """A tick as time from the epoch."""
        return (tick - self.epoch_tick) / TICKS_PER_S


@dataclass(frozen=True)
class BinTimeline(_Watch):
    """One detector's. Bin number n begins at the tick n times `bin_ticks`."""

    bin_ticks: int

    @property
    def bin_s(self) -> float:
        return self.bin_ticks / TICKS_PER_S

    @property
    def first_bin(self) -> int:
        """Where the readout starts, which is at a major frame."""
        lead_in_bin = (self.watch_tick - ticks(LEAD_IN_S)) // self.bin_ticks
        return lead_in_bin // MAJOR_FRAME_BINS * MAJOR_FRAME_BINS

    @property
    def stop_bin(self) -> int:
        return self.bin_at(self.duration_s)

    def bin_at(self, time_s: float) -> int:
        return self.tick_at(time_s) // self.bin_ticks


@dataclass(frozen=True)
class Timeline(_Watch):
    """The whole fleet's. It lasts from the first bin of any readout to the last of any."""

    bin_widths: frozenset[int]  # in ticks

    def binned(self, bin_ticks: int) -> BinTimeline:
        return BinTimeline(self.epoch_tick, self.watch_tick, self.duration_s, bin_ticks)

    @property
    def first_tick(self) -> int:
        return min(self.binned(each).first_bin * each for each in self.bin_widths)

    @property
    def stop_tick(self) -> int:
        return max(self.binned(each).stop_bin * each for each in self.bin_widths)

    @property
    def longest_bin_s(self) -> float:
        return max(self.bin_widths) / TICKS_PER_S

    @property
    def span_s(self) -> tuple[float, float]:
        """From when to when the readouts run."""
        return self.seconds(self.first_tick), self.duration_s
