"""When a scenario runs, in the satellites' ticks and bins."""

from dataclasses import dataclass

from flightsw.clock import TICKS_PER_S, ticks
from flightsw.computer import MAJOR_FRAME_BINS
from groundsim.core.timescale import parse_utc
from groundsim.scenario.model import Scenario

LEAD_IN_S = 40.0  # the readout starts this long before the watch, so that the trigger is warm


@dataclass(frozen=True)
class Timeline:
    epoch_tick: int  # the scenario's time 0
    bin_ticks: int
    watch_tick: int  # triggers count from here on
    duration_s: float  # the watch ends this long after the epoch

    @classmethod
    def of(cls, scenario: Scenario, start_s: float = 0.0) -> "Timeline":
        """The scenario's timeline, with a watch that begins `start_s` after the epoch."""
        epoch_tick, bin_ticks = parse_utc(scenario.epoch), round(scenario.detector.bin_ms * 1000)
        return cls(epoch_tick, bin_ticks, epoch_tick + ticks(start_s), scenario.duration_s)

    @property
    def epoch_s(self) -> float:
        """The epoch in seconds of Galileo System Time."""
        return self.epoch_tick / TICKS_PER_S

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

    @property
    def span_s(self) -> tuple[float, float]:
        """From when to when the readout runs."""
        return self.seconds(self.first_bin * self.bin_ticks), self.duration_s

    def tick_at(self, time_s: float) -> int:
        return self.epoch_tick + ticks(time_s)

    def bin_at(self, time_s: float) -> int:
        return self.tick_at(time_s) // self.bin_ticks

    def seconds(self, tick: int) -> float:
        """A tick as time from the epoch."""
        return (tick - self.epoch_tick) / TICKS_PER_S
