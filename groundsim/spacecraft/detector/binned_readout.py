"""The `binned` fidelity: bins drawn with the mean and covariance of the `event` fidelity.

Theory of operation
-------------------
A plate is a non-paralysable counter. While it is idle, pulses start at the full input rate. Pile-up
and the coincidence veto then decide the outcome of each start: a count, a particle count, or
neither ("other"). Each outcome is a Poisson process in the idle time, and the idle time is what
their dead times leave of the bin.

The means (`_operating_points`). Photon pulses arrive at a rate g and particles at a rate p. A start
by a photon piles up into a channel with probability W, and over the upper level with
probability U (see `analyser`). In a bin of length T, the rates in idle time and the idle time I are

    g' = g exp(-p t_peaking)                    photon starts that no particle joins
    r_window = g' W
    r_particle = g + p - g' (1 - U)
    f = I / T = 1 / (1 + r_particle t_particle_dead + (g + p - r_particle) t_dead).

A count survives the veto if no other plate starts a pulse within t_veto of it. To first order in
each plate's rate, that has the probability

    c = product over the other plates of (1 - 2 t_veto (g + p) f).

The mean counts are r_window c I, the mean particle counts r_particle I, and the live time is c I.

The scatter (`bin_scatter`). Each outcome is first drawn as if I were fixed, and deviates from its
mean by dN. The bin's length is fixed, so to first order the idle and the live time change by

    dI = -f (t_dead (dN_count + dN_other) + t_particle_dead dN_particle)
    dL = c dI + (the scatter of the time that the other plates veto).

The counts are then corrected by r_window dL, and the particle counts by r_particle dI. With one
outcome alone this gives a variance of f^2 times the mean, the renewal process's result for long
bins. Plates are drawn independently, so the slight correlation that the veto causes is left out.

Rates are in 1/s and times in s. Each channel has its own W and r_window.
"""

import math
from collections.abc import Sequence

import numpy as np

from flightsw.bins import Bins
from flightsw.numeric import Floats, Ints, kernel
from groundsim.spacecraft.detector.analyser import Analyser
from groundsim.spacecraft.detector.bin_scatter import (
    IDLE_S,
    OTHER_RATE,
    PARTICLE_RATE,
    UNVETOED,
    VETO_SIGMA_S,
    WINDOW_RATE,
    draw_tallies,
)
from groundsim.spacecraft.detector.event_readout import Tallies, count_pulses, finished_bins
from groundsim.spacecraft.detector.illumination import Illumination, Pulses

_NO_PULSES = Pulses(np.zeros(0), np.zeros(0))


