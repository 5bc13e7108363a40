"""What really happens in a scenario: bursts, flares, particles and the detectors' errors."""

import functools
from dataclasses import replace
from pathlib import Path

import numpy as np

from flightsw.numeric import Floats
from groundsim.core.seeds import stream
from groundsim.core.vectors import aberrate, from_radec
from groundsim.detector.scintillator import SCINTILLATORS
from groundsim.emulator.faults import Faults
from groundsim.emulator.fleet import Fleet
from groundsim.emulator.timeline import Timeline
from groundsim.formats.curves import CurveOptions, read_curve
from groundsim.orbits import earth
from groundsim.orbits.constellation import Satellite
from groundsim.scenario.injections import Burst
from groundsim.scenario.model import Scenario
from groundsim.sky import particles, profiles, weather
from groundsim.sky.scene import (
    COSMIC_RAYS_PER_CM2_S,
    DIFFUSE_PER_CM2_S,
    Scene,
    Source,
    Transient,
    Transients,
)
from groundsim.sky.template import template_profile


class Truth:
    """Building one reads the bursts' templates. Only the scoring of a run may look inside."""

    def __init__(
        self, scenario: Scenario, timeline: Timeline, fleet: Fleet, faults: Faults
    ) -> None:
        self._seed, self._timeline, self._faults = scenario.seed, timeline, faults
        self._detector, self._environment = scenario.detector, scenario.environment
        self.scintillator = SCINTILLATORS[scenario.detector.scintillator or "ideal"]
        self.bursts = [self._burst(number, burst) for number, burst in enumerate(scenario.burst)]
        self._flares = weather.draw_flares(
            stream(self._seed, "flares"),
            timeline.epoch_s,
            timeline.span_s,
            scenario.environment.flares or 0,
        )
        self._injected = [
            (fleet.find(each.satellite, f"particle[{number}].satellite").name, each)
            for number, each in enumerate(scenario.particle)
        ]

    def scene(self, satellite: Satellite) -> Scene:
        """All that one satellite sees."""
        environment, timeline = self._environment, self._timeline
        area_cm2, gains = satellite.response.area_cm2, self.gains(satellite)
        bursts = [
            replace(
                each, onset_s=each.onset_s + self._faults.clock_offset_s(satellite, each.onset_s)
            )
            for each in self.bursts
        ]
        sources: list[Source] = [
            *self._faults.sources(satellite),
            Transients("burst", bursts, satellite, gains, timeline.epoch_s),
            Transients("flare", self._flares, satellite, gains, timeline.epoch_s),
            particles.Showers(self._strikes(satellite, "shower"), self.scintillator),
            particles.Afterglows(self._strikes(satellite, "afterglow")),
        ]
        if scale := environment.belts:
            rng = stream(self._seed, satellite.name, "belt")
            sources.append(
                weather.Belt(
                    satellite.orbit, timeline.epoch_s, timeline.span_s, area_cm2, scale, rng
                )
            )
        clock = stream(self._seed, satellite.name, "clock")
        return Scene(
            timeline.epoch_tick,
            timeline.bin_ticks,
            clock_error_s=clock.normal(0, self._detector.clock_sigma_s),
            diffuse=environment.diffuse * DIFFUSE_PER_CM2_S * area_cm2,
            particles=(environment.cosmic_rays or 0) * COSMIC_RAYS_PER_CM2_S * area_cm2,
            sources=sources,
        )

    def gains(self, satellite: Satellite) -> Floats:
        """Each plate's true response over its nominal one."""
        rng = stream(self._seed, satellite.name, "gains")
        errors = rng.standard_normal(len(satellite.response.names))
        return np.maximum(1 + (self._detector.gain_error or 0) * errors, 0.01)

    def _burst(self, number: int, burst: Burst) -> Transient:
        if burst.template is not None:
            band_kev = (burst.band_kev[0], burst.band_kev[1])
            options = CurveOptions(
                burst.values, burst.time_unit, burst.layout, band_kev, band_if_possible=True
            )
            path = Path(burst.template)
            profile = _template(path, options, path.stat().st_mtime_ns if path.is_file() else 0)
        elif burst.shape == "gaussian":
            profile = profiles.gaussian_profile(burst.width_s)
        elif burst.shape == "norris":
            profile = profiles.norris_profile(burst.rise_s or burst.width_s, burst.width_s)
        else:
            profile = profiles.avalanche_profile(burst.shape, stream(self._seed, "burst", number))
        onset_s = burst.time_s or 0.0
        beta = earth.orbital_beta(self._timeline.epoch_s + onset_s)
        direction = aberrate(from_radec(burst.ra_deg, burst.dec_deg), beta)
        return Transient(onset_s, direction, burst.peak_flux, profile)

    def _strikes(self, satellite: Satellite, kind: str) -> list[particles.Strike]:
        plates, span_s = len(satellite.response.names), self._timeline.span_s
        rng = stream(self._seed, satellite.name, kind)
        if kind == "shower":
            strikes = particles.draw_showers(rng, *span_s, plates, self._environment.showers or 0)
        else:
            scale = self._environment.afterglows or 0
            strikes = particles.draw_afterglows(rng, *span_s, plates, scale)
        for name, each in self._injected:
            if each.kind == kind and name == satellite.name:
                time_s, seed = each.time_s or 0.0, int(rng.integers(2**62))
                hit = tuple(range(plates))
                strikes.append(particles.Strike(time_s, hit, each.pulses, each.decay_s, seed))
        return sorted(strikes)


@functools.lru_cache(maxsize=8)
def _template(path: Path, options: CurveOptions, modified_ns: int) -> profiles.Profile:
    """Campaigns need it for every trial. `modified_ns` keeps the cache from outliving an edit."""
    return template_profile(read_curve(path, options), str(path))
