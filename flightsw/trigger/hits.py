"""The veto's signs of particles, in the sum of each plate's channels and in its particle counter.

Every significance is that of n counts over a background b that has a relative variance v:

    sigma = sign(n - b) sqrt(2 (n ln(n / b) - n + b) / (1 + b v))

Arrays are [time, plate] and in counts a bin, unless stated otherwise. The limits are tuned on
simulated particles, whose properties are assumed. Each trades bursts lost against false triggers.
"""

import math

import numpy as np

from flightsw.numeric import Flags, Floats, Ints, inner_kernel, kernel

# How long a plate is masked after a heavy ion: ten times the slowest afterglow, of 100 ms.
AFTERGLOW_S = 1.0
# The jump of the particle counter that marks an ion outside the trigger window.
_ION_SIGMA = 5.0
# Inside the window the limit is lower, and set so that chance passes it in about 1 window of 600.
_WINDOWS_PER_FALSE_ION = 600
# The allowance for a burst's own photons in the particle counter, for each excess count.
_PHOTONS_OVER_LEVEL = 0.03
# The floor under the particle counter's mean, so that one count in a quiet counter is no ion.
_LEAST_PARTICLE_MEAN = 0.5

# A plate takes part in a spike if its Gaussian significance squared reaches this (2.4 sigma).
_SPIKE_PLATE_SIGMA_SQUARED = 6
# Those plates must pass this together. A lower limit would mask more noise peaks of real bursts.
_SPIKE_SIGMA = 4.5
# The neighbouring bins must hold less than this fraction of the spike's excess.
_SPIKE_NEIGHBOUR_FRACTION = 0.2
# A real burst can fit into a wider bin, so there a spike must be on all plates, of at least three.
_WIDEST_SPIKE_BIN_S = 0.008
# Few bursts are shorter than this, which is 16 ms and a margin for rounding. In a wider bin a short
# burst on detectors that all face it looks just like a shower.
_WIDEST_SHOWER_BIN_S = 0.0165
# A wider bin holds the whole of the slowest afterglow, or of a typical short burst's peak.
WIDEST_RESOLVING_BIN_S = 0.1

# The particle counters must rise by this significance, and by this fraction of the excess counts.
_PARTICLE_SIGMA = 5
_PARTICLE_FRACTION = 0.2
# From this excess over the background on, the test is skipped, as pile-up fills the counters too.
PILE_UP_EXCESS = 3
# Dead time varies by less than this factor on background. A larger loss is missing data.
_STEADY_LIVETIME = 1.02
# An empty bin where this many counts are expected is missing data, as exp(-15) is 3e-7.
_NEVER_EMPTY_COUNTS = 15

# The far plates must rise by this significance, and by this fraction of the near plates' excess.
# The fraction leaves room for photons that scatter in the spacecraft.
FAR_SIDE_SIGMA = 3.2
FAR_SIDE_FRACTION = 0.3

_ALL = -1  # in the place of a plate


@kernel
def particle_exposure(
    counts: Floats, expected: Floats, particles: Floats, livetime: Floats, start: int, stop: int
) -> Floats:
    """How much of each bin the particle counters saw.

    This is the livetime in a plate that has lost data. Elsewhere it is 1, since the ordinary dead
    time is mostly caused by the very pulses that are to be counted.
    """
    exposure = livetime.copy()
    for plate in range(counts.shape[1]):
        lost = False
        for row in range(len(counts)):
            empty = counts[row, plate] == 0 and particles[row, plate] == 0
            if empty and expected[row, plate] > _NEVER_EMPTY_COUNTS:
                exposure[row, plate] = 0.0
            lost |= exposure[row, plate] <= 0
        within = _total(exposure, start, stop, plate) / (stop - start)
        lost |= start > 0 and within > _STEADY_LIVETIME * _total(exposure, 0, start, plate) / start
        if not lost:
            exposure[:, plate] = 1.0
    return exposure


@kernel
def poisson_sigma(counts: float, mean: float, uncertainty: float) -> float:
    """The signed significance that the module's docstring defines; 0 without a background."""
    if mean <= 0:
        return 0.0
    deviance = 2 * (mean - counts + (counts * math.log(counts / mean) if counts > 0 else 0.0))
    return math.copysign(math.sqrt(max(deviance, 0.0) / (1 + mean * uncertainty)), counts - mean)


@kernel
def coherent_significance(counts: Floats, mean: Floats, uncertainty: Floats, axes: Ints) -> float:
    """The better plate of each axis, added in quadrature as in `coherent`. Arrays are [plate]."""
    best = np.zeros(len(axes))
    for plate in range(len(axes)):
        sigma = poisson_sigma(counts[plate], mean[plate], uncertainty[plate])
        best[axes[plate]] = max(best[axes[plate]], sigma)
    squares = 0.0
    for sigma in best:
        squares += sigma * sigma
    return math.sqrt(squares)


