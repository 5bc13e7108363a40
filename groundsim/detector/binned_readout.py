"""The `binned` fidelity: bins drawn with the mean and covariance that following each pulse would give.

While a plate is idle, pulses start at the full input rate, and pile-up decides whether each becomes a count,
a particle count or neither. Each kind is therefore Poisson in the idle time, and the idle time is what the
kinds leave of the bin. Drawing the Poisson scatter first and solving for the idle time gives the renewal
process's covariance, dead time included.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import pdtr

from flightsw.bins import COUNTER_MAX, Bins
from flightsw.numeric import Floats, Ints, kernel
from groundsim.detector.event_readout import count_pulses, finished_bins
from groundsim.detector.illumination import Illumination, Pulses
from groundsim.detector.scintillator import MOST_PILED, Scintillator, height_rates, pile_up_table

_GUIDE_SIZE = 1024
_EXACT_BELOW = 12.0  # a Poisson variate of smaller mean is drawn exactly
_NO_PULSES = Pulses(np.zeros(0), np.zeros(0))
# What `_hazards` works out for a bin and plate.
_IDLE, _CLEAR, _COUNT, _PARTICLE, _OTHER, _VETO_SIGMA = range(6)


class BinnedReadout:
    def __init__(self, scintillator: Scintillator, streams: Sequence[np.random.Generator]) -> None:
        self._scintillator, self._streams = scintillator, streams
        self._tables: dict[float, tuple[Floats, Ints]] = {}

    def read(self, first_bin: int, light: Illumination) -> Bins:
        scintillator, plates = self._scintillator, len(self._streams)
        if (
            scintillator.ideal
            and not light.strikes
            and light.working is None
            and not light.particles.any()
        ):
            nothing = np.zeros((light.bins, plates), np.int32)
            counts = np.minimum(self._ideal_counts(light), COUNTER_MAX)
            return Bins(first_bin, counts[:, :, None], nothing, nothing)
        tallies = np.zeros((3, light.bins, plates))
        if scintillator.ideal:
            tallies[0] = self._ideal_counts(light)
            tallies[1] = np.stack(
                [
                    rng.poisson(rate * light.bin_s, light.bins)
                    for rng, rate in zip(self._streams, light.particles, strict=True)
                ],
                1,
            )
        else:
            extra = np.zeros((2, light.bins, plates)) if light.extra is None else light.extra
            times = np.array(
                [
                    scintillator.peaking_s,
                    scintillator.dead_s,
                    scintillator.particle_dead_s,
                    scintillator.veto_s,
                ]
            )
            hazards, rows = _hazards(
                extra,
                light.diffuse,
                light.particles,
                height_rates(scintillator).sum(axis=1),
                pile_up_table(scintillator),
                times,
                light.bin_s,
            )
            for plate, rng in enumerate(self._streams):
                _draw_bins(rng, hazards, rows, plate, times, light.bin_s, tallies)
        for strike in light.strikes:
            self._add_strike(strike, light, tallies)
        return finished_bins(first_bin, tallies, light)

    def _ideal_counts(self, light: Illumination) -> Ints:
        counts = np.empty((light.bins, len(self._streams)), np.int32)
        for plate, rng in enumerate(self._streams):
            _look_up(
                rng.random(light.bins),
                *self._table(light.diffuse[plate] * light.bin_s),
                counts,
                plate,
            )
            if light.extra is not None:
                counts[:, plate] += rng.poisson(light.extra[:, :, plate].sum(axis=0) * light.bin_s)
        return counts

    def _table(self, mean: float) -> tuple[Floats, Ints]:
        """The Poisson distribution function, and where in it to start looking."""
        if mean not in self._tables:
            cumulative = np.append(
                pdtr(np.arange(int(mean + 12 * math.sqrt(mean) + 30)), mean), 1.0
            )
            self._tables[mean] = (
                cumulative,
                np.searchsorted(cumulative, np.arange(_GUIDE_SIZE) / _GUIDE_SIZE),
            )
        return self._tables[mean]

    def _add_strike(self, strike: dict[int, Pulses], light: Illumination, tallies: Floats) -> None:
        """A strike is far shorter than a bin, so its pulses are followed one by one; it displaces the rest."""
        first = int(min(pulses.time_s[0] for pulses in strike.values()) / light.bin_s)
        stop = min(
            int(max(pulses.time_s[-1] for pulses in strike.values()) / light.bin_s) + 1, light.bins
        )
        if first >= stop:
            return
        plates = [strike.get(plate, _NO_PULSES) for plate in range(len(self._streams))]
        shifted = [
            Pulses(pulses.time_s - first * light.bin_s, pulses.height_kev) for pulses in plates
        ]
        own = count_pulses(shifted, self._scintillator, light.bin_s, stop - first)
        left = np.clip(1 - own[2] / light.bin_s, 0, 1)
        for plate, rng in enumerate(self._streams):
            tallies[:2, first:stop, plate] = rng.binomial(
                tallies[:2, first:stop, plate].astype(int), left[:, plate]
            )
        tallies[2, first:stop] *= left
        tallies[:, first:stop] += own


@kernel
def _look_up(uniform: Floats, cumulative: Floats, guide: Ints, counts: Ints, plate: int) -> None:
    for row in range(len(uniform)):
        count = guide[int(uniform[row] * _GUIDE_SIZE)]
        while cumulative[count] <= uniform[row]:
            count += 1
        counts[row, plate] = count


@kernel
def _pile_up(soft: float, burst: float, table: Floats) -> tuple[float, float]:
    """The chances of the window and of the upper level, given the mean pulses of each kind in a peaking time."""
    total = soft + burst
    if total > MOST_PILED / 2:
        soft, burst, total = (
            soft * MOST_PILED / 2 / total,
            burst * MOST_PILED / 2 / total,
            MOST_PILED / 2,
        )
    window = over = 0.0
    row_chance = math.exp(-total) / total
    for softs in range(min(MOST_PILED, int(soft + 6 * math.sqrt(soft)) + 4)):
        chance = row_chance
        for bursts in range(min(MOST_PILED, int(burst + 6 * math.sqrt(burst)) + 4) if burst else 1):
            # Any of the pulses could have been the first, hence the factor.
            window += chance * (softs + bursts) * table[softs, bursts, 0]
            over += chance * (softs + bursts) * table[softs, bursts, 1]
            chance *= burst / (bursts + 1)
        row_chance *= soft / (softs + 1)
    return window, over


@kernel
def _hazards(
    extra: Floats,
    diffuse: Floats,
    particles: Floats,
    all_heights: Floats,
    table: Floats,
    times: Floats,
    bin_s: float,
) -> tuple[Floats, Ints]:
    """The mean idle time and the rates within it, once for each run of equal bins; and each bin's entry."""
    peaking_s, dead_s, particle_dead_s, veto_s = times
    bins, plates = extra.shape[1:]
    hazards, rows = np.empty((bins, plates, 6)), np.empty(bins, np.int64)
    firing = np.empty(plates)
    entry = -1
    for row in range(bins):
        same = row > 0
        for plate in range(plates if same else 0):
            same &= (
                extra[0, row, plate] == extra[0, row - 1, plate]
                and extra[1, row, plate] == extra[1, row - 1, plate]
            )
        entry += not same
        rows[row] = entry
        if same:
            continue
        for plate in range(plates):
            soft, burst = (
                (diffuse[plate] + extra[0, row, plate]) * all_heights[0],
                extra[1, row, plate] * all_heights[1],
            )
            window, over = _pile_up(soft * peaking_s, burst * peaking_s, table)
            photons = (soft + burst) * math.exp(-particles[plate] * peaking_s)
            total = soft + burst + particles[plate]
            particle = total - photons * (1 - over)
            idle = 1 / (1 + particle * particle_dead_s + (total - particle) * dead_s)
            firing[plate] = total * idle
            hazards[entry, plate, _IDLE], hazards[entry, plate, _COUNT] = (
                idle * bin_s,
                photons * window,
            )
            hazards[entry, plate, _PARTICLE], hazards[entry, plate, _OTHER] = (
                particle,
                total - particle,
            )
        for plate in range(plates):
            clear = 1.0
            for other in range(plates):
                clear *= 1 - 2 * veto_s * firing[other] * (other != plate)
            mine = hazards[entry, plate]
            mine[_CLEAR] = clear
            mine[_OTHER] -= mine[_COUNT] * clear
            mine[_VETO_SIGMA] = math.sqrt(
                2 * veto_s * mine[_IDLE] * clear * (1 - clear) * mine[_IDLE] / bin_s
            )
    return hazards, rows


