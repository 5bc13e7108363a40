"""The `binned` fidelity: bins drawn with the mean and covariance of the `event` fidelity.

Theory of operation
-------------------
A plate is a non-paralysable counter. While it is idle, pulses start at the full input rate. Pile-up
and the coincidence veto then decide the outcome of each start: a count, a particle count, or
neither ("other"). Each outcome is a Poisson process in the idle time, and the idle time is what
their dead times leave of the bin.

The means (`_operating_points`). Photon pulses arrive at a rate g and particles at a rate p. A start
by a photon piles up into the energy window with probability W, and over the upper level with
probability U (`_pile_up`). For a bin of length T, the rates in idle time and the idle time I are

    g' = g exp(-p t_peaking)                    photon starts that no particle joins
    r_window = g' W
    r_particle = g + p - g' (1 - U)
    f = I / T = 1 / (1 + r_particle t_particle_dead + (g + p - r_particle) t_dead).

A count survives the veto if no other plate starts a pulse within t_veto of it. To first order in
each plate's rate, that has the probability

    c = product over the other plates of (1 - 2 t_veto (g + p) f).

The mean counts are r_window c I, the mean particle counts r_particle I, and the live time is c I.

The scatter (`_draw_bins`). Each outcome is first drawn as if I were fixed, and deviates from its
mean by dN. The bin's length is fixed, so to first order the idle and the live time change by

    dI = -f (t_dead (dN_count + dN_other) + t_particle_dead dN_particle)
    dL = c dI + (the scatter of the time that the other plates veto).

The counts are then corrected by r_window dL, and the particle counts by r_particle dI. With one
outcome alone this gives a variance of f^2 times the mean, the renewal process's result for long
bins. Plates are drawn independently, so the slight correlation that the veto causes is left out.

Rates are in 1/s and times in s. `tallies` is [3, time, plate], as in `event_readout`.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import pdtr

from flightsw.bins import COUNTER_MAX, Bins
from flightsw.numeric import Floats, Ints, kernel
from groundsim.detector.event_readout import COUNTS, DEAD_S, PARTICLES, count_pulses, finished_bins
from groundsim.detector.illumination import Illumination, Pulses
from groundsim.detector.scintillator import (
    BURST,
    MOST_PILED,
    SOFT,
    Scintillator,
    height_rates,
    pile_up_table,
)

_GUIDE_SIZE = 1024  # so many entries that most look-ups need no further step
# A Poisson variate of smaller mean is drawn exactly. Above it the series is faster, and its error
# falls with the mean.
_EXACT_BELOW = 12.0
_NO_PULSES = Pulses(np.zeros(0), np.zeros(0))

# The last axis of the operating points, [point, plate, 6].
_IDLE_S = 0  # I
_UNVETOED = 1  # c
_WINDOW_RATE = 2  # r_window, before the veto
_PARTICLE_RATE = 3  # r_particle
_OTHER_RATE = 4  # starts that are vetoed or outside the window
_VETO_SIGMA_S = 5  # the scatter of the live time that the other plates cause


class BinnedReadout:
    """Draws whole bins. Each plate has its own random stream."""

    def __init__(self, scintillator: Scintillator, streams: Sequence[np.random.Generator]) -> None:
        self._scintillator, self._streams = scintillator, streams
        self._poisson_tables: dict[float, tuple[Floats, Ints]] = {}

    def read(self, first_bin: int, light: Illumination) -> Bins:
        ideal, plates = self._scintillator.ideal, len(self._streams)
        if ideal and not light.strikes and light.working is None and not light.particles.any():
            # The paper's detector has only Poisson counts, and needs no tallies.
            nothing = np.zeros((light.bins, plates), np.int32)
            counts = np.minimum(self._ideal_counts(light), COUNTER_MAX)
            return Bins(first_bin, counts[:, :, None], nothing, nothing)
        tallies = np.zeros((3, light.bins, plates))
        if ideal:
            tallies[COUNTS] = self._ideal_counts(light)
            for plate, rng in enumerate(self._streams):
                mean = light.particles[plate] * light.bin_s
                tallies[PARTICLES, :, plate] = rng.poisson(mean, light.bins)
        else:
            self._draw_with_dead_time(light, tallies)
        for strike in light.strikes:
            self._add_strike(strike, light, tallies)
        return finished_bins(first_bin, tallies, light)

    def _draw_with_dead_time(self, light: Illumination, tallies: Floats) -> None:
        crystal = self._scintillator
        extra = light.extra
        if extra is None:
            extra = np.zeros((2, light.bins, len(self._streams)))
        times_s = np.array(
            [crystal.peaking_s, crystal.dead_s, crystal.particle_dead_s, crystal.veto_s]
        )
        points, point_of_bin = _operating_points(
            extra,
            light.diffuse,
            light.particles,
            height_rates(crystal).sum(axis=1),
            pile_up_table(crystal),
            times_s,
            light.bin_s,
        )
        for plate, rng in enumerate(self._streams):
            _draw_bins(rng, points, point_of_bin, plate, times_s, light.bin_s, tallies)

    def _ideal_counts(self, light: Illumination) -> Ints:
        """Poisson counts, [time, plate]. The diffuse mean is constant, so a table can serve."""
        counts = np.empty((light.bins, len(self._streams)), np.int32)
        for plate, rng in enumerate(self._streams):
            cumulative, guide = self._poisson_table(light.diffuse[plate] * light.bin_s)
            _invert_distribution(rng.random(light.bins), cumulative, guide, counts, plate)
            if light.extra is not None:
                counts[:, plate] += rng.poisson(light.extra[:, :, plate].sum(axis=0) * light.bin_s)
        return counts

    def _poisson_table(self, mean: float) -> tuple[Floats, Ints]:
        """The distribution function, and a guide table of where in it to start each search."""
        if mean not in self._poisson_tables:
            # The tail beyond this is under the resolution of a uniform double.
            size = int(mean + 12 * math.sqrt(mean) + 30)
            cumulative = np.append(pdtr(np.arange(size), mean), 1.0)
            guide = np.searchsorted(cumulative, np.arange(_GUIDE_SIZE) / _GUIDE_SIZE)
            self._poisson_tables[mean] = cumulative, guide
        return self._poisson_tables[mean]

    def _add_strike(self, strike: dict[int, Pulses], light: Illumination, tallies: Floats) -> None:
        """Add a particle event. It is far shorter than a bin, so it is followed pulse by pulse.

        What the bins already hold is thinned by the fraction of time that the strike leaves live.
        """
        first_s = min(pulses.time_s[0] for pulses in strike.values())
        last_s = max(pulses.time_s[-1] for pulses in strike.values())
        first, stop = int(first_s / light.bin_s), min(int(last_s / light.bin_s) + 1, light.bins)
        if first >= stop:
            return
        plates = [strike.get(plate, _NO_PULSES) for plate in range(len(self._streams))]
        shifted = [Pulses(each.time_s - first * light.bin_s, each.height_kev) for each in plates]
        own = count_pulses(shifted, self._scintillator, light.bin_s, stop - first)
        livetime_fraction = np.clip(1 - own[DEAD_S] / light.bin_s, 0, 1)
        for plate, rng in enumerate(self._streams):
            counters = tallies[:DEAD_S, first:stop, plate]
            counters[:] = rng.binomial(counters.astype(int), livetime_fraction[:, plate])
        tallies[DEAD_S, first:stop] *= livetime_fraction
        tallies[:, first:stop] += own


@kernel
def _invert_distribution(
    uniform: Floats, cumulative: Floats, guide: Ints, counts: Ints, plate: int
) -> None:
    """Fill one plate's counts by inverse-transform sampling."""
    for row in range(len(uniform)):
        count = guide[int(uniform[row] * _GUIDE_SIZE)]
        while cumulative[count] <= uniform[row]:
            count += 1
        counts[row, plate] = count


