"""Poisson variates from tables, for means that hold over many bins.

A sum of Poisson variates is one too. So a mean m is split into m0, which lies on a grid, and a
small rest.

* For each m0, a table maps 12 random bits to the variate. Where the distribution function steps
  within those bits, and so in both tails, 53 more bits decide by inversion.
* The rest adds single counts at the times of a Poisson process, which are rare.

Both parts are exact. Only a mean beyond a few tables comes from a series, where that is good too.
The bits come from SplitMix64 (Steele, Lea and Flood 2014, OOPSLA), because a call of numpy's
generator for each would take longer than all the rest.
"""

import functools
import math

import numpy as np
from scipy.special import gammaln, xlogy

from flightsw.numeric import Floats, Ints, inner_kernel, kernel

_CELLS = 4096
TABLES_A_COUNT = 16
_LARGEST_MEAN = 96  # of a table; 255 counts lie 16 sigma above it
_LAST_TABLE = _LARGEST_MEAN * TABLES_A_COUNT
_UNDECIDED = 255
_SERIES_FROM = 8.0 * _LARGEST_MEAN
_MOST_COUNTS = 1e9  # fits into 32 bits, and is far beyond any counter
_GOLDEN, _MIX_1, _MIX_2 = np.array(
    [0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64
)


def poisson_runs(rng: np.random.Generator, means: Floats, edges: Ints) -> Ints:
    """Variates [column, time]. `means[run, column]` holds from `edges[run]` to the next edge."""
    seed = np.uint64(rng.bit_generator.random_raw())
    return _draw(seed, np.ascontiguousarray(means), edges, *_tables())


@functools.cache
def _tables() -> tuple[Ints, Floats]:
    """The variate in each cell, [mean, cell], and the distribution functions, [mean, count]."""
    means = np.arange(_LAST_TABLE + 1)[:, None] / TABLES_A_COUNT
    counts = np.arange(_UNDECIDED)
    cumulative = np.cumsum(np.exp(xlogy(counts, means) - means - gammaln(counts + 1)), axis=1)
    cumulative /= cumulative[:, -1:]
    # A count's cells run up to the one in which its function ends, and that one is undecided.
    ends = np.minimum(cumulative * _CELLS, _CELLS - 1).astype(int)
    widths = np.diff(ends, axis=1, prepend=0)
    widths[:, -1] += 1
    values = np.tile(counts.astype(np.uint8), len(means))
    cells = np.repeat(values, widths.ravel()).reshape(len(means), _CELLS)
    np.put_along_axis(cells, ends, _UNDECIDED, axis=1)
    return cells, cumulative


@inner_kernel
def _bits(state: np.uint64) -> np.uint64:
    state = (state ^ (state >> np.uint64(30))) * _MIX_1
    state = (state ^ (state >> np.uint64(27))) * _MIX_2
    return np.uint64(state ^ (state >> np.uint64(31)))


@inner_kernel
def _uniform(state: np.uint64) -> float:
    """It lies strictly between 0 and 1."""
    return (float(np.int64(_bits(state) >> np.uint64(12))) + 0.5) * 2.0**-52


@kernel
def _draw(state: np.uint64, means: Floats, edges: Ints, cells: Ints, cumulative: Floats) -> Ints:
    at = np.uint64  # Unsigned indices spare numba's test for negative ones.
    variates = np.empty((means.shape[1], edges[-1]), np.int32)
    words = np.empty(edges[-1] // 4 + 1, np.uint64)
    quarters = words.view(np.uint16)
    for column in range(means.shape[1]):
        for word in range(len(words)):
            state += _GOLDEN
            words[word] = _bits(state)
        state += _GOLDEN
        gap = -math.log(_uniform(state))  # to the rest's next count, in units of its mean
        for run in range(len(means)):
            first = edges[run]
            stop = edges[run + 1]
            mean = means[run, column]
            if not 0 <= mean < _SERIES_FROM:
                for row in range(first, stop):
                    state += _GOLDEN + _GOLDEN
                    variates[column, row] = _series(
                        mean, _uniform(state - _GOLDEN), _uniform(state)
                    )
                continue
            steps = int(mean * TABLES_A_COUNT)
            rest = mean - steps / TABLES_A_COUNT
            whole, table = divmod(steps, _LAST_TABLE) if steps >= _LAST_TABLE else (0, steps)
            for row in range(at(first), at(stop)):
                cell = quarters[row] % at(_CELLS)
                count = np.int32(cells[at(table), cell])
                if count == _UNDECIDED:
                    state += _GOLDEN
                    count = _invert(cumulative, table, (cell + _uniform(state)) / _CELLS)
                variates[at(column), row] = count
            for _ in range(whole):
                for row in range(at(first), at(stop)):
                    state += _GOLDEN
                    uniform = _uniform(state)
                    count = np.int32(cells[_LAST_TABLE, at(uniform * _CELLS)])
                    if count == _UNDECIDED:
                        count = _invert(cumulative, _LAST_TABLE, uniform)
                    variates[at(column), row] += count
            while gap < rest * (stop - first):
                variates[column, min(first + int(gap / rest), stop - 1)] += 1
                state += _GOLDEN
                gap -= math.log(_uniform(state))
            gap -= rest * (stop - first)
    return variates


@inner_kernel
def _invert(cumulative: Floats, table: int, quantile: float) -> np.int32:
    count = table // TABLES_A_COUNT  # The search starts at the mean.
    while count > 0 and cumulative[table, count - 1] >= quantile:
        count -= 1
    while cumulative[table, count] < quantile:
        count += 1
    return np.int32(count)


@inner_kernel
def _series(mean: float, radial: float, angular: float) -> np.int32:
    """From two uniforms, by Box and Muller's normal variate z and the Cornish-Fisher expansion

        mean + sigma z + (z^2 - 1) / 6 + (z - z^3) / (72 sigma).

    Rounding adds 1/12 to the variance, which Sheppard's correction, -z / (24 sigma), takes off.
    With that, and 1/2 added so that the floor rounds, the terms collect into those below.
    """
    if not mean > 0:
        return np.int32(0)
    z = math.sqrt(-2 * math.log(radial)) * math.cos(2 * math.pi * angular)
    sigma = math.sqrt(mean)
    value = mean + sigma * z + (z * z + 2) / 6 - z * (z * z + 2) / (72 * sigma)
    return np.int32(min(value, _MOST_COUNTS))
