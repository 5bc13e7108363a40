"""What a readout hands to the flight software, and the ring buffer that keeps it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flightsw.numeric import Flags, Ints

COUNTER_MAX = 0xFFFF


@dataclass(frozen=True)
class Bins:
    """Consecutive time bins; each array has a row for each bin and a column for each plate.

    Bin `n` starts `n` bin widths after the zero of system time. Counters stop at `COUNTER_MAX`.
    """

    first: int
    counts: Ints
    particles: Ints
    dead_ticks: Ints

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def stop(self) -> int:
        return self.first + len(self)

    @property
    def saturated(self) -> Flags:
        return (self.counts >= COUNTER_MAX) | (self.particles >= COUNTER_MAX)

    def between(self, first: int, stop: int) -> "Bins":
        """The bins numbered `first` up to `stop`, as far as they are here."""
        first = max(first, self.first)
        rows = slice(first - self.first, max(stop, first) - self.first)
        return Bins(first, self.counts[rows], self.particles[rows], self.dead_ticks[rows])


def join(parts: Sequence[Bins]) -> Bins:
    """Consecutive runs of bins as one."""
    if len(parts) == 1:
        return parts[0]
    return Bins(
        parts[0].first,
        np.concatenate([part.counts for part in parts]),
        np.concatenate([part.particles for part in parts]),
        np.concatenate([part.dead_ticks for part in parts]),
    )


class RingBuffer:
    """The most recent bins, in fixed memory."""

    def __init__(self, capacity: int, plates: int) -> None:
        self._capacity = capacity
        self._data = np.zeros((3, capacity, plates), np.uint16)
        self.first = self.stop = 0

    def append(self, bins: Bins) -> None:
        """Keep new bins. If they do not follow the last ones, those are forgotten."""
        if bins.first != self.stop:
            self.first = bins.first
        self.stop = bins.stop
        self.first = max(self.first, self.stop - self._capacity)
        bins = bins.between(self.first, self.stop)
        at = bins.first % self._capacity
        head = min(len(bins), self._capacity - at)
        for store, new in zip(self._data, (bins.counts, bins.particles, bins.dead_ticks), strict=True):
            store[at : at + head] = new[:head]
            store[: len(bins) - head] = new[head:]

    def read(self, first: int, stop: int) -> Bins:
        """A copy of the bins numbered `first` up to `stop`, as far as they are still held."""
        first = max(first, self.first)
        rows = np.arange(first, min(stop, self.stop)) % self._capacity
        counts, particles, dead_ticks = self._data[:, rows].astype(np.int32)
        return Bins(first, counts, particles, dead_ticks)
