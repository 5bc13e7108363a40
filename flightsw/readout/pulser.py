"""The model of the test pulser, and the words that drive it."""

import numpy as np
from numpy.typing import ArrayLike

from flightsw.numeric import Flags, Ints, kernel
from flightsw.readout.frames import ADC_BITS, NO_PLATE, PPS_PLATE
from flightsw.readout.protocol import (
    BAND_LOW,
    BAND_WIDTH,
    BANDS,
    CHANCE_BITS,
    FRACTION_BITS,
    POLE_BITS,
)

HIGHEST = 0x1FFF  # of a pulse, in ADC steps
SEED_STEP = 0x9E3779B9  # 2^32 over the golden ratio; its multiples start the plates' generators
_FULL_SCALE = (1 << ADC_BITS) - 1
_FULL_LEVEL = (1 << ADC_BITS + FRACTION_BITS) - 1
_LONGEST_DELAY = 0x7FFF
# Without rounding, each pulse would read a keV too low.
_HALF_STEP, _HALF_POLE = 1 << FRACTION_BITS - 1, 1 << POLE_BITS - 1


def event_words(plates: ArrayLike, heights: ArrayLike) -> Ints:
    """Words laid out as `protocol.EVENT`, still without their delays."""
    return np.asarray(np.asarray(plates, np.int64) << 13 | np.minimum(heights, HIGHEST))


def setting_words(plates: ArrayLike, bands: ArrayLike, values: ArrayLike) -> Ints:
    """Words laid out as `protocol.SETTING`."""
    place = np.asarray(plates, np.int64) << 3 | np.asarray(bands)
    return np.asarray(1 << 31 | place << CHANCE_BITS | np.asarray(values))


def in_time_order(samples: Ints, words: Ints) -> Ints:
    """The stream that plays each word at its sample.

    Empty events bridge the long waits, and all waits before a setting, which has no delay.
    """
    order = np.argsort(samples, kind="stable")
    waits = np.diff(samples[order], prepend=0).astype(np.int64)
    words = words[order]
    own_delays = np.where(words >> 31, 0, waits % _LONGEST_DELAY)
    fillers = -(-(waits - own_delays) // _LONGEST_DELAY)
    places = np.cumsum(fillers + 1) - 1
    stream = np.full(len(words) + fillers.sum(), _LONGEST_DELAY << 16 | NO_PLATE << 13, np.int64)
    excess = fillers * _LONGEST_DELAY + own_delays - waits
    stream[places[fillers > 0] - 1] -= excess[fillers > 0] << 16
    stream[places] = words | own_delays << 16
    return stream


def delays_of(words: Ints) -> Ints:
    return np.where(words >> 31, 0, words >> 16)


class Pulser:
    """Turns words into ADC samples, [sample, plate], and the pulse per second, [sample]."""

    def __init__(self, plates: int, pedestal: int, pole: int, seed: int) -> None:
        self._pedestal = pedestal
        self._pole = pole
        self._levels = np.zeros(plates + 1, np.int64)  # the last is the pending pulse per second
        self._tables = np.zeros((BAND_WIDTH + 1, BANDS), np.int64)  # by a setting's plate and band
        starts = [seed << 32 | SEED_STEP * (plate + 1) % 2**32 for plate in range(plates)]
        self._random = np.array(starts, np.uint64)

    def play(self, words: Ints) -> tuple[Ints, Flags]:
        samples = int(delays_of(words).sum())
        by_plate = np.empty((len(self._random), samples), np.uint16)
        pps = np.zeros(samples, bool)
        state = self._levels, self._tables, self._random
        _play(words, self._pedestal, self._pole, *state, by_plate, pps)
        return by_plate.T, pps


@kernel
def _drawn_height(draw: int, spread: int, chances: Ints, tables: Ints) -> int:
    """The lesser of two uniform numbers makes low heights the likelier ones within a band."""
    band = 0
    for lower in range(BANDS - 1):
        band += draw >= chances[lower]
    low, width = tables[BAND_LOW, band] & HIGHEST, tables[BAND_WIDTH, band] & HIGHEST
    return int(low + (width * min(spread & 255, spread >> 8) >> 8))


@kernel
def _play(
    words: Ints,
    pedestal: int,
    pole: int,
    levels: Ints,
    tables: Ints,
    random: Ints,
    adc: Ints,
    pps: Flags,
) -> None:
    """Each plate has a xorshift generator of 64 bits (Marsaglia 2003, J. Stat. Softw. 8, 14)."""
    plates = len(random)
    row = 0
    for word in words:
        if word >> 31:
            tables[word >> 27 & 7, word >> 24 & 7] = word & (1 << CHANCE_BITS) - 1
            continue
        delay = word >> 16
        for plate in range(plates):
            level = levels[plate]
            bits = random[plate]
            chance = tables[plate, BANDS - 1]
            for at in range(row, row + delay):
                adc[plate, at] = min(pedestal + (level + _HALF_STEP >> FRACTION_BITS), _FULL_SCALE)
                level = level * pole + _HALF_POLE >> POLE_BITS
                draw = int(np.int64(bits >> np.uint64(64 - CHANCE_BITS)))
                if draw < chance:
                    spread = int(np.int64(bits & np.uint64(0xFFFF)))
                    height = _drawn_height(draw, spread, tables[plate], tables)
                    level = min(level + (height << FRACTION_BITS), _FULL_LEVEL)
                bits ^= bits << np.uint64(13)
                bits ^= bits >> np.uint64(7)
                bits ^= bits << np.uint64(17)
            levels[plate], random[plate] = level, bits
        if delay:
            pps[row], levels[plates] = levels[plates], 0
        row, plate = row + delay, word >> 13 & 7
        if plate < plates:
            levels[plate] = min(levels[plate] + ((word & HIGHEST) << FRACTION_BITS), _FULL_LEVEL)
        elif plate == PPS_PLATE:
            levels[plates] = 1


def due_bins(words: Ints, bin_samples: int) -> Ints:
    """The bin in which the board plays each word."""
    return np.cumsum(delays_of(words)) // bin_samples
