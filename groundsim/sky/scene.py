"""What falls on one satellite's plates: the sources, and their sum over a stretch of bins."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from flightsw.clock import TICKS_PER_S
from flightsw.numeric import Floats
from groundsim.core.vectors import LIGHT_KM_S
from groundsim.sky.emission import Emission
from groundsim.sky.profiles import Profile
from groundsim.spacecraft.detector.illumination import Illumination
from groundsim.spacecraft.detector.scintillator import BURST
from groundsim.spacecraft.model import Spacecraft

COSMIC_RAYS_PER_CM2_S = 1.5  # assumed: 3 particles/cm2/s, of which a flat plate meets half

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
    simple_spectrum: int = BURST  # the one that is most like its own

    @property
    def profile(self) -> Profile:
        return self.emission.profile


@dataclass(frozen=True)
class PlateErrors:
    """How one spacecraft's plates differ from their stated response."""

    gains: Floats  # [plate], the true area over the nominal one
    scale_errors: Floats  # [plate], the relative error of the energy scale

    def lit_by(
        self, transient: Transient, satellite: Spacecraft, gst_s: Floats
    ) -> list[tuple[Profile, Floats]]:
        """Each of its profiles, with the areas [time, plate, band] for the flux in 25-150 keV."""
        detector = satellite.detector
        direction, visible = satellite.line_of_sight(gst_s, transient.direction)
        areas = detector.pulse_areas_cm2(direction, self.scale_errors, transient.simple_spectrum)
        areas *= np.outer(visible, self.gains)[:, :, None, None]
        parts = transient.emission.photons(detector.energy_kev)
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
    satellite: Spacecraft
    plates: PlateErrors
    epoch_s: float

    def __post_init__(self) -> None:
        self._spans_s = [self._span_s(each) for each in self.transients]

    def _span_s(self, transient: Transient) -> tuple[float, float]:
        """When it may light the plates. Twice the light time allows for the satellite's motion."""
        times_s = transient.onset_s + transient.profile.time_s[[0, -1]]
        position_km = self.satellite.orbit.state(self.epoch_s + times_s)[0]
        light_s = 2 * np.linalg.norm(position_km, axis=1).max() / LIGHT_KM_S
        return float(times_s[0] - light_s), float(times_s[1] + light_s)

    def illuminate(self, light: Illumination) -> None:
        for each, (first_s, last_s) in zip(self.transients, self._spans_s, strict=True):
            if first_s > light.stop_s or last_s < light.start_s:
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
                first_lit, last_lit = np.flatnonzero(flux)[[0, -1]]
                lit = slice(first_lit, last_lit + 1)  # A short burst fills few of the bins.
                rates = np.tensordot(weights[lit] * flux[lit, None], areas, 1)
                light.add_bands(rates.transpose(2, 0, 1), first_lit)


@dataclass
class Scene:
    """All that one satellite sees."""

    epoch_tick: int
    bin_ticks: int
    clock_error_s: float  # the on-board clock less the true time
    diffuse: Floats  # [plate], the paper's background in 1/s, as a measure of each plate
    steady: Floats  # [plate, band], in 1/s
    particles: Floats  # [plate], in 1/s
    sources: list[Source]

    def illumination(
        self, first_bin: int, bins: int, sources: Sequence[Source] | None = None
    ) -> Illumination:
        start_s = (first_bin * self.bin_ticks - self.epoch_tick) / TICKS_PER_S - self.clock_error_s
        bin_s = self.bin_ticks / TICKS_PER_S
        light = Illumination(start_s, bin_s, bins, self.steady, self.particles.copy())
        for source in self.sources if sources is None else sources:
            source.illuminate(light)
        return light
