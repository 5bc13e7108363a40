"""A scenario made concrete. It builds the parts, and whoever runs it hands each what it needs."""

import copy
from dataclasses import replace
from pathlib import Path

import numpy as np

from flightsw.numeric import Floats
from flightsw.trigger.interface import Setup
from groundsim.core.seeds import stream
from groundsim.detector.binned_readout import BinnedReadout
from groundsim.detector.event_readout import EventReadout
from groundsim.emulator.faults import Faults
from groundsim.emulator.fleet import build_fleet
from groundsim.emulator.instrument import Instrument
from groundsim.emulator.patterns import trigger_setup
from groundsim.emulator.timeline import Timeline
from groundsim.emulator.timetable import export_timetable
from groundsim.emulator.truth import Truth
from groundsim.orbits.constellation import Satellite
from groundsim.scenario.model import Scenario


class World:
    """Building one reads and checks the scenario's orbits and templates.

    The watch begins `start_s` after the epoch.
    """

    def __init__(self, scenario: Scenario, start_s: float = 0.0) -> None:
        self.scenario, self._noise = scenario, "counts"
        self.timeline = Timeline.of(scenario, start_s)
        self.fleet = build_fleet(scenario, self.timeline.epoch_s)
        self.faults = Faults(scenario.fault, self.timeline, self.fleet, scenario.seed)
        self.truth = Truth(scenario, self.timeline, self.fleet, self.faults)

    def during(self, first_s: float, last_s: float) -> "World":
        """A part of the watch, with the same truth and counting noise of its own."""
        part = copy.copy(self)
        watch_tick = self.timeline.tick_at(first_s)
        part.timeline = replace(self.timeline, watch_tick=watch_tick, duration_s=last_s)
        part._noise = f"counts from {watch_tick}"
        return part

    def chosen_satellite(self, name: str | None, key: str) -> Satellite:
        """The one named by the scenario's `key`, or else that which sees the first burst best."""
        if name is not None or not self.truth.bursts:
            return self.fleet.find(name, key)
        burst = self.truth.bursts[0]
        when = np.array([self.timeline.epoch_s + burst.onset_s])
        return max(
            self.fleet.equipped,
            key=lambda each: float(each.effective_area_cm2(when, burst.direction).sum()),
        )

    def plate_streams(self, satellite: Satellite, use: str) -> list[np.random.Generator]:
        """A fresh random stream for each plate."""
        seed = self.scenario.seed
        return [stream(seed, satellite.name, plate, use) for plate in satellite.response.names]

    def trigger_setup(self, satellite: Satellite) -> Setup:
        return trigger_setup(self.truth.hardware(satellite), self.timeline.bin_s)

    def background_per_s(self, satellite: Satellite) -> Floats:
        """The steady photon background, [plate, channel]."""
        environment, hardware = self.scenario.environment, self.truth.hardware(satellite)
        return hardware.background_per_s(environment.diffuse, environment.activation)

    def instrument(self, satellite: Satellite) -> Instrument:
        """A fresh instrument, which gives the same bins each time."""
        kind = EventReadout if self.scenario.detector.fidelity == "event" else BinnedReadout
        readout = kind(
            self.truth.hardware(satellite).analyser, self.plate_streams(satellite, self._noise)
        )
        return Instrument(self.truth.scene(satellite), readout)

    def export_timetable(self, path: Path, until: int) -> None:
        """Write the contact plan up to a tick, in ION's language."""
        export_timetable(path, self.scenario.network, self.timeline, self.fleet, until)
