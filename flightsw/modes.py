"""The flight modes: what a satellite does with its data as its background changes.

Theory of operation
-------------------
Each second gives a level: the counts and particle counts for each cm2 and live second, in the plate
that has the fewest. Electrons reach all plates, but a burst leaves some of them dim.

    SCIENCE           It triggers, and sends all that a trigger asks for.
    HIGH_BACKGROUND   It does not trigger, but answers the others' triggers with a quick look.
    SAFE              It sends no light curves. The counters and the relay go on.

A mode changes by one step, once the level has been beyond a threshold for a dwell time without a
break. The way down has a lower threshold than the way up. The dwell before SAFE outlasts the
brightest part of any burst, unless the level is one that no burst reaches. After a boot, the first
seconds choose the mode at once.

Seconds are counted on a fixed grid of bins, so that nothing depends on how the bins are cut up.
"""

import bisect
import enum
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flightsw.bins import Bins
from flightsw.clock import TICKS_PER_S
from flightsw.numeric import Floats

HYSTERESIS = 0.8  # the thresholds on the way down, over those on the way up
LEAST_THRESHOLD, MOST_THRESHOLD = 1.0, 1e6
# The dwell times in seconds. Two steps down must take under a minute, and the trigger warms up
# between them.
_TO_HIGH_S, _TO_SAFE_S, _DOWN_S = 30, 300, 20
# About five times the peak of the brightest bursts, in pulses/cm2/s, and the dwell time above it.
_BEYOND_BURSTS, _BEYOND_BURSTS_S = 1e4, 10
_BOOT_S = 2
_BEFORE_TRIGGER_S = 10  # outlasts the longest trigger window, so one of these seconds is quiet


class Mode(enum.IntEnum):
    SCIENCE = 0
    HIGH_BACKGROUND = 1
    SAFE = 2

    @property
    def words(self) -> str:
        return self.name.lower().replace("_", " ")


class Thresholds(NamedTuple):
    """The levels, in pulses/cm2/s, above which each mode begins."""

    high_background: float
    safe: float

    @property
    def valid(self) -> bool:
        return LEAST_THRESHOLD <= self.high_background <= self.safe <= MOST_THRESHOLD


@dataclass(frozen=True)
class ModeConfig:
    thresholds: Thresholds
    area_cm2: tuple[float, ...]  # of each plate


class Status(NamedTuple):
    """What holds from the bin `first` on."""

    first: int
    mode: Mode
    level: float
    thresholds: Thresholds


class ModeController:
    """It remembers the last `memory_bins`."""

    def __init__(self, config: ModeConfig, bin_ticks: int, memory_bins: int) -> None:
        self.thresholds = config.thresholds
        self._area_cm2 = np.array(config.area_cm2)
        self._bin_ticks = bin_ticks
        self._cell_bins = max(1, round(TICKS_PER_S / bin_ticks))
        self._memory = memory_bins // self._cell_bins + _BEFORE_TRIGGER_S + 2
        self._history = [Status(0, Mode.SAFE, 0.0, config.thresholds)]
        self._sums: Floats = np.zeros((2, len(config.area_cm2)))  # pulses and live ticks so far
        self._seconds = self._above_s = self._far_above_s = self._below_s = 0

    def feed(self, bins: Bins) -> list[int]:
        """Take the next bins. Returns the bins at which the mode changes."""
        cell_bins = self._cell_bins
        changes = []
        stops = np.arange((bins.first // cell_bins + 1) * cell_bins, bins.stop + 1, cell_bins)
        starts = np.append(0, stops[stops < bins.stop] - bins.first)
        counts, particles, dead = (
            np.add.reduceat(each, starts, dtype=np.int64)
            for each in (bins.counts, bins.particles, bins.dead_ticks)
        )
        live = np.diff(starts, append=len(bins))[:, None] * self._bin_ticks - dead
        sums = np.stack([counts.sum(axis=2) + particles, live], axis=1).astype(float)
        sums[0] += self._sums
        self._sums = sums[len(stops) :].sum(axis=0)
        pulses, live_ticks = sums[: len(stops)].swapaxes(0, 1)
        levels = pulses * TICKS_PER_S / np.maximum(live_ticks, 1) / self._area_cm2
        levels[(pulses == 0) & (live_ticks <= 0)] = np.inf  # A failed plate says nothing.
        for stop, level in zip(stops.tolist(), levels.min(axis=1).tolist(), strict=True):
            mode = self._next_mode(level)
            if mode is not self._history[-1].mode:
                changes.append(stop)
                self._above_s = self._below_s = 0
            self._history.append(Status(stop, mode, level, self.thresholds))
        del self._history[: -self._memory - len(stops)]
        return changes

    def at(self, bin_number: int) -> Status:
        return self._history[self._index(bin_number)]

    def has_useful_data(self, bin_number: int) -> bool:
        """Whether a burst at that bin could show above the background before it."""
        index = self._index(bin_number)
        recent = self._history[max(index - _BEFORE_TRIGGER_S, 0) : index + 1]
        level = min((each.level for each in recent if each.first), default=math.inf)
        status = recent[-1]
        return status.mode is not Mode.SAFE and level <= status.thresholds.safe

    def watched(self, bins: Bins, livetime_fraction: Floats) -> Floats:
        """The livetime for the trigger, to which the time in SAFE is a gap."""
        covering = self._history[self._index(bins.first) : self._index(bins.stop - 1) + 1]
        if all(each.mode is not Mode.SAFE for each in covering):
            return livetime_fraction
        edges = [bins.first, *(each.first for each in covering[1:]), bins.stop]
        watching = np.repeat([each.mode is not Mode.SAFE for each in covering], np.diff(edges))
        return np.asarray(livetime_fraction * watching[:, None])

    def _index(self, bin_number: int) -> int:
        return (
            max(bisect.bisect_right(self._history, bin_number, key=lambda each: each.first), 1) - 1
        )

    def _next_mode(self, level: float) -> Mode:
        mode = self._history[-1].mode
        self._seconds = self._seconds + 1
        if self._seconds <= _BOOT_S:
            return (
                Mode(sum(level > each for each in self.thresholds))
                if self._seconds == _BOOT_S
                else mode
            )
        above = mode is not Mode.SAFE and level > self.thresholds[mode]
        below = mode is not Mode.SCIENCE and level < HYSTERESIS * self.thresholds[mode - 1]
        self._above_s = self._above_s + 1 if above else 0
        self._below_s = self._below_s + 1 if below else 0
        self._far_above_s = self._far_above_s + 1 if above and level > _BEYOND_BURSTS else 0
        dwell_s = _TO_HIGH_S if mode is Mode.SCIENCE else _TO_SAFE_S
        if self._above_s >= dwell_s or self._far_above_s >= _BEYOND_BURSTS_S:
            return Mode(mode + 1)
        return Mode(mode - 1) if self._below_s >= _DOWN_S else mode
