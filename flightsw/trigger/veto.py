"""The particle veto: is there still a burst once everything that particles explain is taken out?

Theory of operation
-------------------
The veto sees the trigger's window, a second of bins before it, and a few bins after it:

    row 0            start                stop            len(counts)
      |-- look-back --|-- trigger window --|-- confirmation --|

It makes four tests, in this order. `hits` has the signs that need no response, and `lookalikes`
those that do.

1. Heavy-ion afterglows and one-bin spikes are masked. If any were found, the remaining bins must
   be significant by themselves. Masking, rather than rejecting outright, keeps a real burst that a
   particle happens to coincide with. (SHOWER, SPIKE, AFTERGLOW)
2. The particle counters, which count pulses over the upper level, must not have risen in
   proportion to the excess. (PARTICLES)
3. The plates must not have risen together in a way that no point source can cause. (PATTERN)
4. A lasting excess must not be softer than a burst, as a solar flare is. (SOFT)

Tests 2 to 4 also have a looser level, called marginal. It does not veto a new trigger, but the
engine uses it as hysteresis, to uphold an earlier veto of the same excess.

Wide bins hide what some tests rest on, and a test is made only where it can still tell:

    SPIKE, SHOWER   These go by duration, up to 8 ms. Up to 16 ms, a single bin on all of three or
                    more plates is still a shower. Beyond that, only opposite plates can show one.
    AFTERGLOW       Over 8 ms, a burst can also make the particle counter jump and fall back, so
                    its photons get more allowance if other plates rose too. Over 0.1 s, that test
                    is not made, and only spectrum and pattern can show one.
    PARTICLES       This goes by a ratio of counts, which holds at any width. But a wide bin dilutes
                    a burst that piles up, so the test is skipped from a lower excess on.
    PATTERN         This goes by geometry, which holds at any width.
    SOFT            The excess must last several bins, since one could hold a magnetar's burst.
"""

import enum
import math
from dataclasses import dataclass

import numpy as np

from flightsw.numeric import Flags, Floats
from flightsw.trigger import hits
from flightsw.trigger.interface import Setup
from flightsw.trigger.lookalikes import (
    Window,
    electrons_fit_better,
    flare_fits_better,
    mask_afterglow,
)
from flightsw.trigger.patterns import Patterns

# What the unmasked bins must reach. It equals the default threshold of `coherent`, but carries no
# trials penalty and does not follow the threshold in use.
_REMAINDER_SIGMA = 5.8

_MOST_GLOWS = 2  # in one window
_LASTING_S, _LASTING_BINS = 0.3, 3

# A plate above this is named in the trigger packet, whose mask has 16 bits.
_REPORTED_SIGMA = 3
_MASK_BITS = 16


class Veto(enum.IntEnum):
    """Why a trigger was rejected."""

    NONE = 0
    SHOWER = 1  # a spike on several plates at once
    SPIKE = 2  # too short for a burst, on one plate
    AFTERGLOW = 3  # it is the glow of a heavy ion in one plate
    PARTICLES = 4  # the particle counters rose with it
    PATTERN = 5  # the plates rose together, as no sky direction can make them
    UNCONFIRMED = 6  # the other satellites did not see it
    SOFT = 7  # it lasts, and is softer than a burst


@dataclass(frozen=True)
class Verdict:
    veto: Veto
    significance: float  # of the trigger window before any masking, in sigma
    plates: int  # a bit for each plate with an excess
    spectrum: int  # of the pattern that fits best
    marginal: int  # a bit for each `Veto` with enough evidence to be upheld, but not to be cast

    def upholds(self, earlier: Veto) -> bool:
        """Whether an earlier veto of the same excess should stand."""
        return bool(self.marginal >> earlier & 1)


def judge(setup: Setup, data: Floats, channels: Floats, start: int, stop: int) -> Verdict:
    """Examine the trigger window, which is rows `start:stop`.

    `data` is [5, time, plate]: counts, expected counts, their relative variance, particle counts
    and the livetime fraction. `channels` has the first three as [3, time, plate, channel].
    """
    case = _Case(setup, data, channels, start, stop)
    veto = case.hit()
    marginal = 0
    if veto is Veto.NONE:
        veto, marginal = case.rise()
    return Verdict(veto, case.significance, case.plates, case.spectrum, marginal)