@kernel
def _pile_up(soft: float, burst: float, table: Floats) -> tuple[float, float]:
    """W and U, from the mean numbers of soft and of burst pulses in a peaking time.

    A start is one pulse with a Poisson number of followers. Together they are a soft and b burst
    pulses with the probability

        Poisson(a; soft) Poisson(b; burst) (a + b) / (soft + burst),

    and these probabilities weight the entries of `table`, which is `pile_up_table`.
    """
    total = soft + burst
    if total > MOST_PILED / 2:  # the distribution must fit into the table
        soft = soft * MOST_PILED / 2 / total
        burst = burst * MOST_PILED / 2 / total
        total = MOST_PILED / 2
    # The sums stop six sigma above the means.
    soft_terms = min(MOST_PILED, int(soft + 6 * math.sqrt(soft)) + 4)
    burst_terms = min(MOST_PILED, int(burst + 6 * math.sqrt(burst)) + 4) if burst else 1
    in_window = over_level = 0.0
    row_weight = math.exp(-total) / total
    for a in range(soft_terms):
        weight = row_weight
        for b in range(burst_terms):
            in_window += weight * (a + b) * table[a, b, 0]
            over_level += weight * (a + b) * table[a, b, 1]
            weight *= burst / (b + 1)
        row_weight *= soft / (a + 1)
    return in_window, over_level


