"""Lossless compression: an adaptive predictor in front of the CCSDS 121 entropy coder.

Theory of operation
-------------------
The standard's predictor, the previous sample, doubles the variance of Poisson noise and so costs
half a bit a sample. A long mean does not, but is useless once a burst begins. So four running means
m with different memories N are kept, each with its recent absolute error e. After each sample x,

    e += (|x - m| - e) / 8,    m += (x - m) / min(N, samples so far).

The mean with the least weighted error predicts the next sample. The prediction error is wrapped to
16 bits and mapped 0, -1, 1, -2, ... to 0, 1, 2, 3, ... for the Rice coder, whose own preprocessor
is off. The decoder has the same past samples and makes the same choices, so none need be sent.

All arithmetic is exact, and every series starts afresh, so each packet decodes by itself on any
processor. The constants are part of the packet format: changing one makes old packets unreadable.
"""

import math

import imagecodecs
import numpy as np

from flightsw.numeric import Ints, kernel

_BLOCK_SAMPLES = 32
_CODER = {"bitspersample": 16, "blocksize": _BLOCK_SAMPLES, "rsi": 128, "flags": 0}
# N, in samples: from a steady background down to the steepest edge. The first wins ties.
_MEMORY = np.array([64, 8, 3, 1])
# The errors' weights in 32nds. They favour the long mean, so that noise alone does not displace it.
_ERROR_WEIGHT = np.array([32, 35, 36, 37])
_ERROR_MEMORY_BITS = 3  # errors are averaged over about 8 samples
_FRACTION_BITS = 8  # means and errors are fixed-point numbers
_RECIPROCALS = 1 / np.maximum(np.arange(_MEMORY[0] + 1), 1)


def compress(samples: Ints) -> bytes:
    """Code 16-bit samples; each row is one series in time order."""
    mapped = _translate(np.ascontiguousarray(samples, np.int64), False).astype(np.uint16).ravel()
    room = 2 * len(mapped) + len(mapped) // 8 + 256  # enough for data that do not compress at all
    return bytes(imagecodecs.aec_encode(mapped, out=room, **_CODER))


def expand(data: bytes, series: int, length: int) -> Ints:
    """The inverse of `compress`. The coder pads to whole blocks, so the shape must be given."""
    count = series * length
    # The decoder fills a closing run of zero blocks up to 64 blocks.
    room = 2 * (count + 65 * _BLOCK_SAMPLES)
    try:
        raw = imagecodecs.aec_decode(data, out=room, **_CODER)
    except (imagecodecs.AecError, ValueError) as error:
        raise ValueError(f"compressed data are damaged: {error}") from None
    if len(raw) < 2 * count:
        raise ValueError("compressed data end early")
    mapped = np.frombuffer(raw, np.uint16, count).astype(np.int64)
    return _translate(mapped.reshape(series, length), True)


@kernel
def _translate(source: Ints, decoding: bool) -> Ints:
    """Samples to mapped prediction errors, or back. Both are [series, time].

    One function serves both directions, so that their predictors cannot differ.
    """
    target = np.empty_like(source)
    for row in range(source.shape[0]):
        means = np.zeros(len(_MEMORY), np.int64)
        errors = np.zeros(len(_MEMORY), np.int64)
        age = 0
        for column in range(source.shape[1]):
            best = 0
            for other in range(1, len(_MEMORY)):
                if errors[other] * _ERROR_WEIGHT[other] < errors[best] * _ERROR_WEIGHT[best]:
                    best = other
            prediction = (means[best] + (1 << (_FRACTION_BITS - 1))) >> _FRACTION_BITS
            if decoding:
                mapped = source[row, column]
                sample = (prediction + ((mapped >> 1) ^ -(mapped & 1))) & 0xFFFF
                target[row, column] = sample
            else:
                sample = source[row, column] & 0xFFFF
                error = ((sample - prediction + 0x8000) & 0xFFFF) - 0x8000
                target[row, column] = 2 * error if error >= 0 else -2 * error - 1
            age += 1
            for each in range(len(_MEMORY)):
                residual = (sample << _FRACTION_BITS) - means[each]
                if column > 0:  # nothing could have predicted the first sample
                    errors[each] += (abs(residual) - errors[each]) >> _ERROR_MEMORY_BITS
                # With the added half, this is exactly the quotient rounded down, only quicker.
                means[each] += math.floor((residual + 0.5) * _RECIPROCALS[min(_MEMORY[each], age)])
            if errors[0] > 2 * errors[1]:
                # The level has moved, so the long mean starts over from the next shorter one.
                means[0], errors[0], age = means[1], errors[1], min(age, _MEMORY[1])
    return target
