"""Sums over sliding windows, and a quick test that dismisses nearly all of them.

Cumulative sums of the excess n - b and of the background b are kept for each column, so a window
of any length costs two subtractions. No statistic of a positive excess can be larger than

    bound = sum over columns of max(n - b, 0)^2 / b.

The bound is taken for many windows at once, in loops that the compiler vectorises and in single
precision. A margin covers the rounding, so the exact test of the windows that pass misses nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flightsw.numeric import Floats, Ints, kernel

EXCESS, EXPECTED = range(2)  # the axis of length 2 in the sums
_MARGIN = 1e-3
# So many bins stay in the processor's first cache: one column's sums, and all columns' counts.
_TILE_BINS, _STRIP_BINS = 512, 64
_LEAST_ROOM = 4096


class CandidateWindows(NamedTuple):
    """The windows of a block that pass the bound. Those that end in one bin come shortest first."""

    rows: Ints  # in which each ends
    windows: Ints  # its index in the lengths
    sums: Floats  # [window, 2, column]


class WindowSums:
    """A window is tested whenever the bins seen are a multiple of its stride. Both are in bins."""

    def __init__(self, columns: int, lengths: Sequence[int], strides: Sequence[int]) -> None:
        self.lengths = np.array(lengths, np.int64)
        self._strides = np.array(strides, np.int64)
        self._longest = self._origin = max(lengths)
        # They are cumulative, [2, column, time]. A block's row r ends at the time origin + r + 1.
        self._sums = np.zeros((2, columns, self._longest + 1))
        self._seen = 0

    def take(self, counts: Floats, expected: Floats, needed: Floats) -> CandidateWindows:
        """Add bins, [time, column]. `needed` is the least bound that matters for each window."""
        if self._origin + len(counts) >= self._sums.shape[2]:
            self._make_room(len(counts))
        least = (needed - _MARGIN * abs(needed)).astype(np.float32)
        origin = self._origin
        rows, windows = _sift(
            counts, expected, self._sums, origin, self._seen, self.lengths, self._strides, least
        )
        self._origin += len(counts)
        self._seen += len(counts)
        stops = origin + 1 + rows
        sums = self._sums[:, :, stops] - self._sums[:, :, stops - self.lengths[windows]]
        return CandidateWindows(rows, windows, np.ascontiguousarray(sums.transpose(2, 0, 1)))

    def _make_room(self, bins: int) -> None:
        old = self._sums
        size = self._longest + 1 + max(bins, _LEAST_ROOM)
        if size > old.shape[2]:
            self._sums = np.empty((*old.shape[:2], size))
        _carry(old, self._origin - self._longest, self._sums, self._longest + 1)
        self._origin = self._longest


@kernel
def _sift(
    counts: Floats,
    expected: Floats,
    sums: Floats,
    origin: int,
    seen: int,
    lengths: Ints,
    strides: Ints,
    least: Floats,
) -> Ints:
    """Extend the sums, and return the row and the index of each window that passes, [2, window].

    Indices are unsigned, because numba's test for negative ones would prevent vector instructions.
    """
    at = np.uint64
    found = np.empty((2, len(lengths) * (len(counts) + 1)), np.int32)
    count = 0
    bounds = np.empty((len(lengths), _TILE_BINS), np.float32)
    firsts = np.empty(len(lengths), np.int64)
    tests = np.empty(len(lengths), np.int64)
    for start in range(0, len(counts), _TILE_BINS):
        stop = min(start + _TILE_BINS, len(counts))
        for window in range(len(lengths)):
            firsts[window] = start + (-seen - start - 1) % strides[window]
            tests[window] = (stop - firsts[window] + strides[window] - 1) // strides[window]
            for test in range(tests[window]):
                bounds[window, test] = 0.0
        for first in range(start, stop, _STRIP_BINS):
            _accumulate(counts, expected, first, min(first + _STRIP_BINS, stop), sums, origin)
        for column in range(counts.shape[1]):
            excesses, means = sums[EXCESS, column], sums[EXPECTED, column]
            for window in range(len(lengths)):
                now = at(origin + firsts[window] + 1)
                stride = at(strides[window])
                then = now - at(lengths[window])
                if stride == 1:  # The same sum as below, which the compiler can then vectorise.
                    for test in range(at(tests[window])):
                        bounds[window, test] += _term(excesses, means, now + test, then + test)
                else:
                    for test in range(at(tests[window])):
                        step = test * stride
                        bounds[window, test] += _term(excesses, means, now + step, then + step)
        for window in range(len(lengths)):
            for test in range(tests[window]):
                if not bounds[window, test] < least[window]:
                    found[0, count] = firsts[window] + test * strides[window]
                    found[1, count] = window
                    count += 1
    return found[:, :count].copy()


@kernel
def _accumulate(
    counts: Floats, expected: Floats, first: int, stop: int, sums: Floats, origin: int
) -> None:
    at = np.uint64
    for column in range(at(counts.shape[1])):
        excess, mean = sums[EXCESS, column, origin + first], sums[EXPECTED, column, origin + first]
        for row in range(at(first), at(stop)):
            excess += counts[row, column] - expected[row, column]
            mean += expected[row, column]
            sums[EXCESS, column, at(origin + 1) + row] = excess
            sums[EXPECTED, column, at(origin + 1) + row] = mean


@kernel
def _carry(old: Floats, first: int, new: Floats, count: int) -> None:
    """Copy the sums from `first` on to the start of `new`, which may be the same array."""
    for kind, column in np.ndindex(old.shape[:2]):
        for time in range(np.uint64(count)):
            new[kind, column, time] = old[kind, column, np.uint64(first) + time]


@kernel
def _term(excesses: Floats, means: Floats, now: np.uint64, then: np.uint64) -> np.float32:
    """One column's part of the bound."""
    excess = np.float32(excesses[now] - excesses[then])
    above = excess if excess > 0 else np.float32(0)
    return above * above / (np.float32(means[now] - means[then]) + np.float32(1e-9))
