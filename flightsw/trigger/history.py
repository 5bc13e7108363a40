"""The recent bins with their background: what algorithms search, and what the veto looks back on.

Each channel of each plate has a background estimate of its own. So has each band that an algorithm
asks for, since one estimate for a sum of channels knows that their changes go together.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from flightsw.numeric import Floats, Ints, kernel
from flightsw.trigger.background import Background, Flicker
from flightsw.trigger.hits import AFTERGLOW_S
from flightsw.trigger.interface import LONGEST_WINDOW_S, Setup
from flightsw.trigger.veto import Verdict, judge

_LONGEST_WAIT_S = 2.5  # from a crossing to the veto's ruling, if bins are narrow
_LEAST_LOOKBACK_BINS = 8  # for the particle counters' background, however wide the bins are
_FORECAST_EVERY_S = 0.25


class Estimate(NamedTuple):
    """Counts, their background and its relative variance. All are zero in a gap or the warm-up."""

    counts: Floats
    expected: Floats
    uncertainty: Floats


class _Block(NamedTuple):
    first: int
    total: Estimate  # [time, plate]
    channels: Estimate  # [time, plate, channel]
    particles: Floats
    livetime: Floats


class History:
    """Bins are counted from the first that it saw. Several triggers may share one.

    For `memory_s` it remembers what the background was, at a few moments a second.
    """

    raw: tuple[Floats, Floats]  # the latest counts and livetime, for a background of one's own

    def __init__(self, setup: Setup, flicker: Flicker | None = None, memory_s: float = 0.0) -> None:
        self._setup = setup
        self._flicker = flicker
        self._bands: dict[tuple[int, int], Background] = {}
        self.add_band(0, setup.channels)
        self.warm_up_s = self._bands[0, setup.channels].warm_up_s
        self._columns = Background(setup, flicker) if setup.channels > 1 else None
        self._lookback = max(_LEAST_LOOKBACK_BINS, setup.bins(AFTERGLOW_S))
        self._span = setup.bins(LONGEST_WINDOW_S + _LONGEST_WAIT_S) + 2 * self._lookback
        self._blocks: deque[_Block] = deque()
        self._verdicts: dict[tuple[int, int, int], Verdict] = {}  # since the latest block came
        self._forecast_bins = setup.bins(_FORECAST_EVERY_S)
        kept = setup.bins(memory_s) // self._forecast_bins + 1
        self._forecasts = np.zeros((kept, 2, len(setup.plates), setup.channels))
        self.seen = 0
        # The latest block, by the first and the stop channel of each band.
        self.bands: dict[tuple[int, int], Estimate] = {}

    @property
    def channels(self) -> Estimate:
        """The latest block, [time, plate, channel]."""
        return self._blocks[-1].channels

    @property
    def total(self) -> Estimate:
        """The latest block, summed over all channels."""
        return self._blocks[-1].total

    def add_band(self, first: int, stop: int) -> None:
        """Have the sum of these channels in `bands`. Call it before the first bins come."""
        if flicker := self._flicker:
            quiet = np.reshape(flicker.quiet_per_s, (-1, self._setup.channels))[:, first:stop]
            flicker = Flicker(flicker.wander, tuple(quiet.sum(axis=1)))
        self._bands.setdefault(
            (first, stop), Background(Setup(self._setup.bin_s, self._setup.plates), flicker)
        )

    def feed(
        self, counts: Floats | Ints, livetime_fraction: Floats, particles: Floats | Ints
    ) -> None:
        """Take the next bins. `counts` is [time, plate, channel], and the others [time, plate].

        The livetime fraction is 0 in a gap.
        """
        values = counts.astype(np.float32, order="C")
        livetime = np.ascontiguousarray(livetime_fraction, np.float32)
        # Counts with no exposure would look like an infinite excess.
        if _has_zero(livetime):
            values[livetime == 0] = 0
        for (first, stop), background in self._bands.items():
            band = _summed(values, first, stop) if values.shape[2] > 1 else values[:, :, 0]
            self.bands[first, stop] = _estimate(background, band, livetime)
        self.raw = values, livetime
        total = columns = self.bands[0, self._setup.channels]
        if self._columns:
            columns = _estimate(self._columns, values.reshape(len(values), -1), livetime)
        channels = Estimate(*(each.reshape(values.shape) for each in columns))
        while len(self._blocks) > 1 and self._blocks[1].first <= self.seen - self._span:
            self._blocks.popleft()
        particles = np.asarray(particles, np.float32)
        self._blocks.append(_Block(self.seen, total, channels, particles, livetime))
        _note_forecasts(*channels[1:], livetime, self.seen, self._forecast_bins, self._forecasts)
        self._verdicts.clear()
        self.seen += len(values)

    def forecast(self, at: int) -> Floats | None:
        """The counts in a fully live bin and their relative variance, [2, plate, channel]."""
        sample, newest = (each // self._forecast_bins for each in (at, self.seen - 1))
        if not max(newest - len(self._forecasts), -1) < sample <= newest:
            return None
        return np.asarray(self._forecasts[sample % len(self._forecasts)])

    def verdict(self, fired: int, window: int, decided: int) -> Verdict:
        """The veto's ruling on the window that ends at `fired`, from the bins up to `decided`."""
        key = (fired, window, decided)
        if key not in self._verdicts:
            start = max(0, fired - window)
            first = max(0, start - self._lookback)
            data, channels = self._recall(first, decided)
            self._verdicts[key] = judge(self._setup, data, channels, start - first, fired - first)
        return self._verdicts[key]

    def _recall(self, first: int, stop: int) -> tuple[Floats, Floats]:
        """Bins `first:stop`, as the two arrays that `judge` takes."""
        shape = (stop - first, len(self._setup.plates))
        data = np.empty((5, *shape))
        channels = np.empty((3, *shape, self._setup.channels))
        for block in self._blocks:
            low = max(first, block.first)
            high = min(stop, block.first + len(block.livetime))
            sources = (*block.total, block.particles, block.livetime, *block.channels)
            for target, source in zip((*data, *channels), sources, strict=True):
                if low < high:
                    rows = slice(low - block.first, high - block.first)
                    target[low - first : high - first] = source[rows]
        return data, channels


