"""The `event` fidelity: each pulse is followed through pile-up, dead time and the veto.

Theory of operation
-------------------
Pulses arrive as a Poisson process whose rate is constant within a bin. A pulse that finds its plate
idle is a start, and these rules apply to it:

1. Pile-up. All pulses within the peaking time of the start add their heights to it.
2. Dead time. The plate is busy for a fixed time from the start, which is longer if the summed
   height is over the upper level. Later pulses are lost and do not extend it (non-paralysable).
3. Discrimination. A height over the upper level is a particle count. One in a channel is a count
   there, unless another plate has a start within the veto time, before or after.

The dead time reported is all the time in which a pulse could not have become a count, so it
includes the other plates' veto windows. This module is the reference for the binned readout.
The FPGA's design is dead for longer, as real pulses demand.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from flightsw.bins import COUNTER_MAX, Bins
from flightsw.clock import TICKS_PER_S
from flightsw.numeric import Floats, Ints, kernel
from groundsim.spacecraft.detector.analyser import Analyser
from groundsim.spacecraft.detector.illumination import Illumination, Pulses
from groundsim.spacecraft.detector.scintillator import PARTICLE_KEV

# The first axis of `starts`, [3, start]: the time, the summed height, and when the plate is idle.
_TIME_S, _HEIGHT_KEV, _IDLE_AT_S = range(3)
_PIECE_BINS = 128  # bounds the memory in a bright burst; the electronics start each piece idle


class Tallies(NamedTuple):
    """What a readout has found, before its counters limit and round it."""

    counts: Ints  # [time, plate, channel]
    particles: Ints  # [time, plate]
    dead_s: Floats  # [time, plate]

    @classmethod
    def empty(cls, bins: int, plates: int, channels: int) -> "Tallies":
        shape = (bins, plates)
        return cls(
            np.zeros((*shape, channels), np.int32), np.zeros(shape, np.int32), np.zeros(shape)
        )


class EventReadout:
    """Draws single pulses and counts them. Each plate has its own random stream."""

    def __init__(self, analyser: Analyser, streams: Sequence[np.random.Generator]) -> None:
        self._analyser = analyser
        self._streams = streams

    def read(self, first_bin: int, light: Illumination) -> Bins:
        pieces = [
            count_pulses(pulses, self._analyser, light.bin_s, min(_PIECE_BINS, light.bins - at))
            for at, pulses in self.pieces(light)
        ]
        tallies = Tallies(*map(np.concatenate, zip(*pieces, strict=True)))
        return finished_bins(first_bin, tallies, light)

    def pieces(self, light: Illumination) -> Iterator[tuple[int, list[Pulses]]]:
        """Each piece's first row, and the pulses in each plate with times from that row."""
        for at in range(0, light.bins, _PIECE_BINS):
            rows = slice(at, min(at + _PIECE_BINS, light.bins))
            rates = self._analyser.pulse_rates(light, np.arange(rows.start, rows.stop))
            plates = range(len(self._streams))
            yield at, [self._draw(light, rows, plate, rates[:, plate]) for plate in plates]

    def _draw(self, light: Illumination, rows: slice, plate: int, rates: Floats) -> Pulses:
        """One plate's photons, cosmic rays and strikes, in time order."""
        rng = self._streams[plate]
        bins = rows.stop - rows.start
        parts = []
        for band, rate in enumerate(rates.T):
            own_bin = np.repeat(np.arange(bins), rng.poisson(rate * light.bin_s))
            heights = self._analyser.draw_heights(band, len(own_bin), rng)
            parts.append(Pulses((own_bin + rng.random(len(own_bin))) * light.bin_s, heights))
        cosmic_rays = rng.poisson(light.particles[plate] * bins * light.bin_s)
        times = rng.uniform(0, bins * light.bin_s, cosmic_rays)
        parts.append(Pulses(times, np.full(len(times), PARTICLE_KEV)))
        for strike in light.strikes:
            if plate in strike:
                times = strike[plate].time_s - rows.start * light.bin_s
                inside = (times >= 0) & (times < bins * light.bin_s)
                parts.append(Pulses(times[inside], strike[plate].height_kev[inside]))
        times, heights = (np.concatenate(each) for each in zip(*parts, strict=True))
        order = np.argsort(times)
        return Pulses(times[order], heights[order])


def count_pulses(plates: Sequence[Pulses], analyser: Analyser, bin_s: float, bins: int) -> Tallies:
    """The tallies from each plate's pulses in time order."""
    scintillator, upper_kev = analyser.scintillator, analyser.upper_level_kev
    times_s = scintillator.peaking_s, scintillator.dead_s, scintillator.particle_dead_s
    by_plate = [_find_starts(each.time_s, each.height_kev, upper_kev, *times_s) for each in plates]
    starts = np.concatenate(by_plate, axis=1)
    plate_of = np.repeat(np.arange(len(plates)), [each.shape[1] for each in by_plate])
    order = np.argsort(starts[_TIME_S], kind="stable")
    starts = np.ascontiguousarray(starts[:, order])
    plate_of = plate_of[order]
    edges_kev = np.array(analyser.edges_kev)
    counts, particles, dead_s = tallies = Tallies.empty(bins, len(plates), len(edges_kev) - 1)
    veto_s = scintillator.veto_s
    _tally_counts(starts, plate_of, edges_kev, upper_kev, veto_s, bin_s, counts, particles)
    _tally_dead_time(starts, plate_of, veto_s, bin_s, dead_s)
    return tallies