@inner_kernel
def _rate(counts: Floats, exposure: Floats) -> float:
    """The counts in a fully live bin; 0 without exposure. Arrays are [time]."""
    counted = total = 0.0
    for row in range(len(counts)):
        counted += counts[row] * (exposure[row] > 0)
        total += exposure[row]
    return counted / total if total > 0 else 0.0


@inner_kernel
def _total(values: Floats, first: int, stop: int, plate: int) -> float:
    """The sum over those of the rows that exist, of one plate or of `_ALL`."""
    total = 0.0
    for row in range(max(first, 0), min(stop, len(values))):
        for column in range(values.shape[1]) if plate == _ALL else range(plate, plate + 1):
            total += values[row, column]
    return total


@inner_kernel
def _excess(counts: Floats, expected: Floats, first: int, stop: int, plate: int) -> float:
    return _total(counts, first, stop, plate) - _total(expected, first, stop, plate)


@inner_kernel
def _others_rose(counts: Floats, expected: Floats, row: int, plate: int) -> bool:
    """Whether the other plates have an excess in this row and the next, as in a bright burst."""
    total = _total(counts, row, row + 2, _ALL) - _total(counts, row, row + 2, plate)
    mean = _total(expected, row, row + 2, _ALL) - _total(expected, row, row + 2, plate)
    return poisson_sigma(total, mean, 0.0) > _ION_SIGMA


@kernel
def mask_ions(
    counts: Floats,
    expected: Floats,
    particles: Floats,
    exposure: Floats,
    start: int,
    stop: int,
    afterglow_bins: int,
    bin_s: float,
    usable: Flags,
) -> int:
    """Clear `usable` in a plate after each heavy ion, and return the number of plates hit.

    An ion holds its plate over the upper level for a fraction of a bin, so the particle counter
    jumps and falls back. The jump is measured against the higher of the counter's mean and its
    level in the next eight bins, so that a lasting rise is not taken for an ion.
    """
    if bin_s > WIDEST_RESOLVING_BIN_S:
        return 0
    plates_hit = 0
    # The Gaussian sigma of a tail probability p is roughly sqrt(2 ln(1 / p)) - 0.6 in this range.
    # A short window has few bins in which chance could make a jump, so less evidence is enough.
    trials = stop - start + 2
    in_window_sigma = math.sqrt(2 * math.log(_WINDOWS_PER_FALSE_ION * trials)) - 0.6
    for plate in range(counts.shape[1]):
        counter, live = particles[:, plate], exposure[:, plate]
        baseline = max(_rate(counter, live), _LEAST_PARTICLE_MEAN)
        hit = False
        for row in range(max(0, start - afterglow_bins), len(counts) - 2):
            if particles[row, plate] < baseline + 2 * math.sqrt(baseline):
                continue  # a cut at 2 sigma spares most bins the logarithms
            after = _rate(counter[row + 2 : row + 10], live[row + 2 : row + 10])
            excess = max(counts[row, plate] - expected[row, plate], 0.0)
            if bin_s > _WIDEST_SPIKE_BIN_S and _others_rose(counts, expected, row, plate):
                # A whole burst may lie in either bin of the pair below, and may pile up there.
                excess = max(excess, counts[row + 1, plate] - expected[row + 1, plate])
                if excess > PILE_UP_EXCESS * expected[row, plate]:
                    continue
            mean = max(baseline, after) + _PHOTONS_OVER_LEVEL * excess
            # The overload can straddle a bin edge, so two bins are also tried together.
            single = particles[row, plate]
            pair = single + particles[row + 1, plate]
            jump = max(poisson_sigma(single, mean, 0.0), poisson_sigma(pair, 2 * mean, 0.0))
            if jump > (in_window_sigma if start - 2 <= row < stop else _ION_SIGMA):
                usable[max(row - 1, 0) : row + afterglow_bins, plate] = False
                hit = True
        plates_hit += hit
    return plates_hit


@kernel
def mask_spikes(
    counts: Floats, expected: Floats, start: int, axes: Ints, bin_s: float, usable: Flags
) -> int:
    """Clear `usable` in all plates around each spike; return the most plates that one was in.

    A spike is a significant bin whose neighbours have little excess. A shower can straddle a bin
    edge, so the adjacent bins are masked too, and the neighbours are the three beyond them on each
    side. The brighter side counts, so that the sharp rise of a burst is not a spike.
    """
    rows, plates = counts.shape
    most_plates = 0
    for row in range(start, rows):
        multiplicity = 0
        spike_excess = neighbour_excess = sigma_squared = 0.0
        for plate in range(plates):
            excess = counts[row, plate] - expected[row, plate]
            if excess <= 0 or excess * excess < _SPIKE_PLATE_SIGMA_SQUARED * expected[row, plate]:
                continue
            multiplicity += 1
            spike_excess += excess
            sigma_squared += poisson_sigma(counts[row, plate], expected[row, plate], 0.0) ** 2
            before = _excess(counts, expected, row - 4, row - 1, plate)
            after = _excess(counts, expected, row + 2, row + 5, plate)
            late_bins = max(1, min(3, rows - row - 2))
            neighbour_excess += max(before / 3, after / late_bins)
        isolated = neighbour_excess < _SPIKE_NEIGHBOUR_FRACTION * spike_excess
        if sigma_squared <= _SPIKE_SIGMA**2 or not isolated:
            continue
        if bin_s <= _WIDEST_SPIKE_BIN_S or (
            multiplicity == plates and _is_wide_shower(counts, expected, row, axes, bin_s)
        ):
            usable[max(row - 1, 0) : row + 2] = False
            most_plates = max(most_plates, multiplicity)
    return most_plates


