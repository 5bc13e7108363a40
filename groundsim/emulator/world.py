"""A scenario made concrete: its satellites, and the truth that each of them sees."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Protocol

import numpy as np

from flightsw.bins import Bins
from flightsw.clock import TICKS_PER_S, ticks
from flightsw.computer import MAJOR_FRAME_BINS
from flightsw.numeric import Floats
from groundsim.emulator.faults import Faults
from groundsim.emulator.fleet import build_fleet
from groundsim.errors import InputError, suggest
from groundsim.formats import scenario_injections as injections
from groundsim.formats import scenario_model as model
from groundsim.formats.curves import CurveOptions, read_curve
from groundsim.orbits import earth
from groundsim.orbits.constellation import Satellite
from groundsim.orbits.timescale import parse_utc
from groundsim.seeds import stream
from groundsim.sky import particles, profiles, weather
from groundsim.sky.binned_readout import BinnedReadout
from groundsim.sky.event_readout import EventReadout
from groundsim.sky.scene import (
    COSMIC_RAYS_PER_CM2_S,
    DIFFUSE_PER_CM2_S,
    Illumination,
    Scene,
    Source,
    Transient,
    Transients,
)
from groundsim.sky.scintillator import SCINTILLATORS
from groundsim.sky.template import template_profile
from groundsim.vectors import from_radec

LEAD_IN_S = 40.0  # the readout starts this long before time 0, so that the trigger is warm


class Readout(Protocol):
    """Turns light into bins. It is asked for consecutive major frames."""

    def read(self, first_bin: int, light: Illumination) -> Bins: ...


class World:
    """Building one reads and checks every file that the scenario names. The watch begins at `start_s`."""

    def __init__(self, scenario: model.Scenario, start_s: float = 0.0) -> None:
        self.scenario = scenario
        self.epoch_tick = parse_utc(scenario.epoch)
        self.epoch_s = self.epoch_tick / TICKS_PER_S
        self.bin_ticks = round(scenario.detector.bin_ms * 1000)
        self.scintillator = SCINTILLATORS[scenario.detector.scintillator or "ideal"]
        self.watch_tick = self.epoch_tick + ticks(start_s)
        lead_in_bin = (self.watch_tick - ticks(LEAD_IN_S)) // self.bin_ticks
        self.first_bin = lead_in_bin // MAJOR_FRAME_BINS * MAJOR_FRAME_BINS
        self.stop_bin = (self.epoch_tick + ticks(scenario.duration_s)) // self.bin_ticks
        self.span_s = (self.seconds(self.first_bin * self.bin_ticks), scenario.duration_s)
        self.satellites, self.in_constellation = build_fleet(scenario, self.epoch_s)
        self.equipped = [satellite for satellite in self.satellites if satellite.equipped]
        self.node_names = [each.name for each in self.satellites] + [each.name for each in scenario.network.station]
        self.faults = Faults(self)
        self.bursts = [self._burst(number, burst) for number, burst in enumerate(scenario.burst)]
        self.flares = weather.draw_flares(
            self.stream("flares"), self.epoch_s, self.span_s, scenario.environment.flares or 0
        )
        for number, particle in enumerate(scenario.particle):
            self.find(particle.satellite, f"particle[{number}].satellite")

    def stream(self, *name: str | int) -> np.random.Generator:
        return stream(self.scenario.seed, *name)

    def seconds(self, tick: int) -> float:
        """A tick as time from the epoch."""
        return (tick - self.epoch_tick) / TICKS_PER_S

    def find(self, name: str | None, key: str) -> Satellite:
        """An equipped satellite by name, or the first."""
        for satellite in self.equipped:
            if name is None or satellite.name.lower() == name.lower():
                return satellite
        raise InputError(
            f"{key} = {name!r}: no such satellite has detectors{suggest(name or '', (s.name for s in self.equipped))}"
        )

    def scene(self, satellite: Satellite) -> Scene:
        detector, environment, name = self.scenario.detector, self.scenario.environment, satellite.name
        area_cm2 = satellite.plates.area_cm2
        gains = self.gains(satellite)
        bursts = [
            replace(each, onset_s=each.onset_s + self.faults.clock_offset_s(satellite, each.onset_s))
            for each in self.bursts
        ]
        sources: list[Source] = [
            *self.faults.sources(satellite),
            Transients("burst", bursts, satellite, gains, self.epoch_s),
            Transients("flare", self.flares, satellite, gains, self.epoch_s),
            particles.Showers(self._strikes(satellite, "shower"), self.scintillator),
            particles.Afterglows(self._strikes(satellite, "afterglow")),
        ]
        if environment.belts:
            rng = self.stream(name, "belt")
            sources.append(weather.Belt(satellite.orbit, self.epoch_s, self.span_s, area_cm2, environment.belts, rng))
        return Scene(
            self.epoch_tick,
            self.bin_ticks,
            clock_error_s=self.stream(name, "clock").normal(0, detector.clock_sigma_s),
            diffuse=environment.diffuse * DIFFUSE_PER_CM2_S * area_cm2,
            particles=(environment.cosmic_rays or 0) * COSMIC_RAYS_PER_CM2_S * area_cm2,
            sources=sources,
        )

    def gains(self, satellite: Satellite) -> Floats:
        """Each plate's true response against its nominal one."""
        errors = self.stream(satellite.name, "gains").standard_normal(len(satellite.plates.names))
        return np.maximum(1 + (self.scenario.detector.gain_error or 0) * errors, 0.01)

    def plate_streams(self, satellite: Satellite) -> list[np.random.Generator]:
        return [self.stream(satellite.name, plate, "counts") for plate in satellite.plates.names]

    def readout(self, satellite: Satellite) -> Readout:
        kind = EventReadout if self.scenario.detector.fidelity == "event" else BinnedReadout
        return kind(self.scintillator, self.plate_streams(satellite))

    def frames(self, scene: Scene, readout: Readout, first_bin: int, stop_bin: int) -> Iterator[Bins]:
        """A satellite's bins, a major frame at a time."""
        for first in range(first_bin, stop_bin, MAJOR_FRAME_BINS):
            yield readout.read(first, scene.illumination(first, min(MAJOR_FRAME_BINS, stop_bin - first)))

    def _burst(self, number: int, burst: injections.Burst) -> Transient:
        if burst.template is not None:
            options = CurveOptions(
                burst.values,
                burst.time_unit,
                burst.layout,
                (burst.band_kev[0], burst.band_kev[1]),
                band_if_possible=True,
            )
            path = Path(burst.template)
            profile = _template(path, options, path.stat().st_mtime_ns if path.is_file() else 0)
        elif burst.shape == "gaussian":
            profile = profiles.gaussian_profile(burst.width_s)
        elif burst.shape == "norris":
            profile = profiles.norris_profile(burst.rise_s or burst.width_s, burst.width_s)
        else:
            profile = profiles.avalanche_profile(burst.shape, self.stream("burst", number))
        onset_s = burst.time_s or 0.0
        direction = earth.aberrate(from_radec(burst.ra_deg, burst.dec_deg), earth.orbital_beta(self.epoch_s + onset_s))
        return Transient(onset_s, direction, burst.peak_flux, profile)

    def _strikes(self, satellite: Satellite, kind: str) -> list[particles.Strike]:
        environment, plates, rng = (
            self.scenario.environment,
            len(satellite.plates.names),
            self.stream(satellite.name, kind),
        )
        if kind == "shower":
            strikes = particles.draw_showers(rng, *self.span_s, plates, environment.showers or 0)
        else:
            strikes = particles.draw_afterglows(rng, *self.span_s, plates, environment.afterglows or 0)
        for each in self.scenario.particle:
            if each.kind == kind and self.find(each.satellite, "particle.satellite") is satellite:
                seed = int(rng.integers(2**62))
                strikes.append(
                    particles.Strike(each.time_s or 0.0, tuple(range(plates)), each.pulses, each.decay_s, seed)
                )
        return sorted(strikes)


@functools.lru_cache(maxsize=8)
def _template(path: Path, options: CurveOptions, modified_ns: int) -> profiles.Profile:
    """Campaigns build a world for every trial; `modified_ns` keeps the cache from outliving an edit."""
    return template_profile(read_curve(path, options), str(path))