@kernel
def _poisson(rng: np.random.Generator, mean: float, sigma: float) -> float:
    """Exact for a small mean; else by the Cornish-Fisher series, with Sheppard's correction for the rounding."""
    if mean < _EXACT_BELOW:
        return float(rng.poisson(mean))
    z = rng.standard_normal()
    return max(0.0, math.floor(mean + sigma * z + (z * z + 2) / 6 - z * (z * z + 2) / (72 * sigma)))


@kernel
def _draw_bins(
    rng: np.random.Generator,
    hazards: Floats,
    rows: Ints,
    plate: int,
    times: Floats,
    bin_s: float,
    tallies: Floats,
) -> None:
    dead_s, particle_dead_s = times[1], times[2]
    entry = -1
    idle = clear = count_rate = particle_rate = veto_sigma = counts = particles = 0.0
    count_sigma = particle_sigma = other_sigma = 0.0
    for row in range(len(rows)):
        if rows[row] != entry:
            entry = rows[row]
            idle, clear, count_rate, particle_rate, other_rate, veto_sigma = hazards[entry, plate]
            counts, particles = count_rate * clear * idle, particle_rate * idle
            count_sigma, particle_sigma, other_sigma = (
                math.sqrt(counts),
                math.sqrt(particles),
                math.sqrt(other_rate * idle),
            )
        drawn_counts, drawn_particles = (
            _poisson(rng, counts, count_sigma),
            _poisson(rng, particles, particle_sigma),
        )
        busier = dead_s * (drawn_counts - counts + other_sigma * rng.standard_normal())
        idler = -(busier + particle_dead_s * (drawn_particles - particles)) * idle / bin_s
        livelier = clear * idler + veto_sigma * rng.standard_normal()
        tallies[0, row, plate] = max(
            0.0, drawn_counts + math.floor(count_rate * livelier + rng.random())
        )
        tallies[1, row, plate] = max(
            0.0, drawn_particles + math.floor(particle_rate * idler + rng.random())
        )
        tallies[2, row, plate] = max(0.0, bin_s - clear * idle - livelier)