@kernel
def _is_wide_shower(counts: Floats, expected: Floats, row: int, axes: Ints, bin_s: float) -> bool:
    """Whether a spike on all plates cannot be a burst, though its bin is wide enough for one."""
    if len(axes) < 3:
        return False
    if max(axes) + 1 < len(axes):  # some plates are opposite
        far_fraction = far_side(counts[row], expected[row], np.zeros(len(axes)), axes)[1]
        return far_fraction > FAR_SIDE_FRACTION
    excess = _excess(counts, expected, row, row + 1, _ALL)
    adjacent = _excess(counts, expected, row - 1, row + 2, _ALL) - excess
    return bool(bin_s <= _WIDEST_SHOWER_BIN_S and adjacent < 2 * _SPIKE_NEIGHBOUR_FRACTION * excess)


@kernel
def unmasked_sums(
    counts: Floats, expected: Floats, start: int, stop: int, usable: Flags
) -> tuple[Floats, Floats]:
    total = np.zeros(counts.shape[1])
    mean = np.zeros(counts.shape[1])
    for row in range(start, stop):
        for plate in range(counts.shape[1]):
            total[plate] += counts[row, plate] * usable[row, plate]
            mean[plate] += expected[row, plate] * usable[row, plate]
    return total, mean


@kernel
def unmasked_significance(
    counts: Floats, expected: Floats, uncertainty: Floats, start: int, axes: Ints, usable: Flags
) -> float:
    """The best significance of the unmasked bins. `uncertainty` is [plate].

    The windows end at the last row, and grow from 4 bins by factors of 1.5 back to `start`.
    """
    total = np.zeros(len(axes))
    mean = np.zeros(len(axes))
    best, next_length = 0.0, 4
    for row in range(len(counts) - 1, start - 1, -1):
        for plate in range(len(axes)):
            if usable[row, plate]:
                total[plate] += counts[row, plate]
                mean[plate] += expected[row, plate]
        if len(counts) - row == next_length or row == start:
            best = max(best, coherent_significance(total, mean, uncertainty, axes))
            next_length += next_length // 2
    return best


@kernel
def particles_rose(
    particles: Floats, exposure: Floats, start: int, stop: int, usable: Flags, excess: float
) -> bool:
    """Whether the particle counters, summed over plates, rose enough to explain `excess` counts.

    Their background is the look-back's rate, whose relative variance is one over its counts. A
    plate whose look-back is all gap has no such rate, and is left out.
    """
    found = mean = before = 0.0
    for plate in range(particles.shape[1]):
        if _total(exposure, 0, start, plate) > 0:
            watched = 0.0
            for row in range(stop):
                counted = particles[row, plate] * (exposure[row, plate] > 0)
                if row < start:
                    before += counted
                elif usable[row, plate]:
                    found, watched = found + counted, watched + exposure[row, plate]
            mean += _rate(particles[:start, plate], exposure[:start, plate]) * watched
    sigma = poisson_sigma(found, mean, 1 / max(before, 1.0))
    return bool(sigma > _PARTICLE_SIGMA and found - mean > _PARTICLE_FRACTION * excess)


@kernel
def far_side(counts: Floats, mean: Floats, uncertainty: Floats, axes: Ints) -> tuple[float, float]:
    """The significance of the far plates' summed excess, and its ratio to the near plates'.

    Of two opposite plates, the near one is that with the larger excess. Arrays are [plate].
    """
    far_counts = far_mean = far_variance = near_excess = 0.0
    for one in range(len(axes)):
        for other in range(one):
            if axes[one] != axes[other]:
                continue
            one_is_near = counts[one] - mean[one] > counts[other] - mean[other]
            near, far = (one, other) if one_is_near else (other, one)
            near_excess += counts[near] - mean[near]
            far_counts += counts[far]
            far_mean += mean[far]
            far_variance += uncertainty[far] * mean[far] ** 2
    if far_mean <= 0 or near_excess <= 0:
        return 0.0, 0.0
    sigma = poisson_sigma(far_counts, far_mean, far_variance / far_mean**2)
    return sigma, (far_counts - far_mean) / near_excess
