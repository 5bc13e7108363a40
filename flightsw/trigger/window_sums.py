"""Sums over sliding windows, and a quick test that dismisses nearly all of them.

Cumulative sums of the excess n - b and of the background b are kept for each column, so a window
of any length costs two subtractions. No statistic of a positive excess can be larger than

    bound = sum over columns of max(n - b, 0)^2 / b.

The bound is taken for many columns at once, with vector instructions and in single precision. A
margin covers the rounding, so the exact test of the windows that pass misses nothing.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from flightsw.lanes import Width, load, padded, single, store, total, where_positive, width_for
from flightsw.numeric import Floats, Ints, inner_kernel, kernel

EXCESS, EXPECTED = range(2)  # the second axis of the sums
_MARGIN = 1e-3
_TILE_BINS = 64  # The sums of so many bins stay in the processor's first cache.
_CACHE_LINE = 64  # bytes


class CandidateWindows(NamedTuple):
    """The windows of a block that pass the bound. Those that end in one bin come shortest first."""

    rows: Ints  # in which each ends
    windows: Ints  # its index in the lengths
    sums: Floats  # [window, 2, column]; further columns hold zeros


class WindowSums:
    """A window is tested whenever the bins seen are a multiple of its stride. Both are in bins."""

    def __init__(self, columns: int, lengths: Sequence[int], strides: Sequence[int]) -> None:
        self.lengths, self._strides = np.array(lengths, np.int64), np.array(strides, np.int64)
        self._width = width_for(columns)
        times = 1 << (max(lengths) + _TILE_BINS).bit_length()
        groups = -(-columns // len(self._width))
        self._rings = _aligned_zeros(groups * times * 2 * len(self._width)).reshape(groups, -1)
        self._seen = 0

    def take(self, counts: Floats, expected: Floats, needed: Floats) -> CandidateWindows:
        """Add bins, [time, column]. `needed` is the least bound that matters for each window."""
        least = (needed - _MARGIN * abs(needed)).astype(np.float32)
        found, sums = _sift(
            padded(counts),
            padded(expected),
            self._rings,
            self._seen,
            self.lengths,
            self._strides,
            least,
            self._width,
        )
        self._seen += len(counts)
        return CandidateWindows(found[0], found[1], sums)


def _aligned_zeros(size: int) -> Floats:
    """Lanes that straddle two cache lines would take twice as long to load."""
    spare = np.zeros(size + _CACHE_LINE // 8)
    return spare[-spare.ctypes.data % _CACHE_LINE // 8 :][:size]


@kernel
def _sift(
    counts: Floats,
    expected: Floats,
    rings: Floats,
    seen: int,
    lengths: Ints,
    strides: Ints,
    least: Floats,
    width: Width,
) -> tuple[Ints, Floats]:
    """The row and the index of each window that passes, [2, window], and its sums.

    Each group of lanes has a ring of its cumulative sums, [bins seen, 2, lane], which is flat.
    """
    found, count = np.empty((2, len(lengths) * len(counts) + 1), np.int32), 0
    sums: Floats = np.empty((_TILE_BINS * len(lengths), 2, counts.shape[1]))
    due = np.empty(len(lengths), np.int64)  # the row in which each window is next tested
    for window in range(len(lengths)):
        due[window] = (-seen - 1) % strides[window]
    for start in range(0, len(counts), _TILE_BINS):
        stop, earlier = min(start + _TILE_BINS, len(counts)), count
        for group in range(len(rings)):
            _accumulate(
                counts, expected, group * len(width), start, stop, rings[group], seen, width
            )
        for window in range(len(lengths)):
            row, length, stride = due[window], lengths[window], strides[window]
            while row < stop:
                if not _bound(rings, seen + row + 1, length, width) < least[window]:
                    found[0, count], found[1, count] = row, window
                    count += 1
                row += stride
            due[window] = row
        if count > len(sums):
            sums = _enlarged(sums, earlier, min(4 * count, found.shape[1]))
        for index in range(earlier, count):
            now, length = seen + found[0, index] + 1, lengths[found[1, index]]
            for group in range(len(rings)):
                for kind in range(2):
                    own = _window_sum(rings[group], kind, now, length, width)
                    store(sums, (index, kind, group * len(width)), own)
    return found[:, :count].copy(), sums[:count]


@inner_kernel
def _at(ring: Floats, kind: int, seen: int, width: Width) -> tuple[int]:
    return (((2 * seen + kind) * len(width)) & (len(ring) - 1),)


@inner_kernel
def _window_sum(ring: Floats, kind: int, now: int, length: int, width: Width) -> Any:
    before = load(ring, _at(ring, kind, now - length, width), width)
    return load(ring, _at(ring, kind, now, width), width) - before


@inner_kernel
def _accumulate(
    counts: Floats,
    expected: Floats,
    column: int,
    first: int,
    stop: int,
    ring: Floats,
    seen: int,
    width: Width,
) -> None:
    excess = load(ring, _at(ring, EXCESS, seen + first, width), width)
    mean = load(ring, _at(ring, EXPECTED, seen + first, width), width)
    for row in range(first, stop):
        own = load(expected, (row, column), width)
        excess, mean = excess + (load(counts, (row, column), width) - own), mean + own
        store(ring, _at(ring, EXCESS, seen + row + 1, width), excess)
        store(ring, _at(ring, EXPECTED, seen + row + 1, width), mean)


@inner_kernel
def _bound(rings: Floats, now: int, length: int, width: Width) -> Any:
    terms = _terms(rings[0], now, length, width)
    for group in range(1, len(rings)):
        terms = terms + _terms(rings[group], now, length, width)
    return total(terms)


@inner_kernel
def _terms(ring: Floats, now: int, length: int, width: Width) -> Any:
    excess = single(_window_sum(ring, EXCESS, now, length, width))
    mean = single(_window_sum(ring, EXPECTED, now, length, width))
    above = where_positive(excess, excess)
    return above * above / (mean + np.float32(1e-9))


@kernel
def _enlarged(sums: Floats, used: int, size: int) -> Floats:
    larger = np.empty((size, *sums.shape[1:]))
    old, new = sums.ravel(), larger.ravel()
    for at in range(used * 2 * sums.shape[2]):
        new[at] = old[at]
    return larger