class _Case:
    def __init__(self, setup: Setup, data: Floats, channels: Floats, start: int, stop: int) -> None:
        self._setup = setup
        self._channels = channels
        self._start = start
        self._stop = stop
        self._counts, self._expected, uncertainties, self._particles, livetime = data
        self._exposure = hits.particle_exposure(
            data[0], data[1], self._particles, livetime, start, stop
        )
        self._axes = setup.axes.astype(np.int64)
        self._usable: Flags = np.ones(livetime.shape, bool)
        # The background's error is common to a window's bins, so its last value stands for all.
        self._uncertainty = uncertainties[stop - 1]
        sums = (*self._sums(stop), self._uncertainty)
        self.significance = hits.coherent_significance(*sums, self._axes)
        sigmas = list(map(hits.poisson_sigma, *sums))[:_MASK_BITS]
        self.plates = sum(int(each > _REPORTED_SIGMA) << bit for bit, each in enumerate(sigmas))
        # In one band, opaque plates have no pattern that the sums would not show.
        telling = setup.channels > 1 or not setup.opaque
        self._patterns: Patterns | None = setup.patterns if telling else None
        self.spectrum, self._statistic = 0, 0.0  # of the best pattern, before any masking
        if self._patterns:
            best, self._statistic = self._window(stop).best(self._patterns.columns)
            self.spectrum = int(self._patterns.spectrum[best])
            self.significance = max(self.significance, math.sqrt(self._statistic))

    def hit(self) -> Veto:
        """Test 1."""
        setup = self._setup
        sums = (self._counts, self._expected)
        usable = self._usable
        start = self._start
        stop = self._stop
        bins = setup.bins(hits.AFTERGLOW_S)
        ions = hits.mask_ions(
            *sums, self._particles, self._exposure, start, stop, bins, setup.bin_s, usable
        )
        spikes = hits.mask_spikes(*sums, start, self._axes, setup.bin_s, usable)
        if self._patterns and setup.channels > 1:
            weighted = self._weighted(self._patterns)
            spikes = max(
                spikes, hits.mask_spikes(*weighted, start, self._axes, setup.bin_s, usable)
            )
        for _ in range(_MOST_GLOWS if self._patterns else 0):
            assert self._patterns is not None
            burst = self._statistic
            if ions or spikes:
                burst = self._window(stop).best(self._patterns.columns)[1]
            if not mask_afterglow(self._patterns, self._channels, stop, burst, setup.bin_s, usable):
                break
            ions = max(ions, 1)
            if self._remainder() < _REMAINDER_SIGMA:
                break
        if not (ions or spikes) or self._remainder() >= _REMAINDER_SIGMA:
            return Veto.NONE
        return Veto.SHOWER if max(ions, spikes) > 1 else Veto.AFTERGLOW if ions else Veto.SPIKE

    def rise(self) -> tuple[Veto, int]:
        """Tests 2 to 4, and the bits of `Verdict.marginal`."""
        start = self._start
        stop = self._stop
        marginal = 0
        total, mean = (each.sum() for each in self._sums(stop))
        dilution = min(hits.WIDEST_RESOLVING_BIN_S / self._setup.bin_s, 1.0)
        if start > 0 and total - mean < hits.PILE_UP_EXCESS * dilution * mean:
            if hits.particles_rose(
                self._particles, self._exposure, start, stop, self._usable, total - mean
            ):
                return Veto.PARTICLES, 0
            # A lasting rise soon fills the look-back and so passes the test. An earlier veto
            # therefore stands while the excess is under half the background.
            marginal |= int(total - mean < mean / 2) << Veto.PARTICLES
        # The confirmation bins are included, as a ramp goes on growing.
        rows = len(self._usable)
        sigma, fraction = hits.far_side(*self._sums(rows), self._uncertainty, self._axes)
        clearly = sigma > hits.FAR_SIDE_SIGMA and fraction > hits.FAR_SIDE_FRACTION
        at_all = fraction > hits.FAR_SIDE_FRACTION / 2
        if self._patterns and not self._setup.oriented:
            clearly, at_all = electrons_fit_better(self._patterns, self._window(rows))
        if clearly:
            return Veto.PATTERN, 0
        marginal |= int(at_all) << Veto.PATTERN
        lasting = stop - start >= max(self._setup.bins(_LASTING_S), _LASTING_BINS)
        if self._patterns and lasting:
            better, close = flare_fits_better(self._patterns, self._window(rows))
            if better:
                return Veto.SOFT, 0
            marginal |= int(close) << Veto.SOFT
        return Veto.NONE, marginal

    def _weighted(self, patterns: Patterns) -> tuple[Floats, Floats]:
        """Counts and background [time, plate] for the best spectrum, with Poisson's variance.

        A shower's pulses pile up into the high channels, where the plain sum would not show them.
        """
        mean = self._channels[1, self._stop - 1]
        spectrum = patterns.face_on[min(self.spectrum, len(patterns.face_on) - 1)]
        weight = spectrum * (mean > 0) / (mean + 1e-30)
        weight *= ((weight * mean).sum(axis=1) / ((weight**2 * mean).sum(axis=1) + 1e-300))[:, None]
        by_plate = (weight[:, :, None] * np.eye(len(weight))[:, None]).reshape(weight.size, -1)
        counts, expected = self._channels[:2].reshape(2, -1, weight.size) @ by_plate
        return counts, expected

    def _remainder(self) -> float:
        """The significance of what is not masked."""
        sigma = hits.unmasked_significance(
            self._counts, self._expected, self._uncertainty, self._start, self._axes, self._usable
        )
        if self._patterns is None:
            return sigma
        statistic = self._window(len(self._usable)).best(self._patterns.columns)[1]
        return max(sigma, math.sqrt(statistic))

    def _sums(self, stop: int) -> tuple[Floats, Floats]:
        """The unmasked counts and their background from the window's start on, each [plate]."""
        return hits.unmasked_sums(self._counts, self._expected, self._start, stop, self._usable)

    def _window(self, stop: int) -> Window:
        """The same by channel."""
        rows = slice(self._start, stop)
        uncertainty = self._channels[2, self._stop - 1]
        return Window.weighted(self._channels, self._start, self._usable[rows] * 1.0, uncertainty)
