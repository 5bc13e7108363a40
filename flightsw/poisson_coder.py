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

from flightsw.numeric import Ints, kernel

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
_MEAN, _ERROR = range(2)


def compress(samples: Ints) -> bytes:
    """Code 16-bit samples; each row is one series in time order."""
    return _encode(np.ascontiguousarray(samples, np.int64) & 0xFFFF).tobytes()


def expand(data: bytes, series: int, length: int) -> Ints:
    """The inverse of `compress`."""
    samples = np.zeros((series, length), np.int64)
    if not _decode(np.frombuffer(data, np.uint8), samples):
        raise ValueError("compressed data are damaged or end early")
    return samples


@kernel
def _root(value: int) -> int:
    """The fixed-point root, rounded down. IEEE 754 makes it exact for numbers this small."""
    return int(math.sqrt(value << _BITS))


@kernel
def _below(value: int, centre: int, scale: int) -> int:
    """P(count < value), for `centre` = sqrt(m) and `scale` = s."""
    if value <= 0 or value >= _VALUES:
        return 0 if value <= 0 else 1 << _PRECISION
    offset = 2 * _STEPS_A_SIGMA * (_root((value << _BITS) - _ONE // 4) - centre)
    position = (offset << _BITS) // scale + (_TOSSES + 1) * _ONE // 2
    position = max(0, min(position, (_TOSSES + 1) * _ONE - 1))
    step, rest = position >> _BITS, position & (_ONE - 1)
    return int(_PHI[step] + ((_PHI[step + 1] - _PHI[step]) * rest >> _BITS)) + value


@kernel
def _predict(means: Ints, age: int) -> tuple[int, int]:
    """sqrt(m) and s. `means` is [mean or error, memory], and `age` is the long mean's samples."""
    if age == 0:
        return 0, _FIRST_SCALE
    best = 0
    for other in range(1, len(_MEMORY)):
        if means[_ERROR, other] * _ERROR_WEIGHT[other] < means[_ERROR, best] * _ERROR_WEIGHT[best]:
            best = other
    variance = _ONE + _ONE // min(age, 2 * _MEMORY[best])  # with the noise of the mean itself
    if means[_ERROR, best] > _LEAST_EXCESS:
        variance = means[_ERROR, best]
    return _root(means[_MEAN, best]), _root(variance)


@kernel
def _learn(means: Ints, age: int, sample: int) -> int:
    """Update the means and their errors, and return the new age."""
    root = _root((sample << _BITS) + 3 * _ONE // 8)
    for each in range(len(_MEMORY)):
        if age:
            error = 2 * (root - _root(means[_MEAN, each] + 3 * _ONE // 8))
            change = (error * error >> _BITS) - means[_ERROR, each]
            means[_ERROR, each] += change >> _ERROR_MEMORY_BITS
        memory = min(_MEMORY[each], age + 1)
        means[_MEAN, each] += ((sample << _BITS) - means[_MEAN, each] + memory // 2) // memory
    if means[_ERROR, 0] > 2 * max(means[_ERROR, 1], _ONE):
        # The level has moved, so the long mean starts over from the next shorter one.
        means[:, 0] = means[:, 1]
        return int(min(age + 1, _MEMORY[1]))
    return age + 1


@kernel
def _encode(samples: Ints) -> Ints:
    """The coder is a stack, so the model runs forwards and the coder backwards."""
    slots, means = np.empty((samples.size, 2), np.int64), np.zeros((2, len(_MEMORY)), np.int64)
    for row in range(samples.shape[0]):
        means[_MEAN], means[_ERROR], age = 0, _ONE, 0
        for column in range(samples.shape[1]):
            sample, at = samples[row, column], row * samples.shape[1] + column
            centre, scale = _predict(means, age)
            slots[at, 0] = _below(sample, centre, scale)
            slots[at, 1] = _below(sample + 1, centre, scale) - slots[at, 0]
            age = _learn(means, age, sample)
    data = np.empty(4 * samples.size + _STATE_BYTES, np.uint8)
    state, first = _LOWEST_STATE, len(data)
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
    state, at, means = 0, 0, np.zeros((2, len(_MEMORY)), np.int64)
    for row in range(samples.shape[0]):
        means[_MEAN], means[_ERROR], age = 0, _ONE, 0
        for column in range(samples.shape[1]):
            while state < _LOWEST_STATE:
                if at == len(data):
                    return False
                state, at = state << 8 | int(data[at]), at + 1
            centre, scale = _predict(means, age)
            slot = state & ((1 << _PRECISION) - 1)
            # The search gallops from the mean, and bisects once it has passed the slot.
            low, high, start, stop = 0, _VALUES, 0, 1 << _PRECISION
            guess, stride = (centre * centre >> 2 * _BITS) + 1, 1 + (centre >> _BITS) // 2
            while high - low > 1:
                guess = guess if low < guess < high else (low + high) // 2
                below = _below(guess, centre, scale)
                if below <= slot:
                    low, start, guess = guess, below, guess + stride
                else:
                    high, stop, guess = guess, below, guess - stride
                stride *= 2
            state = (stop - start) * (state >> _PRECISION) + slot - start
            samples[row, column] = low
            age = _learn(means, age, low)
    while state < _LOWEST_STATE and at < len(data):
        state, at = state << 8 | int(data[at]), at + 1
    return state == _LOWEST_STATE and at == len(data)
