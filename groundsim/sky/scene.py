"""What falls on one satellite's plates: the sources, and their sum over a stretch of bins."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from flightsw.clock import TICKS_PER_S
from flightsw.numeric import Floats
from groundsim.core.vectors import LIGHT_KM_S
from groundsim.detector.illumination import Illumination
from groundsim.detector.responses import PulseResponse
from groundsim.detector.scintillator import BURST
from groundsim.orbits.constellation import Satellite
from groundsim.sky.emission import Emission
from groundsim.sky.profiles import Profile

DIFFUSE_PER_CM2_S = 4.0  # in 25-150 keV, from Greiner et al. (2022)
COSMIC_RAYS_PER_CM2_S = 1.5  # assumed: 3 particles/cm2/s, of which a flat plate meets half

_LONGEST_LEAD_S = 2  # bounds the light time to any satellite; the Moon is 1.4 light-seconds away
_GEOMETRY_NODES = 7  # in a stretch; the light time and the areas are interpolated between them


class Source(Protocol):
    cause: str

    def illuminate(self, light: Illumination) -> None:
        """Add this source's part."""
        ...


@dataclass(frozen=True)
class Transient:
    """A burst or a flare, as it passes the Earth's centre."""

    onset_s: float
    direction: Floats  # GCRS, so with aberration
    peak_flux: float  # ph/cm2/s in the energy window, over the brightest 256 ms
    emission: Emission
    simple_spectrum: int = BURST  # what stands for its spectrum in the paper's one band

    @property
    def profile(self) -> Profile:
        return self.emission.profile


@dataclass(frozen=True)
class TruePlates:
    """One satellite's plates as they really are."""

    gains: Floats  # [plate], the true area over the nominal one
    pulses: PulseResponse | None  # None for the paper's cosine law in one band
    scale_errors: Floats  # [plate], the relative error of the energy scale

    def lit_by(
        self, transient: Transient, satellite: Satellite, gst_s: Floats
    ) -> list[tuple[Profile, Floats]]:
        """Each of its profiles, with the areas [time, plate, band] for the flux in 25-150 keV."""
        if self.pulses is None:
            areas = satellite.effective_area_cm2(gst_s, transient.direction)
            return [(transient.profile, areas * self.gains[:, None])]
        direction, visible = satellite.line_of_sight(gst_s, transient.direction)
        areas = self.pulses.areas_cm2(direction, self.scale_errors)
        areas *= np.outer(visible, self.gains)[:, :, None, None]
        parts = transient.emission.photons(self.pulses.energy_kev)
        return [(profile, photons @ areas) for profile, photons in parts]


@dataclass
class Transients:
    """Transients as one satellite sees them.

    A satellite at r meets the wavefront from direction d earlier than the Earth's centre does, by
    r . d / c. So a plate's rate is

        gain * effective area(t) * peak flux * profile(t + r(t) . d / c - onset),

    summed over the profiles that the transient has at different energies.
    """

    cause: str
    transients: Sequence[Transient]
    satellite: Satellite
    plates: TruePlates
    epoch_s: float

    def illuminate(self, light: Illumination) -> None:
        for each in self.transients:
            first, last = each.onset_s + each.profile.time_s[[0, -1]]
            if first - _LONGEST_LEAD_S > light.stop_s or last + _LONGEST_LEAD_S < light.start_s:
                continue
            edges = light.edges_s
            nodes = np.linspace(light.start_s, light.stop_s, _GEOMETRY_NODES)
            position_km = self.satellite.orbit.state(self.epoch_s + nodes)[0]
            lead_s = position_km @ each.direction / LIGHT_KM_S
            since_onset_s = edges + np.interp(edges, nodes, lead_s) - each.onset_s
            # Each bin's weights [bin, node] interpolate the areas.
            weights = np.transpose([np.interp(edges[1:], nodes, row) for row in np.eye(len(nodes))])
            for profile, areas in self.plates.lit_by(each, self.satellite, self.epoch_s + nodes):
                flux = each.peak_flux * profile.mean_flux(since_onset_s)
                if not flux.any():
                    continue
                if self.plates.pulses:
                    first_lit, last_lit = np.flatnonzero(flux)[[0, -1]]
                    lit = slice(first_lit, last_lit + 1)  # A short burst fills few of the bins.
                    rates = np.tensordot(weights[lit] * flux[lit, None], areas, 1)
                    light.add_bands(rates.transpose(2, 0, 1), first_lit)
                elif areas.any():
                    light.rates(each.simple_spectrum)[:] += flux[:, None] * (
                        weights @ areas[..., 0]
                    )


@dataclass
class Scene:
    """All that one satellite sees."""

    epoch_tick: int
    bin_ticks: int
    clock_error_s: float  # the on-board clock less the true time
    diffuse: Floats  # [plate], in 1/s
    particles: Floats  # [plate], in 1/s
    sources: list[Source]
    diffuse_bands: Floats | None = None  # as in `Illumination`

    def illumination(
        self, first_bin: int, bins: int, sources: Sequence[Source] | None = None
    ) -> Illumination:
        start_s = (first_bin * self.bin_ticks - self.epoch_tick) / TICKS_PER_S - self.clock_error_s
        bin_s = self.bin_ticks / TICKS_PER_S
        light = Illumination(start_s, bin_s, bins, self.diffuse, self.particles.copy())
        light.diffuse_bands = self.diffuse_bands
        for source in self.sources if sources is None else sources:
            source.illuminate(light)
        return light
