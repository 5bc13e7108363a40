"""What a burst looks like in a satellite's plates and channels: the trigger's calibration."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import special

from flightsw.numeric import Flags, Floats, Ints

_SAMPLES = 2000


@dataclass(frozen=True, eq=False)
class Patterns:
    """The counts of bursts from a grid of directions, each with a few spectra. Scales are free."""

    burst: Floats  # [pattern, plate, channel]
    spectrum: Ints  # [pattern], the number of its spectrum, from the softest on
    face_on: Floats  # [spectrum, plate, channel], each plate lit along its own normal
    background: Floats  # [plate, channel], as it usually is

    @functools.cached_property
    def columns(self) -> Floats:
        """`burst` as [pattern, plate and channel]."""
        return np.ascontiguousarray(self.burst.reshape(len(self.burst), -1), float)

    @property
    def softest(self) -> Flags:
        """Which patterns have the softest of several spectra."""
        return np.asarray((self.spectrum == self.spectrum.min()) & (np.ptp(self.spectrum) > 0))

    @functools.lru_cache(maxsize=64)  # noqa: B019, as there are only a few `Patterns`
    def in_channels(self, first: int, stop: int) -> "Patterns":
        burst, face_on, background = (
            each[..., first:stop] for each in (self.burst, self.face_on, self.background)
        )
        seen = burst.any(axis=(1, 2))
        return Patterns(burst[seen], self.spectrum[seen], face_on, background)

    @functools.lru_cache(maxsize=64)  # noqa: B019
    def of_spectrum(self, number: int) -> "Patterns":
        """Those of one spectrum, or all if there are none of it."""
        chosen = self.spectrum == number
        if not chosen.any():
            return self
        return Patterns(self.burst[chosen], self.spectrum[chosen], self.face_on, self.background)

    @functools.lru_cache(maxsize=256)  # noqa: B019
    def trials(self, sigma: float) -> float:
        """How many independent tests would pass `sigma` as often as the best pattern does.

        Noise is drawn on the condition that one pattern of the T passes. If S of them then pass,
        the answer is the mean of T / S (Owen, Maximov and Chertkov 2019, EJS 13, 231).
        """
        rng = np.random.default_rng(0)
        units = whitened(self.burst, self.background)
        chosen = units[rng.integers(len(units), size=_SAMPLES)]
        noise = rng.standard_normal(chosen.shape)
        along = -special.ndtri((1 - rng.random(_SAMPLES)) * special.ndtr(-sigma))
        noise += chosen * (along - (noise * chosen).sum(axis=1))[:, None]
        passing = np.maximum((noise @ units.T >= sigma).sum(axis=1), 1)
        return float(np.mean(len(units) / passing))


def whitened(counts: Floats, background: Floats) -> Floats:
    """Unit vectors [pattern, plate and channel]. The product of two is their tests' correlation."""
    scaled = (counts / np.sqrt(background + 1e-30)).reshape(len(counts), -1)
    return np.asarray(scaled / (np.linalg.norm(scaled, axis=1, keepdims=True) + 1e-300))
