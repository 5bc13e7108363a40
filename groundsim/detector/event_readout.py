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
includes the other plates' veto windows. This module is the reference for the binned readout and
for GRB1 boards. The GRB2 design is dead for longer, as real pulses demand.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from flightsw.bins import COUNTER_MAX, Bins
from flightsw.clock import TICKS_PER_S
from flightsw.numeric import Floats, Ints, kernel
from groundsim.detector.analyser import Analyser
from groundsim.detector.illumination import Illumination, Pulses
from groundsim.detector.scintillator import PARTICLE_KEV

# The first axis of `tallies`, [channel + 2, time, plate], holds each channel's counts, and then
# the particle counts and the dead seconds.
PARTICLES, DEAD_S = -2, -1
# The first axis of `starts`, [3, start]: the time, the summed height, and when the plate is idle.
_TIME_S, _HEIGHT_KEV, _IDLE_AT_S = range(3)
_PIECE_BINS = 128  # bounds the memory in a bright burst; the electronics start each piece idle


class EventReadout:
    """Draws single pulses and counts them. Each plate has its own random stream."""

    def __init__(self, analyser: Analyser, streams: Sequence[np.random.Generator]) -> None:
        self._analyser, self._streams = analyser, streams

    def read(self, first_bin: int, light: Illumination) -> Bins:
        pieces = [
            count_pulses(pulses, self._analyser, light.bin_s, min(_PIECE_BINS, light.bins - at))
            for at, pulses in self.pieces(light)
        ]
        return finished_bins(first_bin, np.concatenate(pieces, axis=1), light)

    def pieces(self, light: Illumination) -> Iterator[tuple[int, list[Pulses]]]:
        """Each piece's first row, and the pulses in each plate with times from that row."""
        for at in range(0, light.bins, _PIECE_BINS):
            rows = slice(at, min(at + _PIECE_BINS, light.bins))
            rates = self._analyser.pulse_rates(light, np.arange(rows.start, rows.stop))
            plates = range(len(self._streams))
            yield at, [self._draw(light, rows, plate, rates[:, plate]) for plate in plates]

    def _draw(self, light: Illumination, rows: slice, plate: int, rates: Floats) -> Pulses:
        """One plate's photons, cosmic rays and strikes, in time order."""
        rng, bins = self._streams[plate], rows.stop - rows.start
        parts = []
        for component, rate in enumerate(rates.T):
            own_bin = np.repeat(np.arange(bins), rng.poisson(rate * light.bin_s))
            heights = self._analyser.draw_heights(component, len(own_bin), rng)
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


def count_pulses(plates: Sequence[Pulses], analyser: Analyser, bin_s: float, bins: int) -> Floats:
    """The tallies from each plate's pulses in time order."""
    scintillator, upper_kev = analyser.scintillator, analyser.upper_level_kev
    times_s = scintillator.peaking_s, scintillator.dead_s, scintillator.particle_dead_s
    by_plate = [_find_starts(each.time_s, each.height_kev, upper_kev, *times_s) for each in plates]
    starts = np.concatenate(by_plate, axis=1)
    plate_of = np.repeat(np.arange(len(plates)), [each.shape[1] for each in by_plate])
    order = np.argsort(starts[_TIME_S], kind="stable")
    starts, plate_of = np.ascontiguousarray(starts[:, order]), plate_of[order]
    edges_kev = np.array(analyser.edges_kev)
    tallies = np.zeros((len(edges_kev) + 1, bins, len(plates)))
    _tally_counts(starts, plate_of, edges_kev, upper_kev, scintillator.veto_s, bin_s, tallies)
    _tally_dead_time(starts, plate_of, scintillator.veto_s, bin_s, tallies)
    return tallies


def finished_bins(first_bin: int, tallies: Floats, light: Illumination) -> Bins:
    """Round tallies to what the counters hold. A failed plate counts nothing and is always dead."""
    if light.working is not None:
        tallies *= light.working
        tallies[DEAD_S] += (1 - light.working) * light.bin_s
    # The dead time becomes ticks, with a half added so that the truncation rounds it.
    tallies[DEAD_S] = np.minimum(tallies[DEAD_S], light.bin_s) * TICKS_PER_S + 0.5
    held = np.minimum(tallies, COUNTER_MAX).astype(np.int32)
    return Bins(first_bin, held[:PARTICLES].transpose(1, 2, 0), held[PARTICLES], held[DEAD_S])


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
    tallies: Floats,
) -> None:
    """Rule 3, for the starts of all plates in time order."""
    times, bins = starts[_TIME_S], tallies.shape[1]
    for at in range(len(times)):
        row, plate = min(int(times[at] / bin_s), bins - 1), plate_of[at]
        vetoed = False
        for step in (-1, 1):
            near = at + step
            while 0 <= near < len(times) and abs(times[near] - times[at]) < veto_s:
                vetoed |= plate_of[near] != plate
                near += step
        height = starts[_HEIGHT_KEV, at]
        if height >= upper_kev:
            tallies[PARTICLES, row, plate] += 1
        elif edges_kev[0] <= height < edges_kev[-1] and not vetoed:
            tallies[np.searchsorted(edges_kev, height, "right") - 1, row, plate] += 1


@kernel
def _tally_dead_time(
    starts: Floats, plate_of: Ints, veto_s: float, bin_s: float, tallies: Floats
) -> None:
    """Measure the union of a plate's busy intervals and the other plates' veto windows.

    The two lists are merged in the order in which the intervals open, and overlaps count once.
    """
    times, bins, plates = starts[_TIME_S], tallies.shape[1], tallies.shape[2]
    for plate in range(plates):
        own, others = np.flatnonzero(plate_of == plate), np.flatnonzero(plate_of != plate)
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
                tallies[DEAD_S, row, plate] += max(0.0, overlap)
