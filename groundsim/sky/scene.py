"""What falls on one satellite's plates: the sources, and their sum over a stretch of bins."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from flightsw.clock import TICKS_PER_S
from flightsw.numeric import Floats
from groundsim.core.vectors import LIGHT_KM_S
from groundsim.detector.illumination import Illumination
from groundsim.detector.scintillator import BURST
from groundsim.orbits.constellation import Satellite
from groundsim.sky.profiles import Profile

DIFFUSE_PER_CM2_S = 4.0
COSMIC_RAYS_PER_CM2_S = 1.5  # assumed: 3 particles/cm2/s, of which a flat plate meets half


class Source(Protocol):
    cause: str

    def shine(self, light: Illumination) -> None:
        """Add this source's part."""
        ...


@dataclass(frozen=True)
class Transient:
    """A burst or a flare, as it passes the Earth's centre."""

    onset_s: float
    direction: Floats  # GCRS, so with aberration
    peak_flux: float
    profile: Profile
    spectrum: int = BURST


@dataclass
class Transients:
    """Transients as one satellite sees them: at its own light-travel time, through its own plates."""

    cause: str
    transients: Sequence[Transient]
    satellite: Satellite
    gains: Floats
    epoch_s: float

    def shine(self, light: Illumination) -> None:
        for each in self.transients:
            first, last = each.onset_s + each.profile.time_s[[0, -1]]
            if (
                first - 2 > light.stop_s or last + 2 < light.start_s
            ):  # the Moon is 1.4 light-seconds away
                continue
            edges, nodes = light.edges_s, np.linspace(light.start_s, light.stop_s, 7)
            lead_s = (
                self.satellite.orbit.state(self.epoch_s + nodes)[0] @ each.direction / LIGHT_KM_S
            )
            flux = each.peak_flux * each.profile.mean_flux(
                edges + np.interp(edges, nodes, lead_s) - each.onset_s
            )
            by_channel = self.satellite.effective_area_cm2(self.epoch_s + nodes, each.direction)
            areas = by_channel.sum(axis=2) * self.gains
            for plate in np.flatnonzero(areas.any(axis=0)):
                light.rates(each.spectrum)[:, plate] += flux * np.interp(
                    edges[1:], nodes, areas[:, plate]
                )


@dataclass
class Scene:
    """All that one satellite sees."""

    epoch_tick: int
    bin_ticks: int
    clock_error_s: float  # the on-board clock less the true time
    diffuse: Floats
    particles: Floats
    sources: list[Source]

    def illumination(
        self, first_bin: int, bins: int, sources: Sequence[Source] | None = None
    ) -> Illumination:
        start_s = (first_bin * self.bin_ticks - self.epoch_tick) / TICKS_PER_S - self.clock_error_s
        light = Illumination(
            start_s, self.bin_ticks / TICKS_PER_S, bins, self.diffuse, self.particles.copy()
        )
        for source in self.sources if sources is None else sources:
            source.shine(light)
        return light

    def cause(self, stop_bin: int, window_bins: int) -> str:
        """The source that added most to a trigger's window, over the level of ten seconds before."""
        earlier = round(10 * TICKS_PER_S / self.bin_ticks)
        noise = np.sqrt(self.diffuse * window_bins * self.bin_ticks / TICKS_PER_S)
        sigmas = {"statistical": 1.5}
        for source in self.sources:
            added = self._pulses(source, stop_bin - window_bins, window_bins)
            if source.cause == "belt":
                added = abs(
                    added - self._pulses(source, stop_bin - window_bins - earlier, window_bins)
                )
            sigmas[source.cause] = max(
                sigmas.get(source.cause, 0.0), float(np.linalg.norm(added / noise))
            )
        return max(sigmas, key=lambda cause: sigmas[cause])

    def _pulses(self, source: Source, first_bin: int, bins: int) -> Floats:
        light = self.illumination(first_bin, bins, [source])
        total = (
            np.zeros(len(self.diffuse))
            if light.extra is None
            else light.extra.sum(axis=(0, 1)) * light.bin_s
        )
        for strike in light.strikes:
            for plate, pulses in strike.items():
                total[plate] += len(pulses.time_s)
        return total
