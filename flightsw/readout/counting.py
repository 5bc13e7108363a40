"""The model of what the plates share: the veto, the time base and the counters."""

import numpy as np

from flightsw.numeric import Flags, Ints, kernel
from flightsw.readout.protocol import CHANNELS, OUTSIDE, PARTICLE, VETO_DELAY
from flightsw.readout.shaping import LIVE

OPENS, MISSING, STRAY = 1, 2, 4  # what `keep_time` says of a sample
LONG_AGO = (1 << 25) - 1  # where the counts of samples since a pulse per second stop
TALLIES = CHANNELS + 3  # the channels, piled-up pulses, particles and live samples


@kernel
def coincide(codes: Ints, veto: int, reach: int) -> Ints:
    """Apply the coincidence veto to the detectors' codes, [plate, sample].

    The first and last `VETO_DELAY` samples are context, and are not in the result. A plate is not
    live where a pulse would be vetoed, which keeps counts over live time a true rate.
    """
    plates, samples = codes.shape
    result = codes.copy()
    for plate in range(plates if veto else 0):
        for row in range(samples):
            if codes[plate, row] & OUTSIDE:
                for other in range(plates):
                    for near in range(max(row - reach, 0), min(row + reach + 1, samples)):
                        if other != plate:
                            particle = codes[other, near] & OUTSIDE == PARTICLE
                            result[other, near] = PARTICLE if particle else 0
    return result[:, VETO_DELAY : samples - VETO_DELAY]


def clock_state(second: int, sample: int) -> Ints:
    return np.array([second, sample, second, sample, 0, 0, 1, 0, LONG_AGO, LONG_AGO])


@kernel
def keep_time(
    pps: Flags, bin_samples: int, second_samples: int, tolerance: int, delay: int, state: Ints
) -> tuple[Ints, Ints]:
    """Each sample's flags; and for each that opens a bin, the start of the one that has ended.

    A pulse per second sets the clock if it is the first within the tolerance of a whole second.
    Any other is a stray. While no pulse is confirming the time, two strays a second apart are
    taken as the true pulses. A bin opens when the clock reaches its edge, and edges that the clock
    jumps over open no further bins.
    """
    flags = np.zeros(len(pps), np.uint8)
    starts = np.empty((len(pps) // 2 + 1, 2), np.int64)
    second, sample, edge_second, edge_sample, start_second, start_sample = state[:6]
    was_reached, waiting, since_good, since_stray = state[6:]
    half = second_samples >> 1
    ended = 0
    for row in range(len(pps)):
        pulse = waiting == 1
        good = False
        waiting = waiting - 1 if waiting else delay * pps[row]
        missing = since_good > second_samples + tolerance
        flags[row] = MISSING * missing
        if pulse:
            due = sample <= tolerance or sample + tolerance >= second_samples
            repeated = missing and abs(since_stray - second_samples) <= tolerance
            good = since_good >= half if due else repeated
            flags[row] |= STRAY * (not (good and due))
            if good:
                second = second + (sample >= half) & 0xFFFFFFFF
                sample = 0
        since_good = 1 if good else min(since_good + 1, LONG_AGO)
        since_stray = 1 if pulse and not good else min(since_stray + 1, LONG_AGO)
        reached = second > edge_second or (second == edge_second and sample >= edge_sample)
        if reached:
            if not was_reached:
                flags[row] |= OPENS
                starts[ended, 0], starts[ended, 1], ended = start_second, start_sample, ended + 1
            start_second, start_sample = edge_second, edge_sample
            edge_sample += bin_samples
            if edge_sample >= second_samples:
                edge_second = edge_second + 1 & 0xFFFFFFFF
                edge_sample -= second_samples
        was_reached = reached
        sample = sample + 1
        if sample >= second_samples:
            second, sample = second + 1 & 0xFFFFFFFF, sample - second_samples
    state[:6] = second, sample, edge_second, edge_sample, start_second, start_sample
    state[6:] = was_reached, waiting, since_good, since_stray
    return flags, starts[:ended].copy()


@kernel
def tally(codes: Ints, edges: Ints) -> Ints:
    """One plate's `TALLIES` between each two edges, before any limit."""
    result = np.zeros((len(edges) - 1, TALLIES), np.int64)
    for number in range(len(result)):
        live = 0
        for code in codes[edges[number] : edges[number + 1]]:
            live += code >= LIVE
            if 0 < code & OUTSIDE < OUTSIDE:
                result[number, (code & OUTSIDE) - 1] += 1
        result[number, -1] = live
    return result