@kernel
def _operating_points(
    extra: Floats,
    diffuse: Floats,
    particles: Floats,
    pulses_per_count: Floats,
    table: Floats,
    times_s: Floats,
    bin_s: float,
) -> tuple[Floats, Ints]:
    """The means of the module's docstring, [point, plate, 6], and each bin's point, [time].

    Consecutive bins with equal rates share a point, since the pile-up sums are costly. The first
    three arguments are those of `Illumination`. `pulses_per_count`, [spectrum], converts a rate in
    the energy window to that of all pulses over the threshold.
    """
    peaking_s, dead_s, particle_dead_s, veto_s = times_s
    bins, plates = extra.shape[1:]
    points, point_of_bin = np.empty((bins, plates, 6)), np.empty(bins, np.int64)
    start_rate = np.empty(plates)  # (g + p) f
    index = -1
    for row in range(bins):
        same = row > 0
        for plate in range(plates if same else 0):
            same &= (
                extra[SOFT, row, plate] == extra[SOFT, row - 1, plate]
                and extra[BURST, row, plate] == extra[BURST, row - 1, plate]
            )
        index += not same
        point_of_bin[row] = index
        if same:
            continue
        for plate in range(plates):
            soft = (diffuse[plate] + extra[SOFT, row, plate]) * pulses_per_count[SOFT]
            burst = extra[BURST, row, plate] * pulses_per_count[BURST]
            in_window, over_level = _pile_up(soft * peaking_s, burst * peaking_s, table)
            photon_rate = (soft + burst) * math.exp(-particles[plate] * peaking_s)  # g'
            input_rate = soft + burst + particles[plate]
            particle_rate = input_rate - photon_rate * (1 - over_level)
            lower_rate = input_rate - particle_rate
            idle_fraction = 1 / (1 + particle_rate * particle_dead_s + lower_rate * dead_s)
            start_rate[plate] = input_rate * idle_fraction
            points[index, plate, _IDLE_S] = idle_fraction * bin_s
            points[index, plate, _WINDOW_RATE] = photon_rate * in_window
            points[index, plate, _PARTICLE_RATE] = particle_rate
            points[index, plate, _OTHER_RATE] = lower_rate  # the counts are taken off below
        for plate in range(plates):
            unvetoed = 1.0
            for other in range(plates):
                unvetoed *= 1 - 2 * veto_s * start_rate[other] * (other != plate)
            point = points[index, plate]
            point[_UNVETOED] = unvetoed
            point[_OTHER_RATE] -= point[_WINDOW_RATE] * unvetoed
            # The bin is taken as T / (2 t_veto) slots. Each holds 2 t_veto f of idle time and is
            # vetoed with probability 1 - c, so the variance is binomial: 2 t_veto c (1 - c) I f.
            idle_s = point[_IDLE_S]
            variance = 2 * veto_s * idle_s * unvetoed * (1 - unvetoed) * idle_s / bin_s
            point[_VETO_SIGMA_S] = math.sqrt(variance)
    return points, point_of_bin


@kernel
def _poisson(rng: np.random.Generator, mean: float, sigma: float) -> float:
    """A Poisson variate. `sigma` is the root of `mean`, which the caller keeps from bin to bin.

    For a large mean, the Cornish-Fisher expansion maps a normal variate z to

        mean + sigma z + (z^2 - 1) / 6 + (z - z^3) / (72 sigma).

    Rounding adds 1/12 to the variance, which Sheppard's correction, -z / (24 sigma), takes off.
    With that, and 1/2 added so that the floor rounds, the terms collect into those below.
    """
    if mean < _EXACT_BELOW:
        return float(rng.poisson(mean))
    z = rng.standard_normal()
    return max(0.0, math.floor(mean + sigma * z + (z * z + 2) / 6 - z * (z * z + 2) / (72 * sigma)))


@kernel
def _draw_bins(
    rng: np.random.Generator,
    points: Floats,
    point_of_bin: Ints,
    plate: int,
    times_s: Floats,
    bin_s: float,
    tallies: Floats,
) -> None:
    """Fill one plate's tallies with the scatter of the module's docstring."""
    dead_s, particle_dead_s = times_s[1], times_s[2]
    index = -1
    idle_s = unvetoed = window_rate = particle_rate = veto_sigma_s = 0.0
    mean_counts = mean_particles = count_sigma = particle_sigma = other_sigma = 0.0
    for row in range(len(point_of_bin)):
        if point_of_bin[row] != index:
            index = point_of_bin[row]
            point = points[index, plate]
            idle_s, unvetoed, window_rate, particle_rate, other_rate, veto_sigma_s = point
            mean_counts = window_rate * unvetoed * idle_s
            mean_particles = particle_rate * idle_s
            count_sigma = math.sqrt(mean_counts)
            particle_sigma = math.sqrt(mean_particles)
            other_sigma = math.sqrt(other_rate * idle_s)
        counts = _poisson(rng, mean_counts, count_sigma)
        particles = _poisson(rng, mean_particles, particle_sigma)
        # The other starts matter only through their dead time, so a Gaussian serves for them.
        d_busy_s = dead_s * (counts - mean_counts + other_sigma * rng.standard_normal())
        d_busy_s += particle_dead_s * (particles - mean_particles)
        d_idle_s = -d_busy_s * idle_s / bin_s
        d_live_s = unvetoed * d_idle_s + veto_sigma_s * rng.standard_normal()
        # The corrections are rounded at random, which keeps their means.
        counts += math.floor(window_rate * d_live_s + rng.random())
        particles += math.floor(particle_rate * d_idle_s + rng.random())
        tallies[COUNTS, row, plate] = max(0.0, counts)
        tallies[PARTICLES, row, plate] = max(0.0, particles)
        tallies[DEAD_S, row, plate] = max(0.0, bin_s - unvetoed * idle_s - d_live_s)
