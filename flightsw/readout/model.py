"""A bit-exact model of the readout FPGA, put together from a function for each block.

pulser -> shape -> subtract_baseline -> detect -> coincide -> tally, between edges from keep_time
"""

from collections.abc import Mapping

import numpy as np

from flightsw.numeric import Flags, Ints
from flightsw.readout import counting, shaping
from flightsw.readout.protocol import CHANNELS, PILED, SPECTRUM_SLOTS, VETO_DELAY, BinRecord
from flightsw.readout.pulser import Pulser, delays_of

DETECTOR_TIMES = ("peaking", "inspect", "reject", "half_life", "dead", "particle_dead")
DETECTOR_LEVELS = (*(f"edge_{number}" for number in range(CHANNELS + 1)), "upper_level")
CLOCK_SETTINGS = ("bin_samples", "second_samples", "pps_tolerance", "pps_delay")
_PIECE_BITS = 17  # pieces of about 2^17 samples stay in the processor's cache


def values_of(registers: Mapping[str, int], names: tuple[str, ...]) -> Ints:
    return np.array([registers[name] for name in names], np.int64)


def spectrum_slots(codes: Ints, heights: Ints, shift: int) -> Ints:
    """Those of the pulses that go into the spectrum: all but the piled-up ones, before the veto."""
    outcomes = codes & shaping.LIVE - 1
    chosen = heights[(outcomes != 0) & (outcomes != PILED)]
    return np.asarray(np.minimum(chosen >> shift, SPECTRUM_SLOTS - 1))


class _Chain:
    """One plate's blocks."""

    def __init__(self, plate: int, registers: Mapping[str, int]) -> None:
        self._shaping = [registers[name] for name in ("pole", "ramp", "span", f"gain_{plate}")]
        self._threshold = registers[f"threshold_{plate}"]
        self._enabled = bool(registers["plate_mask"] >> plate & 1)
        self._settings = [values_of(registers, each) for each in (DETECTOR_TIMES, DETECTOR_LEVELS)]
        self._shaper = shaping.shaper_state()
        self._detector = shaping.detector_state()
        self._baseline = shaping.baseline_state(shaping.FILLING_SAMPLES + 1)

    def feed(self, adc: Ints) -> tuple[Ints, Ints, Flags]:
        """The detector's codes and heights, and where the baseline is unsettled."""
        pole, ramp, span, gain = self._shaping
        level = shaping.shape(
            np.ascontiguousarray(adc, np.uint16), pole, ramp, span, gain, self._shaper
        )
        signal, settled = shaping.subtract_baseline(level, self._threshold, self._baseline)
        times, levels = self._settings
        codes, heights = shaping.detect(
            signal, settled & self._enabled, self._threshold, times, levels, self._detector
        )
        return codes, heights, ~settled & self._enabled


class ReadoutModel:
    """The whole design from the moment that `run` is set, with no bin lost and no upset."""

    def __init__(self, plates: int, registers: Mapping[str, int]) -> None:
        self._registers = dict(registers)
        self._pulser = Pulser(plates, *(registers[name] for name in ("pedestal", "pole", "seed")))
        self._chains = [_Chain(plate, registers) for plate in range(plates)]
        self._codes: Ints = np.zeros((plates, 2 * VETO_DELAY + 1), np.uint8)
        self._clock = counting.clock_state(registers["first_second"], registers["first_sample"])
        # What the open bin holds so far.
        self._totals = np.zeros((plates, counting.TALLIES), np.int64)
        self._flags = 0  # the time base's in the low byte, and the unsettled plates above it
        self.spectrum = np.zeros(SPECTRUM_SLOTS, np.int64)

    def feed_events(self, words: Ints) -> list[BinRecord]:
        piece_of_word = np.cumsum(delays_of(words)) >> _PIECE_BITS
        pieces = np.split(words, np.flatnonzero(np.diff(piece_of_word)) + 1)
        return [each for piece in pieces for each in self.feed_samples(*self._pulser.play(piece))]

    def feed_samples(self, adc: Ints, pps: Flags) -> list[BinRecord]:
        """`adc` is [sample, plate]."""
        registers = self._registers
        codes, heights, unsettled = zip(
            *(chain.feed(column) for chain, column in zip(self._chains, adc.T, strict=True)),
            strict=True,
        )
        if (plate := registers["spectrum_plate"]) < len(codes):
            slots = spectrum_slots(codes[plate], heights[plate], registers["spectrum_shift"])
            self.spectrum += np.bincount(slots, minlength=SPECTRUM_SLOTS)
        with_context = np.concatenate([self._codes, np.stack(codes)], axis=1)
        self._codes = with_context[:, len(pps) :]
        judged = counting.coincide(with_context, registers["veto"], registers["veto_reach"])
        bin_samples, second_samples, tolerance, delay = values_of(registers, CLOCK_SETTINGS)
        flags, starts = counting.keep_time(
            pps, bin_samples, second_samples, tolerance, delay, self._clock
        )
        edges = np.array([0, *np.flatnonzero(flags & counting.OPENS), len(pps)])
        totals = np.stack([counting.tally(np.ascontiguousarray(each), edges) for each in judged])
        records = []
        for number, part in enumerate(map(slice, edges, edges[1:])):
            self._totals += totals[:, number]
            self._flags |= int(np.bitwise_or.reduce(flags[part]))
            self._flags |= sum(int(row[part].any()) << 8 + at for at, row in enumerate(unsettled))
            if number < len(starts):
                records.append(self._close_bin(*starts[number].tolist()))
        return records

    def _close_bin(self, second: int, sample: int) -> BinRecord:
        limits = [self._registers["count_limit"]] * (counting.TALLIES - 1) + [0xFFFFFF]
        stopped = np.flatnonzero((self._totals > limits).any(axis=1)).tolist()
        record = BinRecord(
            second,
            sample,
            saturated=sum(1 << plate for plate in stopped),
            unsettled=self._flags >> 8,
            pps_missing=int(self._flags & counting.MISSING > 0),
            pps_stray=int(self._flags & counting.STRAY > 0),
            overflow=0,
            upset=0,
            plates=tuple(map(tuple, np.minimum(self._totals, limits).tolist())),
        )
        self._totals[:], self._flags = 0, 0
        return record
