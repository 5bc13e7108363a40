"""The veto's tests by spectrum, shape and pattern: does something else fit better than a burst?

Theory of operation
-------------------
Each explanation is a set of patterns over the plates and channels, and is fitted as in `spectral`.
A burst's patterns come from the response, so they have its counts edge on and from behind.

An afterglow is in one plate only. It starts at once and decays exponentially, so its start and its
decay time are searched too, and the burst is allowed the same shape. If its spectrum is soft, it
has the benefit of the doubt, since afterglows are a hundred times as common as faint bursts. If it
is as hard as a burst, only the dark other plates give it away, and that takes a bright one.

A rise of the electrons lights all plates alike. So does a burst that all of them see edge on, which
is why the electrons must fit clearly better.

A solar flare, or an X-ray source that comes into view, has a direction as a burst has. But it is
softer than the softest burst that is searched for.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from flightsw.numeric import Flags, Floats, kernel
from flightsw.trigger.patterns import Patterns
from flightsw.trigger.spectral import best_fit, variance_factor

_DECAYS_S = np.array([0.001, 0.004, 0.012, 0.035, 0.1])
# A soft spectrum is the background's, times one of these for each channel above the lowest.
_SOFT_RATIOS = np.array([0.0, 0.4, 0.7, 1.0])
_GLOW_DECAYS = 8  # An afterglow lasts this many of its decay times.
# By how much the burst's TS must exceed a soft afterglow's. A lower margin passes more afterglows,
# and a higher one rejects more soft bursts along a plate's normal.
_SOFT_MARGIN = 8.0
# By how much the TS of a hard afterglow, or of electrons, must exceed the burst's. The factor is
# for the coarse grid of the patterns, which a bright burst feels.
_CLEARLY, _GRID_FACTOR = 4.0, 1.1
# Pile-up distorts a bright afterglow's spectrum, so above this TS it gets that factor too. A burst
# that is so bright shows in the other plates, and survives the mask.
_BRIGHT = 600.0
# By how much a flare's TS may fall short of the burst's, for an earlier veto to stand.
_FLARE_HYSTERESIS = 6.0


class Window(NamedTuple):
    """The sums that `best_fit` takes, each [column]."""

    excess: Floats
    mean: Floats
    factor: Floats

    @classmethod
    def weighted(
        cls, channels: Floats, first: int, weights: Floats, uncertainty: Floats
    ) -> "Window":
        """Sums with the weights [time, plate], scaled so that their variance equals their mean.

        `channels` is [counts or expected, time, plate, channel]. The weights begin at row `first`.
        """
        counts, mean = _weighted_sums(channels, first, weights)
        return cls(
            (counts - mean).ravel(), mean.ravel(), variance_factor(mean, uncertainty).ravel()
        )

    def best(self, patterns: Floats) -> tuple[int, float]:
        """The best of `patterns`, [pattern, column], and its TS."""
        return best_fit(*self, patterns)


class _Glows(NamedTuple):
    """One kind of afterglow."""

    spectra: Floats  # [plate, channel, spectrum]
    patterns: Floats  # [plate, spectrum, column]
    margin: float  # what is added to its TS


class _Lookalikes(NamedTuple):
    """The arrays are patterns, [pattern, column]."""

    glows: list[_Glows]
    electrons: Floats
    flares: Floats


@functools.lru_cache(maxsize=16)
def _lookalikes(patterns: Patterns) -> _Lookalikes:
    plates, channels = patterns.background.shape
    soft = patterns.background * _SOFT_RATIOS[:, None, None] ** np.arange(channels)

    def in_one_plate(spectra: Floats, margin: float) -> _Glows:
        spread = np.einsum("pq,sqc->psqc", np.eye(plates), spectra)
        own = np.ascontiguousarray(spectra.transpose(1, 2, 0), float)
        return _Glows(own, np.ascontiguousarray(spread.reshape(plates, len(spectra), -1)), margin)

    everywhere = np.concatenate([soft, patterns.face_on]).reshape(-1, plates * channels)
    flares = _flares(patterns, soft).reshape(-1, plates * channels)
    glows = [in_one_plate(soft, _SOFT_MARGIN), in_one_plate(patterns.face_on, -_CLEARLY)]
    return _Lookalikes(glows if channels > 1 else glows[1:], everywhere, flares)


def _flares(patterns: Patterns, spectra: Floats) -> Floats:
    """The directions of the softest burst, with each of `spectra` that is softer still."""

    def mean_channel(counts: Floats) -> Floats:
        summed = counts.sum(axis=1)
        return np.asarray(summed @ np.arange(summed.shape[1]) / (summed.sum(axis=1) + 1e-300))

    softer = spectra[mean_channel(spectra) < mean_channel(patterns.face_on).min()]
    shares = softer / (softer.sum(axis=2, keepdims=True) + 1e-300)
    lit = patterns.of_spectrum(int(patterns.spectrum.min())).burst.sum(axis=2)
    return np.asarray(np.einsum("dp,spc->dspc", lit, shares))


def mask_afterglow(
    patterns: Patterns, channels: Floats, stop: int, burst: float, bin_s: float, usable: Flags
) -> bool:
    """Clear `usable` during an afterglow, if one explains the excess. `burst` is a burst's TS."""
    uncertainty = channels[2, stop - 1]
    for spectra, glows, margin in _lookalikes(patterns).glows:
        plate, row, decay = _find_glow(channels, usable, spectra, stop, _DECAYS_S / bin_s)
        weights = np.exp(-np.minimum(np.arange(len(usable) - row) / decay, 50))
        window = Window.weighted(channels, row, weights[:, None] * usable[row:], uncertainty)
        glow = window.best(glows[plate])[1]
        glow += margin + (_GRID_FACTOR - 1) * max(glow - _BRIGHT, 0)
        if glow > burst and glow > window.best(patterns.columns)[1]:
            usable[max(row - 1, 0) : row + 2 + math.ceil(_GLOW_DECAYS * decay), plate] = False
            return True
    return False