def finished_bins(first_bin: int, tallies: Tallies, light: Illumination) -> Bins:
    """Round tallies to what the counters hold. A failed plate counts nothing and is always dead."""
    counts, particles, dead_s = tallies
    if light.working is not None:
        failed = light.working == 0
        counts[failed], particles[failed], dead_s[failed] = 0, 0, light.bin_s
    dead_ticks = _limit(counts.reshape(-1), particles.reshape(-1), dead_s.reshape(-1), light.bin_s)
    return Bins(first_bin, counts, particles, dead_ticks.reshape(dead_s.shape))


@kernel
def _limit(counts: Ints, particles: Ints, dead_s: Floats, bin_s: float) -> Ints:
    """Stop the counters at their maximum, and return the dead time in whole ticks."""
    for at in range(len(counts)):
        counts[at] = min(counts[at], np.int32(COUNTER_MAX))
    dead_ticks = np.empty(len(dead_s), np.int32)
    for at in range(len(dead_s)):
        particles[at] = min(particles[at], np.int32(COUNTER_MAX))
        dead_ticks[at] = min(min(dead_s[at], bin_s) * TICKS_PER_S + 0.5, COUNTER_MAX)
    return dead_ticks


@kernel
def _find_starts(
    time_s: Floats,
    height_kev: Floats,
    upper_kev: float,
    peaking_s: float,
    dead_s: float,
    particle_dead_s: float,
) -> Floats:
    """Rules 1 and 2 for one plate. Returns its starts, [3, start]."""
    starts = np.empty((3, len(time_s)))
    count = at = 0
    while at < len(time_s):
        start_s, height = time_s[at], height_kev[at]
        at += 1
        while at < len(time_s) and time_s[at] < start_s + peaking_s:
            height += height_kev[at]
            at += 1
        idle_at_s = start_s + (particle_dead_s if height >= upper_kev else dead_s)
        while at < len(time_s) and time_s[at] < idle_at_s:
            at += 1
        starts[_TIME_S, count] = start_s
        starts[_HEIGHT_KEV, count] = height
        starts[_IDLE_AT_S, count] = idle_at_s
        count += 1
    return starts[:, :count]


@kernel
def _tally_counts(
    starts: Floats,
    plate_of: Ints,
    edges_kev: Floats,
    upper_kev: float,
    veto_s: float,
    bin_s: float,
    counts: Ints,
    particles: Ints,
) -> None:
    """Rule 3, for the starts of all plates in time order."""
    times = starts[_TIME_S]
    bins = len(counts)
    for at in range(len(times)):
        row = min(int(times[at] / bin_s), bins - 1)
        plate = plate_of[at]
        vetoed = False
        for step in (-1, 1):
            near = at + step
            while 0 <= near < len(times) and abs(times[near] - times[at]) < veto_s:
                vetoed |= plate_of[near] != plate
                near += step
        height = starts[_HEIGHT_KEV, at]
        if height >= upper_kev:
            particles[row, plate] += 1
        elif edges_kev[0] <= height < edges_kev[-1] and not vetoed:
            channel = 0
            while height >= edges_kev[channel + 1]:
                channel += 1
            counts[row, plate, channel] += 1


@kernel
def _tally_dead_time(
    starts: Floats, plate_of: Ints, veto_s: float, bin_s: float, dead_s: Floats
) -> None:
    """Measure the union of a plate's busy intervals and the other plates' veto windows.

    The two lists are merged in the order in which the intervals open, and overlaps count once.
    """
    times, (bins, plates) = starts[_TIME_S], dead_s.shape
    for plate in range(plates):
        own = np.flatnonzero(plate_of == plate)
        others = np.flatnonzero(plate_of != plate)
        i = j = 0
        covered_to = 0.0
        while i < len(own) or j < len(others):
            if j == len(others) or (i < len(own) and times[own[i]] < times[others[j]] - veto_s):
                start, stop = times[own[i]], starts[_IDLE_AT_S, own[i]]
                i += 1
            else:
                start, stop = times[others[j]] - veto_s, times[others[j]] + veto_s
                j += 1
            start = max(start, covered_to)
            covered_to = max(covered_to, stop)
            for row in range(int(start / bin_s), min(int(stop / bin_s) + 1, bins)):
                overlap = min(stop, (row + 1) * bin_s) - max(start, row * bin_s)
                dead_s[row, plate] += max(0.0, overlap)
