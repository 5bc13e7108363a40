"""The scatter of the `binned` fidelity about its means. `binned_readout` gives the equations."""

from collections.abc import Sequence

import numpy as np

from flightsw.numeric import Floats, Ints, inner_kernel, kernel
from groundsim.spacecraft.detector.event_readout import Tallies
from groundsim.spacecraft.detector.poisson import TABLES_A_COUNT, poisson_runs

# The last axis of the operating points, [point, plate, 5 + channel].
IDLE_S = 0  # I
UNVETOED = 1  # c
PARTICLE_RATE = 2  # r_particle
OTHER_RATE = 3  # starts that are vetoed or in no channel
VETO_SIGMA_S = 4  # the scatter of the live time that the other plates cause
WINDOW_RATE = 5  # r_window of the first channel, before the veto; the others follow
# The columns of one plate's variates. The channels follow.
_PARTICLES, _OTHERS, _VETOES, _COUNTS = range(4)


def draw_tallies(
    streams: Sequence[np.random.Generator],
    points: Floats,
    edges: Ints,
    times_s: Floats,
    bin_s: float,
    tallies: Tallies,
) -> None:
    """Fill the tallies, each plate from its own stream. A point holds from its edge to the next.

    `times_s` are the peaking time, the dead times after a photon and a particle, and t_veto.
    """
    means = _means(points, times_s[3])
    for plate, rng in enumerate(streams):
        variates = poisson_runs(rng, means[plate], edges)
        words = (tallies.counts.shape[2] + 1) * len(tallies.counts) // 8 + 1
        dither = np.asarray(rng.bit_generator.random_raw(words)).view(np.uint8)
        _correct(variates, dither, means, points, edges, plate, times_s, bin_s, *tallies)


@kernel
def _means(points: Floats, veto_s: float) -> Floats:
    """The means of the variates, [plate, point, column].

    The vetoed time is taken as a Poisson number of slots of 2 t_veto that has its variance. Only
    the scatter of those and of the other starts is used, so the nearest table serves for them.
    """
    channels = points.shape[2] - WINDOW_RATE
    means = np.empty((points.shape[1], len(points), _COUNTS + channels))
    for index, plate in np.ndindex(points.shape[:2]):
        idle_s, unvetoed = points[index, plate, IDLE_S], points[index, plate, UNVETOED]
        slots = points[index, plate, VETO_SIGMA_S] / (2 * veto_s) if veto_s else 0.0
        means[plate, index, _PARTICLES] = points[index, plate, PARTICLE_RATE] * idle_s
        means[plate, index, _OTHERS] = _tabulated(points[index, plate, OTHER_RATE] * idle_s)
        means[plate, index, _VETOES] = _tabulated(slots * slots)
        for channel in range(channels):
            rate = points[index, plate, WINDOW_RATE + channel]
            means[plate, index, _COUNTS + channel] = rate * unvetoed * idle_s
    return means


@inner_kernel
def _tabulated(mean: float) -> float:
    return float(np.rint(mean * TABLES_A_COUNT) / TABLES_A_COUNT)


@inner_kernel
def _changes(
    d_busy_s: float, d_vetoed_s: float, idle_fraction: float, unvetoed: float
) -> tuple[float, float]:
    """dI and dL of `binned_readout`."""
    d_idle_s = -d_busy_s * idle_fraction
    return d_idle_s, unvetoed * d_idle_s - d_vetoed_s


@kernel
def _correct(
    variates: Ints,
    dither: Ints,
    means: Floats,
    points: Floats,
    edges: Ints,
    plate: int,
    times_s: Floats,
    bin_s: float,
    counts: Ints,
    particles: Ints,
    dead_s: Floats,
) -> None:
    """Fill one plate's tallies from its variates, [column, time].

    The corrections are rounded at random by the bytes of `dither`, which keeps their means.
    """
    at = np.uint64  # Unsigned indices spare numba's test for negative ones.
    channels = at(counts.shape[2])
    bins = at(len(counts))
    own = at(plate)
    start_s = times_s[1]
    particle_s = times_s[2]
    slot_s = 2 * times_s[3]
    starts = variates[_OTHERS].copy()
    for channel in range(channels):
        for row in range(bins):
            starts[row] += variates[at(_COUNTS) + channel, row]
    d_live_s = np.empty(len(counts))
    for index in range(len(points)):
        idle_s, unvetoed = points[index, own, IDLE_S], points[index, own, UNVETOED]
        rate, mean_starts = points[index, own, PARTICLE_RATE], means[own, index, _OTHERS]
        mean_particles, mean_slots = means[own, index, _PARTICLES], means[own, index, _VETOES]
        for channel in range(channels):
            mean_starts += means[own, index, at(_COUNTS) + channel]
        first = at(edges[index])
        stop = at(edges[index + 1])
        idle_fraction = idle_s / bin_s
        for row in range(first, stop):
            d_busy_s = start_s * (starts[row] - mean_starts)
            d_busy_s += particle_s * (variates[_PARTICLES, row] - mean_particles)
            d_vetoed_s = slot_s * (variates[_VETOES, row] - mean_slots)
            d_idle_s, d_live_s[row] = _changes(d_busy_s, d_vetoed_s, idle_fraction, unvetoed)
            particles[row, own] = _dithered(variates[_PARTICLES, row], rate * d_idle_s, dither[row])
            dead_s[row, own] = max(0.0, bin_s - unvetoed * idle_s - d_live_s[row])
        for channel in range(channels):
            rate = points[index, own, at(WINDOW_RATE) + channel]
            offset = (channel + at(1)) * bins
            for row in range(first, stop):
                counts[row, own, channel] = _dithered(
                    variates[at(_COUNTS) + channel, row], rate * d_live_s[row], dither[offset + row]
                )


@inner_kernel
def _dithered(count: int, change: float, byte: int) -> np.int32:
    return max(np.int32(count + change + (byte + 0.5) / 256), np.int32(0))