def electrons_fit_better(patterns: Patterns, window: Window) -> tuple[bool, bool]:
    """Whether they do so clearly, and whether they do so at all."""
    electrons = window.best(_lookalikes(patterns).electrons)[1]
    burst = _GRID_FACTOR * window.best(patterns.columns)[1]
    return electrons > burst + _CLEARLY, electrons > burst


def flare_fits_better(patterns: Patterns, window: Window) -> tuple[bool, bool]:
    """Whether it does so, and whether it comes close."""
    flares = _lookalikes(patterns).flares
    if not len(flares):
        return False, False
    gain = window.best(flares)[1] - window.best(patterns.columns)[1]
    return gain > 0, gain > -_FLARE_HYSTERESIS


@kernel
def _weighted_sums(channels: Floats, first: int, weights: Floats) -> Floats:
    """[counts or expected, plate, channel], as `Window.weighted` describes them."""
    at = np.uint64  # Unsigned indices spare numba's test for negative ones.
    sums = np.empty((2, channels.shape[2], channels.shape[3]))
    for plate in range(at(channels.shape[2])):
        total, squares = 0.0, 1e-300
        for row in range(at(len(weights))):
            total += weights[row, plate]
            squares += weights[row, plate] ** 2
        for channel in range(at(channels.shape[3])):
            counts = mean = 0.0
            for row in range(at(len(weights))):
                counts += channels[0, at(first) + row, plate, channel] * weights[row, plate]
                mean += channels[1, at(first) + row, plate, channel] * weights[row, plate]
            sums[0, plate, channel] = counts * (total / squares)
            sums[1, plate, channel] = mean * (total / squares)
    return sums


@kernel
def _find_glow(
    channels: Floats, usable: Flags, spectra: Floats, stop: int, decays: Floats
) -> tuple[int, int, float]:
    """The plate, the first row and the decay time in bins with the highest matched filter.

    `spectra` is [plate, channel, spectrum]. An exponential's filter runs backwards by recursion.
    """
    at = np.uint64
    rows = len(usable)
    best = 0.0
    found = (0, 0, decays[0])
    excess = np.empty((spectra.shape[1], rows))
    weight = np.empty((spectra.shape[1], rows))
    signal = np.empty(rows)
    variance = np.empty(rows)
    kept = np.empty(len(decays))
    matched = np.empty(len(decays))
    norm = np.empty(len(decays))
    for decay in range(len(decays)):
        kept[decay] = math.exp(-1 / decays[decay])
    for plate in range(spectra.shape[0]):
        for channel in range(at(spectra.shape[1])):
            for row in range(at(rows)):
                mean = channels[1, row, plate, channel]
                inverse = 1 / mean if mean > 0 and usable[row, plate] else 0.0
                excess[channel, row] = (channels[0, row, plate, channel] - mean) * inverse
                weight[channel, row] = inverse
        for spectrum in range(spectra.shape[2]):
            signal[:], variance[:] = 0.0, 1e-300
            for channel in range(at(spectra.shape[1])):
                share = spectra[plate, channel, spectrum]
                for row in range(at(rows)):
                    signal[row] += share * excess[channel, row]
                    variance[row] += share * share * weight[channel, row]
            for decay in range(len(decays)):
                matched[decay] = norm[decay] = 0.0
            for back in range(rows):
                start = rows - 1 - back
                for decay in range(len(_DECAYS_S)):  # The processor works on all at once.
                    matched[decay] = signal[at(start)] + kept[decay] * matched[decay]
                    norm[decay] = variance[at(start)] + kept[decay] * kept[decay] * norm[decay]
                    if matched[decay] * abs(matched[decay]) > best * norm[decay] and start < stop:
                        best = matched[decay] ** 2 / norm[decay]
                        found = plate, start, decays[decay]
    return found
