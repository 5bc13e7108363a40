"""A bit-exact model of a GRB1 board, with which a replay compares the recorded bins.

    pulse -> subtract_baseline -> detect -> coincide -> tally, with bin edges from keep_time

Arrays have a row for each ADC sample. Each block's state is an array that is carried from call to
call, and starts as zeros unless the block says otherwise.
"""

from collections.abc import Mapping

import numpy as np

from flightsw.numeric import Flags, Ints, kernel
from flightsw.readout.frames import ADC_BITS, PPS_PLATE
from flightsw.readout.protocol import BinRecord
from groundsim.hil.grb1_recordings.protocol import (
    BASELINE_FRACTION_BITS,
    DECAY_SHIFT,
    VETO_DELAY,
    converted,
)

IDLE, START, IN_WINDOW, PARTICLE = 1, 2, 4, 8  # what `detect` says of a sample
LIVE = IDLE  # and `coincide` says LIVE, IN_WINDOW and PARTICLE
_FULL_SCALE = (1 << ADC_BITS) - 1


@kernel
def _decayed(level: int) -> int:
    return level - ((level + (1 << DECAY_SHIFT) - 1) >> DECAY_SHIFT)


@kernel
def pulse(words: Ints, pedestal: int, state: Ints) -> tuple[Ints, Flags]:
    """The test pulser: ADC samples, [sample, plate], and the pulse per second, [sample].

    A word has 16 bits of delay, 3 of plate and 13 of height. The state is each plate's level,
    then the pending pulse per second.
    """
    plates = len(state) - 1
    row = 0
    adc = np.empty(((words >> 16).sum(), plates), np.int32)
    pps = np.zeros(len(adc), np.bool_)
    for word in words:
        for _ in range(word >> 16):
            for plate in range(plates):
                adc[row, plate] = min(pedestal + state[plate], _FULL_SCALE)
                state[plate] = _decayed(state[plate])
            pps[row], state[plates] = state[plates], 0
            row += 1
        plate = word >> 13 & 7
        if plate < plates:
            state[plate] = min(state[plate] + (word & 0x1FFF), _FULL_SCALE)
        elif plate == PPS_PLATE:
            state[plates] = 1
    return adc, pps


@kernel
def subtract_baseline(adc: Ints, state: Ints) -> Ints:
    """One plate's samples less their baseline.

    The baseline starts at the first sample. It moves 1/256 of an ADC step towards each sample that
    is within one step of the sample before, so it tracks the median of the flat stretches.
    """
    result = np.empty(len(adc), np.int32)
    started, baseline, previous = state
    for row, sample in enumerate(adc):
        if not started:
            started = 1
            baseline = (2 * sample + 1) << BASELINE_FRACTION_BITS - 1
            previous = sample
        result[row] = sample - (baseline >> BASELINE_FRACTION_BITS)
        if abs(sample - previous) <= 1:
            baseline += 1 if (2 * sample + 1) << BASELINE_FRACTION_BITS - 1 > baseline else -1
        previous = sample
    state[:] = started, baseline, previous
    return result


@kernel
def detect(signal: Ints, settings: Ints, state: Ints) -> Ints:
    """Find one plate's pulses and classify their heights. Returns a code for each sample.

    Undoing the decay (pole-zero cancellation) makes a pulse a step, even on another's tail. Its
    height is the peak of the summed steps within the peaking time.
    """
    threshold, low, high, upper_level, peaking, dead, particle_dead = settings
    result = np.empty(len(signal), np.uint8)
    previous, age, total, peak, particle = state
    for row, sample in enumerate(signal):
        step = sample - _decayed(previous)
        previous = sample
        code = 0
        if age == 0:
            code = IDLE
            if step >= threshold:
                code = IDLE | START
                total = 0
                peak = 0
                particle = 0
        if age or code & START:
            age += 1
            if age <= peaking:
                total += step
                peak = max(peak, total)
            if age == peaking:
                particle = peak >= upper_level
                code |= PARTICLE if particle else IN_WINDOW if low <= peak < high else 0
            if age >= max(peaking, particle_dead if particle else dead):
                age = 0
        result[row] = code
    state[:] = previous, age, total, peak, particle
    return result


@kernel
def coincide(codes: Ints, peaking: int, veto: int, reach: int) -> Ints:
    """Apply the coincidence veto, and move each pulse's outcome to its start.

    The first and last `VETO_DELAY` rows of `codes` are context, and have no row in the result.
    """
    near = np.zeros(len(codes), np.uint8)  # a bit for each plate that starts a pulse within reach
    for row in range(len(codes) if veto else 0):
        for plate in range(codes.shape[1]):
            if codes[row, plate] & START:
                near[max(row - reach, 0) : row + reach + 1] |= np.uint8(1 << plate)
    result = np.empty((max(len(codes) - 2 * VETO_DELAY, 0), codes.shape[1]), np.uint8)
    for row in range(VETO_DELAY, len(codes) - VETO_DELAY):
        for plate in range(codes.shape[1]):
            outcome = codes[row + peaking - 1, plate] & (IN_WINDOW | PARTICLE)
            code = codes[row, plate] & IDLE | outcome
            result[row - VETO_DELAY, plate] = code & PARTICLE if near[row] & ~(1 << plate) else code
    return result


