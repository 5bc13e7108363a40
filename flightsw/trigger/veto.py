"""The particle veto: is there still a burst once everything that particles explain is taken out?"""

import enum
import math
from dataclasses import dataclass

import numpy as np

from flightsw.numeric import Flags, Floats, Ints, kernel
from flightsw.trigger.interface import Setup

AFTERGLOW_S = 1.0  # how long a plate is distrusted after a heavy ion
_ION_SIGMA = 5.0
_PHOTONS_OVER_LEVEL = (
    0.03  # a burst puts less than this share of its counts into the particle counter
)
_SPIKE_SIGMA = 4.5
_SPIKE_NEIGHBOURS = 0.2
_WIDEST_SPIKE_BIN_S = 0.008  # a real burst can fit into a wider bin
_REMAINDER_SIGMA = 5.8
_DARK_SIGMA = 3.2
_DARK_SHARE = 0.3  # scattering in the spacecraft puts less than this on the far side
_PARTICLE_SHARE = 0.2


class Veto(enum.IntEnum):
    """Why a trigger was rejected."""

    NONE = 0
    SHOWER = 1  # a spike on several plates at once
    SPIKE = 2  # too short for a burst, on one plate
    AFTERGLOW = 3  # it follows a heavy ion in the same plate
    PARTICLES = 4  # the particle counters rose with it
    PATTERN = 5  # opposite plates rose together, which no sky direction can do


@dataclass(frozen=True)
class Verdict:
    veto: Veto
    significance: float
    plates: int  # a bit for each plate with an excess
    doubts: (
        int  # a bit for each veto that has too little evidence to be cast, but enough to be upheld
    )


def judge(setup: Setup, data: Floats, start: int, stop: int) -> Verdict:
    """Examine the window `start:stop` of `data`, which holds counts, expected, uncertainty and particles."""
    veto, significance, plates, doubts = _judge(
        data[0],
        data[1],
        data[2],
        data[3],
        start,
        stop,
        setup.axes.astype(np.int64),
        setup.bins(AFTERGLOW_S),
        setup.bin_s <= _WIDEST_SPIKE_BIN_S,
    )
    return Verdict(Veto(veto), significance, plates, doubts)


@kernel
def _sigma(counts: float, mean: float, uncertainty: float) -> float:
    if mean <= 0:
        return 0.0
    deviance = 2 * (mean - counts + (counts * math.log(counts / mean) if counts > 0 else 0.0))
    return math.copysign(math.sqrt(max(deviance, 0.0) / (1 + mean * uncertainty)), counts - mean)


@kernel
def _combined(counts: Floats, mean: Floats, uncertainty: Floats, axes: Ints) -> float:
    """Significance for the sky direction that fits best."""
    best = np.zeros(len(axes))
    for plate in range(len(axes)):
        best[axes[plate]] = max(
            best[axes[plate]], _sigma(counts[plate], mean[plate], uncertainty[plate])
        )
    return math.sqrt((best * best).sum())


@kernel
def _mask_afterglows(
    counts: Floats,
    expected: Floats,
    particles: Floats,
    start: int,
    stop: int,
    afterglow_bins: int,
    usable: Flags,
) -> int:
    """A heavy ion holds its plate over the upper level for a while: the particle counter jumps, then falls back."""
    plates_hit = 0
    # Within a short window there are few bins in which chance could do it, so less evidence is enough.
    suspect_sigma = math.sqrt(2 * math.log(600 * (stop - start + 2))) - 0.6
    for plate in range(counts.shape[1]):
        usual = max(particles[:, plate].mean(), 0.5)
        hit = False
        for row in range(max(0, start - afterglow_bins), len(counts) - 2):
            if particles[row, plate] < usual + 2 * math.sqrt(usual):
                continue
            after = particles[row + 2 : row + 10, plate].mean()
            mean = max(usual, after) + _PHOTONS_OVER_LEVEL * max(
                counts[row, plate] - expected[row, plate], 0.0
            )
            pair = particles[row, plate] + particles[row + 1, plate]
            jump = max(_sigma(particles[row, plate], mean, 0.0), _sigma(pair, 2 * mean, 0.0))
            if jump > (suspect_sigma if start - 2 <= row < stop else _ION_SIGMA):
                usable[max(row - 1, 0) : row + afterglow_bins, plate] = False
                hit = True
        plates_hit += hit
    return plates_hit


