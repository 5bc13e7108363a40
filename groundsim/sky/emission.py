"""A transient's light against time and photon energy.

Its photons are split into a few bands of energy, each with its own time profile. All profiles have
the same fluence, so the spectrum of the whole burst is the stated one, however it evolves.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from flightsw.numeric import Floats
from groundsim.core.spectra import FLUX_BAND_KEV, TYPICAL_BURST, Spectrum, photons_between
from groundsim.sky.profiles import Profile, peak_flux_of

_BANDS_KEV = np.array([10.0, 25, 50, 90, 150, 300, 600, 1500, 1e5])
BAND_MIDDLES_KEV = np.sqrt(_BANDS_KEV[:-1] * np.minimum(_BANDS_KEV[1:], 3000))
_PIVOT_KEV = 100.0  # the energy at which an evolving pulse has its stated width


@dataclass(frozen=True)
class Emission:
    profile: Profile  # of the photons in 25-150 keV
    spectrum: Spectrum = TYPICAL_BURST
    by_band: tuple[Profile, ...] = ()  # on the scale of `profile`; none if they are all equal

    @classmethod
    def evolving(cls, shapes: Sequence[Profile], spectrum: Spectrum) -> "Emission":
        """From a shape on any scale for each of `BAND_MIDDLES_KEV`."""
        shares = photons_between(spectrum, np.clip(_BANDS_KEV, *FLUX_BAND_KEV))
        time_s = np.unique(np.concatenate([each.time_s for each in shapes]))
        parts = [each.fluence_s / each.fluence_s[-1] for each in shapes]
        fluence = shares @ [
            np.interp(time_s, each.time_s, part) for each, part in zip(shapes, parts, strict=True)
        ]
        peak = peak_flux_of(time_s, fluence)
        bands = (
            Profile(each.time_s, part / peak) for each, part in zip(shapes, parts, strict=True)
        )
        return cls(Profile(time_s, fluence / peak), spectrum, tuple(bands))

    @classmethod
    def narrowing(
        cls, shape: Callable[[float], Profile], spectrum: Spectrum, index: float
    ) -> "Emission":
        """Pulses whose widths go as E^-index. `shape` takes the factor on the widths."""
        if not index:
            return cls(shape(1.0), spectrum)
        factors = (BAND_MIDDLES_KEV / _PIVOT_KEV) ** -index
        return cls.evolving([shape(float(each)) for each in factors], spectrum)

    def photons(self, energy_kev: Floats | None) -> list[tuple[Profile, Floats]]:
        """Each profile, with its photons between those edges for one in 25-150 keV.

        Without edges, all photons are one entry with the main profile.
        """
        if energy_kev is None:
            return [(self.profile, np.ones(1))]
        if (key := energy_kev.tobytes()) not in self._known:
            self._known[key] = self._photons(energy_kev)
        return self._known[key]

    @functools.cached_property
    def _known(self) -> dict[bytes, list[tuple[Profile, Floats]]]:
        """Every satellite asks for the same photons in every major frame."""
        return {}

    def _photons(self, energy_kev: Floats) -> list[tuple[Profile, Floats]]:
        if not self.by_band:
            return [(self.profile, photons_between(self.spectrum, energy_kev))]
        lows = np.append(0, _BANDS_KEV[1:-1])
        highs = _BANDS_KEV[1:]
        return [
            (each, photons_between(self.spectrum, np.clip(energy_kev, low, high)))
            for each, low, high in zip(self.by_band, lows, highs, strict=True)
        ]
