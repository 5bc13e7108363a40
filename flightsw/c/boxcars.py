"""The twin of boxcars.c, which gives the method. It works on whole arrays, in double precision."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# Users copy this file, so it imports none of grbnet's internal modules.
Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
_LENGTHS = 4 << np.arange(8)
_CELL, _DELAY, _BACKGROUND, _LEAST_BACKGROUND = 128, 8, 32, 8
_FULL_BIN = 4096
_MEMORY = (1 + _DELAY + _BACKGROUND) * _CELL


class Boxcars:
    default_threshold = 6.5
    wants_channels = own_background = True

    def __init__(self, setup: Any, first_channel: int = 0) -> None:
        if first_channel not in range(setup.channels):
            raise ValueError("there is no such first_channel")
        self._first_channel = int(first_channel)
        self._seen = 0
        self._past = np.zeros((_MEMORY, 2, len(setup.plates)))

    def score(self, counts: Floats, livetime_fraction: Floats) -> tuple[Floats, Ints]:
        new = np.stack([counts[:, :, self._first_channel :].sum(axis=2), livetime_fraction], axis=1)
        bins = np.concatenate([self._past, np.floor(new * [[1], [_FULL_BIN]] + 0.5)])
        totals, rows = bins.cumsum(axis=0), _MEMORY + np.arange(len(counts))
        seen = self._seen + 1 + np.arange(len(counts))
        self._past, self._seen = bins[-_MEMORY:], self._seen + len(counts)

        def summed(ends: Ints, length: int) -> tuple[Floats, Floats]:
            sums = totals[ends] - totals[ends - length]
            return sums[:, 0], sums[:, 1]

        off, off_live = summed(rows - seen % _CELL - _DELAY * _CELL, _BACKGROUND * _CELL)
        known = off_live >= _LEAST_BACKGROUND * _CELL * _FULL_BIN / 2
        squares = []
        for length in _LENGTHS:
            on, live = summed(rows, length)
            ratio = known * live / np.maximum(off_live, 1)
            excess = np.maximum(np.sqrt(on) - np.sqrt(off * ratio), 0) * (off * ratio > 0)
            squares.append((4 * excess**2 / (1 + ratio)).sum(axis=1) * (seen % (length // 2) == 0))
        best = np.max(squares, axis=0)
        return np.sqrt(best), _LENGTHS[np.argmax(squares, axis=0)] * (best > 0)
