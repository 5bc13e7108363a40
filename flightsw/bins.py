"""What a readout hands to the flight software, and the ring buffer that keeps it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flightsw.numeric import Flags, Floats, Ints

COUNTER_MAX = 0xFFFF


@dataclass(frozen=True)
class Bins:
    """Consecutive time bins, from bin number `first` on.

    Bin `n` starts `n` bin widths after the zero of system time. Counters stop at `COUNTER_MAX`.
    """

    first: int
    counts: Ints  # [time, plate, channel]
    particles: Ints  # [time, plate], pulses above the upper level
    dead_ticks: Ints  # [time, plate]

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def stop(self) -> int:
        return self.first + len(self)

    @property
    def saturated(self) -> Flags:
        """Where a counter of the plate has stopped, [time, plate]."""
        return np.asarray(np.maximum(self.counts.max(axis=2), self.particles) >= COUNTER_MAX)

    def livetime_fraction(self, bin_ticks: int) -> Floats:
        """The fraction of each bin in which a plate could count, [time, plate]."""
        fraction: Floats = self.dead_ticks.astype(np.float32)
        fraction /= np.float32(-bin_ticks)
        fraction += 1
        return fraction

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

    def __init__(self, capacity: int, plates: int, channels: int) -> None:
        self._capacity = capacity
        shapes = ((capacity, plates, channels), (capacity, plates), (capacity, plates))
        self._stores = [np.zeros(shape, np.uint16) for shape in shapes]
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
        arrays = (bins.counts, bins.particles, bins.dead_ticks)
        for store, new in zip(self._stores, arrays, strict=True):
            store[at : at + head] = new[:head]
            store[: len(bins) - head] = new[head:]

    def read(self, first: int, stop: int) -> Bins:
        """A copy of the bins numbered `first` up to `stop`, as far as they are still held."""
        first = max(first, self.first)
        at = first % self._capacity
        count = max(min(stop, self.stop) - first, 0)
        wraps = at + count > self._capacity
        rows = np.arange(at, at + count) % self._capacity if wraps else slice(at, at + count)
        return Bins(first, *(store[rows].astype(np.int32) for store in self._stores))