@kernel
def keep_time(pps: Flags, settings: Ints, state: Ints) -> tuple[Flags, Flags]:
    """Which samples open a bin, and whether the pulse per second was missing before each.

    The state starts as 0, `first_count`, `first_phase` and 0.
    """
    bin_samples, second_samples, second_step, tolerance = settings
    opens = np.zeros(len(pps), np.bool_)
    missed = np.zeros(len(pps), np.bool_)
    phase, count, due_phase, missing = state
    for row in range(len(pps)):
        missed[row] = missing
        if phase >= bin_samples:
            opens[row], phase = True, 0
        if count >= second_samples // 2 if pps[row] else count == second_samples + tolerance:
            due_phase = (due_phase + second_step) % bin_samples
            count = tolerance
            missing = 1
        if pps[row]:
            count = missing = 0
            # If the local clock was slow, the bin should already have ended.
            opens[row] |= phase > due_phase + bin_samples // 2
            phase = due_phase if due_phase <= phase + bin_samples // 2 else phase
        phase, count = phase + 1, count + 1
    state[:] = phase, count, due_phase, missing
    return opens, missed


@kernel
def tally(codes: Ints, opens: Flags, totals: Ints) -> Ints:
    """Counts, particles and live samples of each bin that ends, before any limit."""
    result = np.empty((opens.sum(), codes.shape[1], 3), np.int64)
    ended = 0
    for row in range(len(codes)):
        if opens[row]:
            result[ended], totals[:], ended = totals, 0, ended + 1
        for plate in range(codes.shape[1]):
            totals[plate, 0] += codes[row, plate] & IN_WINDOW != 0
            totals[plate, 1] += codes[row, plate] & PARTICLE != 0
            totals[plate, 2] += codes[row, plate] & LIVE
    return result


def settings_of(registers: Mapping[str, int], block: str) -> Ints:
    names = {
        "detect": (
            "threshold",
            "window_low",
            "window_high",
            "upper_level",
            "peaking",
            "dead",
            "particle_dead",
        ),
        "keep_time": ("bin_samples", "second_samples", "second_step", "pps_tolerance"),
    }
    return np.array([registers[name] for name in names[block]], np.int64)


def record_of(index: int, totals: Ints, pps_missing: bool, count_limit: int) -> BinRecord:
    saturated = sum(
        1 << plate for plate in np.flatnonzero((totals[:, :2] > count_limit).any(axis=1)).tolist()
    )
    limited = np.minimum(totals, [count_limit, count_limit, 0xFFFFFF])
    return converted(index, saturated, int(pps_missing), 0, limited.tolist())


class ReadoutModel:
    """The whole design from the moment that `run` is set, with no bin lost."""

    def __init__(self, plates: int, registers: Mapping[str, int]) -> None:
        self._registers = dict(registers)
        self._pulser = np.zeros(plates + 1, np.int64)
        self._baselines = np.zeros((plates, 3), np.int64)
        self._detectors = np.zeros((plates, 5), np.int64)
        self._codes: Ints = np.zeros((VETO_DELAY, plates), np.uint8)
        self._pps = np.zeros(0, bool)
        self._clock = np.array([0, registers["first_count"], registers["first_phase"], 0], np.int64)
        self._totals = np.zeros((plates, 3), np.int64)
        self._index = 0

    def feed_events(self, words: Ints) -> list[BinRecord]:
        # Pieces of about 2^20 samples bound the memory.
        piece_of_word = np.cumsum(words >> 16) >> 20
        records = []
        for piece in np.split(words, np.flatnonzero(np.diff(piece_of_word)) + 1):
            adc, pps = pulse(piece, self._registers["pedestal"], self._pulser)
            records += self.feed_samples(adc, pps)
        return records

    def feed_samples(self, adc: Ints, pps: Flags) -> list[BinRecord]:
        registers = self._registers
        settings = settings_of(self._registers, "detect")
        columns = zip(np.ascontiguousarray(adc.T), self._baselines, self._detectors, strict=True)
        new = np.stack(
            [
                detect(subtract_baseline(column, baseline), settings, detector)
                for column, baseline, detector in columns
            ],
            axis=1,
        )
        codes = np.concatenate([self._codes, new])
        pps = np.concatenate([self._pps, pps])
        outcomes = coincide(codes, registers["peaking"], registers["veto"], registers["veto_reach"])
        self._codes, self._pps = codes[len(outcomes) :], pps[len(outcomes) :]
        opens, missed = keep_time(
            pps[: len(outcomes)], settings_of(registers, "keep_time"), self._clock
        )
        ended = zip(tally(outcomes, opens, self._totals), missed[opens], strict=True)
        records = [
            record_of(self._index + number, *each, registers["count_limit"])
            for number, each in enumerate(ended)
        ]
        self._index += len(records)
        return records