def _estimate(background: Background, counts: Floats, livetime: Floats) -> Estimate:
    expected, uncertainty = background.predict(counts, livetime)
    if _has_zero(expected):  # Nor may counts with no background look like an excess.
        counts = np.where(expected == 0, np.float32(0), counts)
    return Estimate(counts, expected, uncertainty)


@kernel
def _has_zero(values: Floats) -> bool:
    """It is several times faster than numpy's `all`."""
    flat = values.ravel()
    found = False
    for at in range(len(flat)):
        found |= flat[at] == 0
    return found


@kernel
def _summed(counts: Floats, first: int, stop: int) -> Floats:
    """The sum of those channels, [time, plate]."""
    at = np.uint64
    flat = counts.ravel()
    channels = np.uint64(counts.shape[2])
    total = np.zeros(counts.shape[:2], np.float32)
    sums = total.ravel()
    for channel in range(at(first), at(stop)):
        for index in range(at(len(sums))):
            sums[index] += flat[index * channels + channel]
    return total


@kernel
def _note_forecasts(
    expected: Floats, uncertainty: Floats, livetime: Floats, seen: int, every: int, ring: Floats
) -> None:
    for row in range(-seen % every, len(livetime), every):
        slot = (seen + row) // every % len(ring)
        for plate, channel in np.ndindex(expected.shape[1:]):
            live = livetime[row, plate] + np.float32(1e-30)
            ring[slot, 0, plate, channel] = expected[row, plate, channel] / live
            ring[slot, 1, plate, channel] = uncertainty[row, plate, channel]