class BinnedReadout:
    """Draws whole bins. Each plate has its own random stream."""

    def __init__(self, analyser: Analyser, streams: Sequence[np.random.Generator]) -> None:
        self._analyser = analyser
        self._streams = streams
        scintillator = analyser.scintillator
        self._times_s = np.array(
            [
                scintillator.peaking_s,
                scintillator.dead_s,
                scintillator.particle_dead_s,
                scintillator.veto_s,
            ]
        )

    def read(self, first_bin: int, light: Illumination) -> Bins:
        channels = len(self._analyser.edges_kev) - 1
        tallies = Tallies.empty(light.bins, len(self._streams), channels)
        draw_tallies(self._streams, *self._points(light), self._times_s, light.bin_s, tallies)
        for strike in light.strikes:
            self._add_strike(strike, light, tallies)
        return finished_bins(first_bin, tallies, light)

    def mean_rates(self, light: Illumination) -> tuple[Floats, Floats, Floats]:
        """The counts/s [time, plate, channel], the particle counts/s and the livetime fraction.

        The last two are [time, plate]. Particle strikes are left out.
        """
        points, edges = self._points(light)
        points = np.repeat(points, np.diff(edges), axis=0)
        idle = points[..., IDLE_S] / light.bin_s
        livetime = idle * points[..., UNVETOED]
        counts = points[..., WINDOW_RATE:] * livetime[..., None]
        return counts, points[..., PARTICLE_RATE] * idle, livetime

    def _points(self, light: Illumination) -> tuple[Floats, Ints]:
        """The operating points, and the bins between which each holds, [point + 1].

        Consecutive bins with equal rates share a point, since the pile-up sums are costly.
        """
        changed = np.zeros(light.bins + 1, bool)
        changed[0] = changed[-1] = True
        for rates in (light.extra, light.bands):
            if rates is not None:
                differs = (rates[:, 1:] != rates[:, :-1]).any(axis=0)  # [time, plate]
                changed[np.flatnonzero(differs) // rates.shape[2] + 1] = True
        edges = np.flatnonzero(changed)
        rates = self._analyser.pulse_rates(light, edges[:-1])
        points = _operating_points(
            rates.sum(axis=2),
            self._analyser.outcomes(rates),
            light.particles,
            self._times_s,
            light.bin_s,
        )
        return points, edges

    def _add_strike(self, strike: dict[int, Pulses], light: Illumination, tallies: Tallies) -> None:
        """Add a particle event. It is far shorter than a bin, so it is followed pulse by pulse.

        What the bins already hold is thinned by the fraction of time that the strike leaves live.
        """
        first_s = min(pulses.time_s[0] for pulses in strike.values())
        last_s = max(pulses.time_s[-1] for pulses in strike.values())
        first = int(first_s / light.bin_s)
        stop = min(int(last_s / light.bin_s) + 1, light.bins)
        if first >= stop:
            return
        plates = [strike.get(plate, _NO_PULSES) for plate in range(len(self._streams))]
        shifted = [Pulses(each.time_s - first * light.bin_s, each.height_kev) for each in plates]
        own = count_pulses(shifted, self._analyser, light.bin_s, stop - first)
        livetime_fraction = np.clip(1 - own.dead_s / light.bin_s, 0, 1)
        counts, particles = tallies.counts[first:stop], tallies.particles[first:stop]
        dead_s = tallies.dead_s[first:stop]
        for plate, rng in enumerate(self._streams):
            counts[:, plate] = rng.binomial(counts[:, plate].T, livetime_fraction[:, plate]).T
            particles[:, plate] = rng.binomial(particles[:, plate], livetime_fraction[:, plate])
        counts += own.counts
        particles += own.particles
        dead_s[:] = dead_s * livetime_fraction + own.dead_s


@kernel
def _operating_points(
    photons: Floats, outcomes: Floats, particles: Floats, times_s: Floats, bin_s: float
) -> Floats:
    """The means of the module's docstring, [point, plate, 5 + channel].

    `photons` is g [point, plate], `outcomes` is W and U [point, plate, channel + 1], and
    `particles` is p [plate].
    """
    peaking_s, dead_s, particle_dead_s, veto_s = times_s
    plates = len(particles)
    channels = outcomes.shape[2] - 1
    points = np.empty((len(photons), plates, WINDOW_RATE + channels))
    start_rate = np.empty(plates)  # (g + p) f
    for index in range(len(photons)):
        for plate in range(plates):
            photon_rate = photons[index, plate] * math.exp(-particles[plate] * peaking_s)  # g'
            input_rate = photons[index, plate] + particles[plate]
            particle_rate = max(0.0, input_rate - photon_rate * (1 - outcomes[index, plate, -1]))
            lower_rate = input_rate - particle_rate
            idle_fraction = 1 / (1 + particle_rate * particle_dead_s + lower_rate * dead_s)
            start_rate[plate] = input_rate * idle_fraction
            points[index, plate, IDLE_S] = idle_fraction * bin_s
            points[index, plate, PARTICLE_RATE] = particle_rate
            points[index, plate, OTHER_RATE] = lower_rate  # the counts are taken off below
            for channel in range(channels):
                window_rate = photon_rate * outcomes[index, plate, channel]
                points[index, plate, WINDOW_RATE + channel] = window_rate
        for plate in range(plates):
            unvetoed = 1.0
            for other in range(plates):
                unvetoed *= 1 - 2 * veto_s * start_rate[other] * (other != plate)
            point = points[index, plate]
            point[UNVETOED] = unvetoed
            point[OTHER_RATE] = max(0.0, point[OTHER_RATE] - point[WINDOW_RATE:].sum() * unvetoed)
            # The bin is taken as T / (2 t_veto) slots. Each holds 2 t_veto f of idle time and is
            # vetoed with probability 1 - c, so the variance is binomial: 2 t_veto c (1 - c) I f.
            idle_s = point[IDLE_S]
            variance = 2 * veto_s * idle_s * unvetoed * (1 - unvetoed) * idle_s / bin_s
            point[VETO_SIGMA_S] = math.sqrt(variance)
    return points
