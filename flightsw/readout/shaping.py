"""The model of one plate's chain: `shape`, `subtract_baseline` and `detect`.

Like all blocks of the model, each returns what its output registers hold during each sample, which
depends on the earlier samples only. Its state is an array that is carried from call to call.
"""

import numpy as np

from flightsw.numeric import Flags, Ints, kernel
from flightsw.readout.protocol import (
    CHANNELS,
    FRACTION_BITS,
    GAIN_BITS,
    OUTSIDE,
    PARTICLE,
    PILED,
    POLE_BITS,
)

SHAPER_BITS = 30  # holds the highest trapezoid, so sums may wrap round on the way to it
FILLING_SAMPLES = 127  # the two delay lines and the pipeline are full after these
BASELINE_BITS = 8  # the baseline's time constant is 2^8 samples
ASTRAY_LIMIT = 1023  # longer than the undershoot after a saturating pulse
ASTRAY_RELIEF = 4
SIGNAL_LIMIT = 32_767
LIVE = 8  # the bit of `detect`'s result above the pulse's outcome
_RAMP_SLOTS, _SPAN_SLOTS = 32, 64


def shaper_state() -> Ints:
    return np.zeros(8 + _RAMP_SLOTS + _SPAN_SLOTS, np.int64)


@kernel
def shape(adc: Ints, pole: int, ramp: int, span: int, gain: int, state: Ints) -> Ints:
    """The trapezoid, in sixteenths of a keV. It is 0 while the delay lines fill.

    Pole-zero cancellation, x[n] - a x[n - 1], makes an exponential pulse a single step. Two moving
    sums over `ramp` and `span` samples make that a trapezoid (Jordanov and Knoll 1994, NIM A 345,
    337). Each is the difference of a running sum and its delayed copy, with both running sums
    first (Hogenauer 1981), so that an error in any of them passes out again.
    """
    result = np.empty(len(adc), np.int32)
    first, second = state[8 : 8 + _RAMP_SLOTS], state[8 + _RAMP_SLOTS :]
    at, previous, step, once, twice, ramped, shaped, level = state[:8]
    spare_bits = 64 - SHAPER_BITS
    for row in range(len(adc)):
        result[row] = level
        level = (shaped << spare_bits >> spare_bits) * gain >> GAIN_BITS
        if at < FILLING_SAMPLES:
            level = 0
        shaped = ramped - second[(at - span) & _SPAN_SLOTS - 1]
        second[at & _SPAN_SLOTS - 1] = ramped
        ramped = twice - first[(at - ramp) & _RAMP_SLOTS - 1]
        first[at & _RAMP_SLOTS - 1] = twice
        twice, once = twice + once, once + step
        sample = np.int64(adc[row])
        step = (sample << FRACTION_BITS) - (pole * previous >> POLE_BITS - FRACTION_BITS)
        at = at + 1
        previous = sample
    state[:8] = at, previous, step, once, twice, ramped, shaped, level
    return result


def baseline_state(waiting: int = 0) -> Ints:
    """The block is held in reset for the first `waiting` samples."""
    return np.array([waiting, 0, ASTRAY_LIMIT, 0, 0])


@kernel
def subtract_baseline(level: Ints, threshold: int, state: Ints) -> tuple[Ints, Flags]:
    """The trapezoid over its baseline in keV, and whether that baseline can be trusted.

    The baseline is a running mean of the samples within the threshold of it. If under a fifth of
    the samples are that near for long enough, it is lost, and starts again from the present level.
    """
    signals = np.empty(len(level), np.int16)
    settled_rows = np.empty(len(level), np.bool_)
    waiting, baseline, astray, settled, signal = state
    for row in range(len(level)):
        signals[row], settled_rows[row] = signal, settled
        if waiting:
            waiting -= 1
            continue
        difference = level[row] - (baseline >> BASELINE_BITS)
        signal = min(max(difference >> FRACTION_BITS, -SIGNAL_LIMIT), SIGNAL_LIMIT)
        if astray == ASTRAY_LIMIT:
            baseline = np.int64(level[row]) << BASELINE_BITS
            astray = ASTRAY_LIMIT // 2
            settled = 0
        elif -threshold < signal < threshold:
            baseline += difference
            if astray < ASTRAY_RELIEF:
                settled = 1
            astray = max(astray - ASTRAY_RELIEF, 0)
        else:
            astray += 1
    state[:] = waiting, baseline, astray, settled, signal
    return signals, settled_rows


def detector_state() -> Ints:
    return np.zeros(7, np.int64)


@kernel
def detect(
    signal: Ints, usable: Flags, threshold: int, times: Ints, levels: Ints, state: Ints
) -> tuple[Ints, Ints]:
    """Each sample's outcome and `LIVE` bit, `inspect` samples late; and the latest height.

    A pulse starts when the signal rises through the threshold. Its height is read on the flat top.
    It is piled up if the trapezoid has not come down again by the time `inspect`. The light of a
    tall pulse goes on to arrive in single photo-electrons, which could pass for new pulses, so
    the plate also waits until a copy of the peak, halved each `half_life`, is small.
    """
    peaking, inspect, reject, half_life, dead, particle_dead = times
    upper_level = levels[CHANNELS + 1]
    codes = np.empty(len(signal), np.uint8)
    heights = np.empty(len(signal), np.int16)
    code, height, age, armed, tail, tail_age, history = state
    for row in range(len(signal)):
        codes[row], heights[row] = code, height
        now = signal[row]
        idle = age == 0 and armed != 0 and usable[row]
        code = LIVE * (history >> (inspect - 1 & 63) & 1)
        history = history << 1 | idle
        if age:
            particle = height >= upper_level
            if age == inspect:
                above = 0
                for edge in range(CHANNELS + 1):
                    above += height >= levels[edge]
                if particle:
                    code |= PARTICLE
                elif above == 0 or above > CHANNELS:
                    code |= OUTSIDE
                else:
                    code |= PILED if reject and now >= threshold + (height >> 2) else above
            if age == peaking:
                height = max(now, 0)
            finished = age >= inspect and age + 1 >= (particle_dead if particle else dead)
            age = 0 if finished else age + 1
        elif idle and now >= threshold:
            age = 1
        armed = -threshold < now < threshold and tail >> 1 < threshold
        tail_age = tail_age + 1 & 63
        if now > tail:
            tail = now
            tail_age = 0
        elif tail_age == half_life:
            tail = tail >> 1
            tail_age = 0
    state[:] = code, height, age, armed, tail, tail_age, history
    return codes, heights
