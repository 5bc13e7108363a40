"""The `event` fidelity: every pulse is followed through pile-up, dead time and the coincidence veto."""

from collections.abc import Iterator, Sequence

import numpy as np

from flightsw.bins import COUNTER_MAX, Bins
from flightsw.numeric import Floats, Ints, kernel
from groundsim.detector.illumination import Illumination, Pulses
from groundsim.detector.scintillator import (
    BURST,
    PARTICLE_KEV,
    SOFT,
    UPPER_LEVEL_KEV,
    WINDOW_KEV,
    Scintillator,
    draw_heights,
    height_rates,
)

_PIECE_BINS = 128  # bounds the memory in a bright burst; the electronics start each piece idle


class EventReadout:
    def __init__(self, scintillator: Scintillator, streams: Sequence[np.random.Generator]) -> None:
        self._scintillator, self._streams = scintillator, streams

    def read(self, first_bin: int, light: Illumination) -> Bins:
        pieces = [
            count_pulses(pulses, self._scintillator, light.bin_s, min(_PIECE_BINS, light.bins - at))
            for at, pulses in self.pieces(light)
        ]
        return finished_bins(first_bin, np.concatenate(pieces, axis=1), light)

    def pieces(self, light: Illumination) -> Iterator[tuple[int, list[Pulses]]]:
        """Each piece's first row, and the pulses in each plate with times from that row."""
        for at in range(0, light.bins, _PIECE_BINS):
            rows = slice(at, min(at + _PIECE_BINS, light.bins))
            yield at, [self._draw(light, rows, plate) for plate in range(len(self._streams))]

    def _draw(self, light: Illumination, rows: slice, plate: int) -> Pulses:
        rng, bins = self._streams[plate], rows.stop - rows.start
        rates = np.zeros((2, bins)) if light.extra is None else light.extra[:, rows, plate].copy()
        rates[SOFT] += light.diffuse[plate]
        rates *= height_rates(self._scintillator).sum(axis=1)[:, None]
        parts = []
        for spectrum in (SOFT, BURST):
            times = np.repeat(np.arange(bins), rng.poisson(rates[spectrum] * light.bin_s))
            heights = draw_heights(self._scintillator, spectrum, len(times), rng)
            parts.append(Pulses((times + rng.random(len(times))) * light.bin_s, heights))
        times = rng.uniform(
            0, bins * light.bin_s, rng.poisson(light.particles[plate] * bins * light.bin_s)
        )
        parts.append(Pulses(times, np.full(len(times), PARTICLE_KEV)))
        for strike in light.strikes:
            if plate in strike:
                times = strike[plate].time_s - rows.start * light.bin_s
                inside = (times >= 0) & (times < bins * light.bin_s)
                parts.append(Pulses(times[inside], strike[plate].height_kev[inside]))
        times, heights = (np.concatenate(each) for each in zip(*parts, strict=True))
        order = np.argsort(times)
        return Pulses(times[order], heights[order])


def count_pulses(
    plates: Sequence[Pulses], scintillator: Scintillator, bin_s: float, bins: int
) -> Floats:
    """Counts, particle counts and dead seconds, by bin and plate, from each plate's pulses in time order."""
    fired = [
        _fire(
            pulses.time_s,
            pulses.height_kev,
            scintillator.peaking_s,
            scintillator.dead_s,
            scintillator.particle_dead_s,
        )
        for pulses in plates
    ]
    table = np.concatenate(fired, axis=1)
    owner = np.repeat(np.arange(len(plates)), [each.shape[1] for each in fired])
    order = np.argsort(table[0], kind="stable")
    result = np.zeros((3, bins, len(plates)))
    _tally(np.ascontiguousarray(table[:, order]), owner[order], scintillator.veto_s, bin_s, result)
    return result


def finished_bins(first_bin: int, tallies: Floats, light: Illumination) -> Bins:
    """Round tallies to what the counters hold. A failed plate counts nothing and is dead throughout."""
    if light.working is not None:
        tallies *= light.working
        tallies[2] += (1 - light.working) * light.bin_s
    tallies[2] = np.minimum(tallies[2], light.bin_s) * 1e6 + 0.5
    counts, particles, dead_ticks = np.minimum(tallies, COUNTER_MAX).astype(np.int32)
    return Bins(first_bin, counts[:, :, None], particles, dead_ticks)


@kernel
def _fire(
    time_s: Floats, height_kev: Floats, peaking_s: float, dead_s: float, particle_dead_s: float
) -> Floats:
    """Time, summed height and end of the dead time, for each pulse that finds the plate idle."""
    fired = np.empty((3, len(time_s)))
    count = at = 0
    while at < len(time_s):
        start, height = time_s[at], height_kev[at]
        at += 1
        while at < len(time_s) and time_s[at] < start + peaking_s:
            height += height_kev[at]
            at += 1
        idle = start + (particle_dead_s if height >= UPPER_LEVEL_KEV else dead_s)
        while at < len(time_s) and time_s[at] < idle:
            at += 1
        fired[0, count], fired[1, count], fired[2, count] = start, height, idle
        count += 1
    return fired[:, :count]


@kernel
def _tally(fired: Floats, owner: Ints, veto_s: float, bin_s: float, result: Floats) -> None:
    """A plate is dead while it is busy, and while a pulse in it would be vetoed by another plate's."""
    times, bins, plates = fired[0], result.shape[1], result.shape[2]
    for at in range(len(times)):
        row, plate = min(int(times[at] / bin_s), bins - 1), owner[at]
        vetoed = False
        for step in (-1, 1):
            near = at + step
            while 0 <= near < len(times) and abs(times[near] - times[at]) < veto_s:
                vetoed |= owner[near] != plate
                near += step
        if fired[1, at] >= UPPER_LEVEL_KEV:
            result[1, row, plate] += 1
        elif WINDOW_KEV[0] <= fired[1, at] < WINDOW_KEV[1] and not vetoed:
            result[0, row, plate] += 1
    for plate in range(plates):
        mine, others = np.flatnonzero(owner == plate), np.flatnonzero(owner != plate)
        one = other = 0
        covered = 0.0
        while one < len(mine) or other < len(others):
            if other == len(others) or (
                one < len(mine) and times[mine[one]] < times[others[other]] - veto_s
            ):
                start, stop = times[mine[one]], fired[2, mine[one]]
                one += 1
            else:
                start, stop = times[others[other]] - veto_s, times[others[other]] + veto_s
                other += 1
            start = max(start, covered)
            covered = max(covered, stop)
            for row in range(int(start / bin_s), min(int(stop / bin_s) + 1, bins)):
                result[2, row, plate] += max(
                    0.0, min(stop, (row + 1) * bin_s) - max(start, row * bin_s)
                )
