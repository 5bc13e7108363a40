"""Lossless compression: our own predictor in front of the CCSDS 121 adaptive entropy coder.

The standard predictor, the previous sample, doubles Poisson noise. A mean does not, but is useless once a
burst begins. So several running means of different memory are kept, and each sample is predicted by the one
that has lately erred least. All arithmetic is integer, and every stream starts afresh.
"""

import imagecodecs
import numpy as np

from flightsw.numeric import Ints, kernel

_BLOCK_SAMPLES = 32
_CODER = {"bitspersample": 16, "blocksize": _BLOCK_SAMPLES, "rsi": 128, "flags": 0}
_MEMORY = np.array([64, 8, 3, 1])  # samples; the first wins ties
_HANDICAP = np.array(
    [32, 35, 36, 37]
)  # in 32nds, so that noise alone does not unseat the long mean
_ERROR_MEMORY_BITS = 3
_FRACTION_BITS = 8


def compress(samples: Ints) -> bytes:
    """Code 16-bit samples; each row is one series in time order."""
    mapped = _translate(np.ascontiguousarray(samples, np.int64), False).astype(np.uint16).ravel()
    room = 2 * len(mapped) + len(mapped) // 8 + 256
    return bytes(imagecodecs.aec_encode(mapped, out=room, **_CODER))


def expand(data: bytes, series: int, length: int) -> Ints:
    """The inverse of `compress`. The coder pads to whole blocks, so the caller supplies the shape."""
    count = series * length
    room = 2 * (
        count + 65 * _BLOCK_SAMPLES
    )  # a closing run of zero blocks is filled up to 64 blocks
    try:
        raw = imagecodecs.aec_decode(data, out=room, **_CODER)
    except (imagecodecs.AecError, ValueError) as error:
        raise ValueError(f"compressed data are damaged: {error}") from None
    if len(raw) < 2 * count:
        raise ValueError("compressed data end early")
    return _translate(
        np.frombuffer(raw, np.uint16, count).astype(np.int64).reshape(series, length), True
    )


@kernel
def _translate(source: Ints, decoding: bool) -> Ints:
    """Samples to folded prediction errors, or back."""
    target = np.empty_like(source)
    for row in range(source.shape[0]):
        means, errors = np.zeros(len(_MEMORY), np.int64), np.zeros(len(_MEMORY), np.int64)
        age = 0
        for column in range(source.shape[1]):
            best = 0
            for other in range(1, len(_MEMORY)):
                if errors[other] * _HANDICAP[other] < errors[best] * _HANDICAP[best]:
                    best = other
            guess = (means[best] + (1 << _FRACTION_BITS - 1)) >> _FRACTION_BITS
            if decoding:
                folded = source[row, column]
                sample = (guess + ((folded >> 1) ^ -(folded & 1))) & 0xFFFF
                target[row, column] = sample
            else:
                sample = source[row, column] & 0xFFFF
                error = ((sample - guess + 0x8000) & 0xFFFF) - 0x8000
                target[row, column] = 2 * error if error >= 0 else -2 * error - 1
            age += 1
            for each in range(len(_MEMORY)):
                miss = (sample << _FRACTION_BITS) - means[each]
                if column > 0:
                    errors[each] += (abs(miss) - errors[each]) >> _ERROR_MEMORY_BITS
                means[each] += miss // min(_MEMORY[each], age)
            if (
                errors[0] > 2 * errors[1]
            ):  # the level has moved: the long mean starts over from the short one
                means[0], errors[0], age = means[1], errors[1], min(age, _MEMORY[1])
    return target
