"""Lossless compression of counts in several channels: a Poisson model in front of an ANS coder.

Theory of operation
-------------------
A Rice code spends whole bits, which wastes a tenth on channels with few counts a bin. Asymmetric
numeral systems (Duda 2013, arXiv:1311.2540) spend -log2 p for a sample of the probability p.

The square root of a Poisson count with the mean m is nearly normal, with a sigma of 1/2. So

    P(count < x) = Phi(2 (sqrt(x - 1/4) - sqrt(m)) / s),

with s = 1 for pure counting noise. Three running means with different memories are kept, each with
the recent mean square of its error in those units. The best of them gives m, and its error gives s.
Every value keeps a small probability, so any series can be coded.

All arithmetic is exact, and every series starts afresh, so each packet decodes by itself on any
processor. The constants are part of the packet format: changing one makes old packets unreadable.
"""

import itertools
import math

import numpy as np

from flightsw.numeric import Ints, inner_kernel, kernel

_VALUES = 1 << 16
_PRECISION = 28  # probabilities are multiples of 2^-28
_LOWEST_STATE, _STATE_BYTES = 1 << 31, 5
_BITS = 12  # means, roots, errors and s are fixed-point numbers
_ONE = 1 << _BITS
# Phi is the distribution function of 64 coin tosses, which is exact in integers. Its sigma is four
# of the table's steps.
_TOSSES, _STEPS_A_SIGMA = 64, 4
_PHI = np.array(
    [
        total * ((1 << _PRECISION) - _VALUES) >> _TOSSES
        for total in itertools.accumulate(
            (math.comb(_TOSSES, heads) for heads in range(_TOSSES + 1)), initial=0
        )
    ]
)
# In samples: for a steady background, a slow pulse and a steep edge.
_MEMORY = np.array([256, 6, 2])
# The errors' weights in 8ths. They favour the long mean, so that noise alone does not displace it.
_ERROR_WEIGHT = np.array([8, 11, 12])
_ERROR_MEMORY_BITS = 3
_LEAST_EXCESS = 2 * _ONE  # s stays 1 until the mean square error is this large
_FIRST_SCALE = 64 * _ONE  # nothing predicts a series' first sample
# Tables spare most of the roots and divisions.
_TABULATED = 1024
_EDGE, _ANSCOMBE = range(2)  # what is added to a count before its root is taken
_OFFSETS = np.array([-_ONE // 4, 3 * _ONE // 8])
_ROOTS = np.sqrt(np.maximum(np.arange(_TABULATED) * _ONE + _OFFSETS[:, None], 0) * _ONE).astype(int)
_AGES = np.maximum(np.arange(2 * _MEMORY[0] + 1), 1)
_RECIPROCALS = 1 / _AGES
# 1 / s for counting noise, with the noise of a mean over so many samples.
_PER_QUIET_SCALE = 1 / np.floor(np.sqrt((_ONE + _ONE // _AGES) * _ONE))

_Running = tuple[int, int]  # a mean, and the mean square of its error
_Model = tuple[int, _Running, _Running, _Running]  # the long mean's samples, and each memory's
_START: _Model = (0, (0, _ONE), (0, _ONE), (0, _ONE))


def compress(samples: Ints) -> bytes:
    """Code 16-bit samples; each row is one series in time order."""
    return _encode(np.ascontiguousarray(samples, np.int64) & 0xFFFF).tobytes()


def expand(data: bytes, series: int, length: int) -> Ints:
    """The inverse of `compress`."""
    samples = np.zeros((series, length), np.int64)
    if not _decode(np.frombuffer(data, np.uint8), samples):
        raise ValueError("compressed data are damaged or end early")
    return samples


@inner_kernel
def _root(value: int) -> int:
    """The fixed-point root, rounded down. IEEE 754 makes it exact for numbers this small."""
    return int(math.sqrt(value << _BITS))


@inner_kernel
def _quotient(dividend: int, reciprocal: float) -> int:
    """The dividend over a whole divisor, rounded down. It is far quicker than a division.

    The added half keeps the product clear of whole numbers, so it is exact under 2^50.
    """
    return math.floor((dividend + 0.5) * reciprocal)


@inner_kernel
def _root_of_count(count: int, offset: int) -> int:
    """The root of a count plus one of `_OFFSETS`."""
    if count < _TABULATED:
        return int(_ROOTS[offset, count])
    return _root((count << _BITS) + _OFFSETS[offset])


@inner_kernel
def _below(value: int, centre: int, per_scale: float) -> int:
    """P(count < value), for `centre` = sqrt(m) and `per_scale` = 1 / s."""
    if value <= 0 or value >= _VALUES:
        return 0 if value <= 0 else 1 << _PRECISION
    offset = 2 * _STEPS_A_SIGMA * (_root_of_count(value, _EDGE) - centre)
    position = _quotient(offset << _BITS, per_scale) + (_TOSSES + 1) * _ONE // 2
    position = max(0, min(position, (_TOSSES + 1) * _ONE - 1))
    step, rest = position >> _BITS, position & (_ONE - 1)
    return int(_PHI[step] + ((_PHI[step + 1] - _PHI[step]) * rest >> _BITS)) + value


@inner_kernel
def _predict(model: _Model) -> tuple[int, float]:
    """sqrt(m) and 1 / s."""
    age, long, slow, steep = model
    if age == 0:
        return 0, 1 / _FIRST_SCALE
    (mean, error), best = long, 0
    if slow[1] * _ERROR_WEIGHT[1] < error * _ERROR_WEIGHT[best]:
        (mean, error), best = slow, 1
    if steep[1] * _ERROR_WEIGHT[2] < error * _ERROR_WEIGHT[best]:
        (mean, error), best = steep, 2
    if error > _LEAST_EXCESS:
        return _root(mean), 1 / _root(error)
    return _root(mean), _PER_QUIET_SCALE[min(age, 2 * _MEMORY[best])]


@inner_kernel
def _learn(model: _Model, sample: int) -> _Model:
    age, long, slow, steep = model
    long = _followed(long, age, _MEMORY[0], sample)
    slow = _followed(slow, age, _MEMORY[1], sample)
    steep = _followed(steep, age, _MEMORY[2], sample)
    if long[1] > 2 * max(slow[1], _ONE):
        # The level has moved, so the long mean starts over from the next shorter one.
        return min(age + 1, _MEMORY[1]), slow, slow, steep
    return age + 1, long, slow, steep


@inner_kernel
def _followed(running: _Running, age: int, longest: int, sample: int) -> _Running:
    mean, square = running
    if age:
        error = 2 * (_root_of_count(sample, _ANSCOMBE) - _root(mean + _OFFSETS[_ANSCOMBE]))
        square += ((error * error >> _BITS) - square) >> _ERROR_MEMORY_BITS
    memory = min(longest, age + 1)
    return mean + _quotient((sample << _BITS) - mean + memory // 2, _RECIPROCALS[memory]), square


@kernel
def _encode(samples: Ints) -> Ints:
    """The coder is a stack, so the model runs forwards and the coder backwards."""
    slots = np.empty((samples.size, 2), np.int64)
    for row in range(samples.shape[0]):
        model = _START
        for column in range(samples.shape[1]):
            sample = samples[row, column]
            at = row * samples.shape[1] + column
            centre, per_scale = _predict(model)
            slots[at, 0] = _below(sample, centre, per_scale)
            slots[at, 1] = _below(sample + 1, centre, per_scale) - slots[at, 0]
            model = _learn(model, sample)
    data = np.empty(4 * samples.size + _STATE_BYTES, np.uint8)
    state = _LOWEST_STATE
    first = len(data)
    for at in range(samples.size - 1, -1, -1):
        start, width = slots[at, 0], slots[at, 1]
        while state >= (_LOWEST_STATE >> _PRECISION << 8) * width:
            first -= 1
            data[first], state = state & 0xFF, state >> 8
        state = (state // width << _PRECISION) + state % width + start
    for _ in range(_STATE_BYTES):
        first -= 1
        data[first], state = state & 0xFF, state >> 8
    return data[first:]


@kernel
def _decode(data: Ints, samples: Ints) -> bool:
    """Fill `samples`. An intact stream ends exactly in the state at which its coding began."""
    state = at = 0
    for row in range(samples.shape[0]):
        model = _START
        for column in range(samples.shape[1]):
            while state < _LOWEST_STATE:
                if at == len(data):
                    return False
                state = state << 8 | int(data[at])
                at = at + 1
            centre, per_scale = _predict(model)
            slot = state & ((1 << _PRECISION) - 1)
            # The search gallops from the mean, and bisects once it has passed the slot.
            low = 0
            high = _VALUES
            start = 0
            stop = 1 << _PRECISION
            guess, stride = (centre * centre >> 2 * _BITS) + 1, 1 + (centre >> _BITS) // 2
            while high - low > 1:
                guess = guess if low < guess < high else (low + high) // 2
                below = _below(guess, centre, per_scale)
                if below <= slot:
                    low = guess
                    start = below
                    guess = guess + stride
                else:
                    high = guess
                    stop = below
                    guess = guess - stride
                stride *= 2
            state = (stop - start) * (state >> _PRECISION) + slot - start
            samples[row, column] = low
            model = _learn(model, low)
    while state < _LOWEST_STATE and at < len(data):
        state = state << 8 | int(data[at])
        at = at + 1
    return state == _LOWEST_STATE and at == len(data)