@kernel
def _mask_spikes(
    counts: Floats, expected: Floats, start: int, fine_bins: bool, usable: Flags
) -> int:
    """Mask bins that tower over their neighbours; return the most plates that one of them lit."""
    rows, plates = counts.shape
    most_lit = 0
    for row in range(start, rows):
        lit, height, around, tallest = 0, 0.0, 0.0, 0.0
        for plate in range(plates):
            excess = counts[row, plate] - expected[row, plate]
            if excess <= 0 or excess * excess < 6 * expected[row, plate]:
                continue
            lit += 1
            height += excess
            tallest += _sigma(counts[row, plate], expected[row, plate], 0.0) ** 2
            # A shower can straddle a bin edge, so the next bin on each side is not a neighbour.
            before = (counts[max(row - 4, 0) : max(row - 1, 0), plate]).sum()
            before -= (expected[max(row - 4, 0) : max(row - 1, 0), plate]).sum()
            after = (
                counts[row + 2 : row + 5, plate].sum() - expected[row + 2 : row + 5, plate].sum()
            )
            around += max(before / 3, after / max(1, min(3, rows - row - 2)))
        spike = tallest > _SPIKE_SIGMA**2 and around < _SPIKE_NEIGHBOURS * height
        if spike and (fine_bins or lit == plates >= 3):
            usable[max(row - 1, 0) : row + 2] = False
            most_lit = max(most_lit, lit)
    return most_lit


@kernel
def _remainder(
    counts: Floats, expected: Floats, uncertainty: Floats, start: int, axes: Ints, usable: Flags
) -> float:
    """The best significance of the unmasked bins, over windows that end now."""
    total, mean = np.zeros(len(axes)), np.zeros(len(axes))
    best, next_length = 0.0, 4
    for row in range(len(counts) - 1, start - 1, -1):
        for plate in range(len(axes)):
            if usable[row, plate]:
                total[plate] += counts[row, plate]
                mean[plate] += expected[row, plate]
        if len(counts) - row == next_length or row == start:
            best = max(best, _combined(total, mean, uncertainty, axes))
            next_length += next_length // 2
    return best


@kernel
def _far_side(counts: Floats, mean: Floats, uncertainty: Floats, axes: Ints) -> tuple[float, float]:
    """Significance of the excess on the plates that face away, and its share of that on the near side."""
    dark = dark_mean = dark_uncertainty = lit = 0.0
    for one in range(len(axes)):
        for other in range(one):
            if axes[one] == axes[other]:
                near, far = (
                    (one, other)
                    if counts[one] - mean[one] > counts[other] - mean[other]
                    else (other, one)
                )
                lit += counts[near] - mean[near]
                dark += counts[far]
                dark_mean += mean[far]
                dark_uncertainty += uncertainty[far] * mean[far] ** 2
    if dark_mean <= 0 or lit <= 0:
        return 0.0, 0.0
    return _sigma(dark, dark_mean, dark_uncertainty / dark_mean**2), (dark - dark_mean) / lit


@kernel
def _judge(
    counts: Floats,
    expected: Floats,
    uncertainties: Floats,
    particles: Floats,
    start: int,
    stop: int,
    axes: Ints,
    afterglow_bins: int,
    fine_bins: bool,
) -> tuple[int, float, int, int]:
    uncertainty = uncertainties[stop - 1]
    total, mean = counts[start:stop].sum(axis=0), expected[start:stop].sum(axis=0)
    significance = _combined(total, mean, uncertainty, axes)
    lit = 0
    for plate in range(min(len(axes), 16)):
        lit |= int(_sigma(total[plate], mean[plate], uncertainty[plate]) > 3) << plate

    usable = np.ones(counts.shape, np.bool_)
    ion_plates = _mask_afterglows(counts, expected, particles, start, stop, afterglow_bins, usable)
    spike_plates = _mask_spikes(counts, expected, start, fine_bins, usable)
    if ion_plates or spike_plates:
        total = (counts[start:stop] * usable[start:stop]).sum(axis=0)
        mean = (expected[start:stop] * usable[start:stop]).sum(axis=0)
        if _remainder(counts, expected, uncertainty, start, axes, usable) < _REMAINDER_SIGMA:
            artefact = Veto.AFTERGLOW if ion_plates else Veto.SPIKE
            return (
                (Veto.SHOWER if max(ion_plates, spike_plates) > 1 else artefact).value,
                significance,
                lit,
                0,
            )

    excess, doubts = (total - mean).sum(), 0
    if start > 0 and excess < 3 * mean.sum():  # pile-up fills the particle counter too
        usual = (particles[:start].sum(axis=0) * usable[start:stop].sum(axis=0)).sum() / start
        found = (particles[start:stop] * usable[start:stop]).sum()
        if (
            _sigma(found, usual, 1 / max(particles[:start].sum(), 1.0)) > 5
            and found - usual > _PARTICLE_SHARE * excess
        ):
            return Veto.PARTICLES.value, significance, lit, 0
        # A lasting rise soon fills the bins that it is compared with, so that veto stands while the excess is modest.
        doubts = int(excess < mean.sum() / 2) << Veto.PARTICLES.value
    total, mean = (
        (counts[start:] * usable[start:]).sum(axis=0),
        (expected[start:] * usable[start:]).sum(axis=0),
    )
    dark_sigma, dark_share = _far_side(total, mean, uncertainty, axes)
    if dark_sigma > _DARK_SIGMA and dark_share > _DARK_SHARE:
        return Veto.PATTERN.value, significance, lit, 0
    return (
        Veto.NONE.value,
        significance,
        lit,
        doubts | int(dark_share > _DARK_SHARE / 2) << Veto.PATTERN.value,
    )
