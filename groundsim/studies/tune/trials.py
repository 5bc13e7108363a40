"""The trials of a trigger study.

Every candidate sees the same bins, and every threshold the same pass.
"""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from flightsw.clock import ticks
from flightsw.computer import MAJOR_FRAME_BINS
from flightsw.modes import Mode, ModeController
from flightsw.packets.curves import Product
from flightsw.trigger.engine import Detection, Trigger
from flightsw.trigger.history import History
from flightsw.trigger.veto import Veto
from groundsim.core.seeds import child_seed, stream
from groundsim.core.vectors import LIGHT_KM_S
from groundsim.emulator.algorithms import algorithm_factory
from groundsim.emulator.flight_config import flicker_allowance, mode_config
from groundsim.emulator.network import Emulation
from groundsim.emulator.world import World
from groundsim.orbits.constellation import Satellite
from groundsim.scenario.loading import changed
from groundsim.scenario.model import Scenario
from groundsim.studies.backgrounds import MeanBackground
from groundsim.studies.snapshot import random_burst, random_moment
from groundsim.studies.tune.results import RecordCost

FAINT_FLUXES = (0.1, 2.5)  # ph/cm2/s, for the paper's plates and background
BRIGHTEST_FLUX = 100.0
_FAINT_SHARE = 0.75
_WARM_UP_S = 24.0
_LONGEST_BURST_S = 100.0
_MOST_DRAWS = 40


class Candidate(NamedTuple):
    algorithm: str
    parameters: dict[str, Any]
    thresholds: list[float]
    band_kev: list[float] | None = None

    @property
    def name(self) -> str:
        words = [self.algorithm, *(f"{key}={value}" for key, value in self.parameters.items())]
        return " ".join(words) + (
            " in {:g}-{:g} keV".format(*self.band_kev) if self.band_kev else ""
        )


# The counts by cause, [candidate][threshold]["on" or "off"], by the veto's state.
FalseTriggers = list[list[dict[str, Counter[str]]]]
# The latency of each satellite that fired, [threshold][0 with the veto, 1 without].
Latencies = list[list[dict[str, float]]]


class BackgroundTrial(NamedTuple):
    tallies: FalseTriggers
    science_s: float


class BurstTrial(NamedTuple):
    flux: float
    latency_s: list[Latencies]  # [candidate]
    watching: int  # the satellites that were in science mode


class Caught(NamedTuple):
    """An accepted trigger."""

    candidate: int
    threshold: int
    veto: bool
    time_s: float
    cause: str


def mode_controller(world: World, satellite: Satellite) -> ModeController | None:
    """One that remembers a whole burst."""
    config, bin_ticks = mode_config(world.scenario, satellite), world.timeline.bin_ticks
    memory_bins = ticks(_WARM_UP_S + _LONGEST_BURST_S) // bin_ticks + MAJOR_FRAME_BINS
    return ModeController(config, bin_ticks, memory_bins) if config else None


def watch(
    world: World,
    satellite: Satellite,
    candidates: list[Candidate],
    first_s: float,
    last_s: float,
    modes: ModeController | None,
) -> Iterator[Caught]:
    """Run all candidates, with the veto and without, after a warm-up that ends at `first_s`."""
    setup = world.trigger_setup(satellite)
    scene = world.truth.scene(satellite)
    history = History(setup, flicker_allowance(world.scenario, satellite))
    triggers = [
        Trigger(
            setup,
            algorithm_factory(each.algorithm, each.parameters, each.band_kev)(setup),
            [(level, veto) for level in each.thresholds for veto in (True, False)],
            history,
        )
        for each in candidates
    ]
    first_bin, stop_bin = (
        (world.timeline.epoch_tick + ticks(time_s)) // world.timeline.bin_ticks
        for time_s in (first_s - _WARM_UP_S, last_s)
    )
    causes: dict[tuple[int, int], str] = {}

    def accepted(number: int, found: list[list[Detection]]) -> Iterator[Caught]:
        for setting, detections in enumerate(found):
            for each in detections:
                time_s = world.timeline.seconds(
                    (first_bin + each.decided) * world.timeline.bin_ticks
                )
                science = not modes or modes.at(first_bin + each.fired).mode is Mode.SCIENCE
                if each.veto is Veto.NONE and time_s >= first_s and science:
                    # Crossings of neighbouring thresholds have nearly the same window, and so the
                    # same cause.
                    grain = each.window_bins.bit_length()
                    key = (each.fired >> max(grain - 2, 0), grain)
                    if key not in causes:
                        causes[key] = scene.cause(first_bin + each.fired, each.window_bins)
                    yield Caught(number, setting // 2, setting % 2 == 0, time_s, causes[key])

    for bins in world.instrument(satellite).frames(first_bin, stop_bin):
        livetime_fraction = bins.livetime_fraction(world.timeline.bin_ticks)
        if modes:
            modes.feed(bins)
            livetime_fraction = modes.watched(bins, livetime_fraction)
        history.feed(bins.counts, livetime_fraction, bins.particles)
        for number, trigger in enumerate(triggers):
            yield from accepted(number, trigger.search())
    for number, trigger in enumerate(triggers):
        yield from accepted(number, trigger.finish())


def _watcher(scenario: Scenario, seed: int, duration_s: float) -> tuple[World, Satellite, float]:
    """A moment and a satellite that has some time in science mode, and that time's share."""
    for attempt in range(_MOST_DRAWS):
        own = child_seed(seed, "again", attempt) if attempt else seed
        world = World(random_moment(scenario, own, duration_s))
        satellites = world.fleet.equipped
        satellite = satellites[stream(own, "satellite").integers(len(satellites))]
        if not scenario.modes.enabled:
            return world, satellite, 1.0
        gst_s = world.timeline.epoch_s + duration_s * (np.arange(60) + 0.5) / 60
        if share := float(np.mean(MeanBackground.of(world, satellite, gst_s).mode == Mode.SCIENCE)):
            break
    return world, satellite, share


def background_trial(
    scenario: Scenario, seed: int, duration_s: float, candidates: list[Candidate]
) -> BackgroundTrial:
    """The false triggers on one satellite."""
    world, satellite, science_share = _watcher(scenario, seed, duration_s)
    tallies = [
        [{"on": Counter[str](), "off": Counter[str]()} for _ in each.thresholds]
        for each in candidates
    ]
    for caught in watch(
        world, satellite, candidates, 0.0, duration_s, mode_controller(world, satellite)
    ):
        tallies[caught.candidate][caught.threshold]["on" if caught.veto else "off"][
            caught.cause
        ] += 1
    return BackgroundTrial(tallies, science_share * duration_s)


def flux_scale(scenario: Scenario) -> float:
    """How the threshold flux compares with that of the paper's plates."""
    return math.sqrt(scenario.environment.diffuse * 3600 / scenario.detector.largest_cm2)


def burst_trial(scenario: Scenario, seed: int, candidates: list[Candidate]) -> BurstTrial:
    """One burst from a random direction, on all satellites."""
    rng, scale = stream(seed, "flux"), flux_scale(scenario)
    low, high = FAINT_FLUXES if rng.uniform() < _FAINT_SHARE else (FAINT_FLUXES[1], BRIGHTEST_FLUX)
    flux = min(scale * low * (high / low) ** rng.uniform(), 1300.0)
    shape = (
        {"shape": scenario.tune.shape}
        if scenario.tune.shape != "scenario"
        else scenario.burst[0].model_dump(exclude={"time_s", "ra_deg", "dec_deg", "peak_flux"})
    )
    world = World(random_burst(scenario, seed, 2.0, _LONGEST_BURST_S + 8, peak_flux=flux, **shape))
    burst = world.truth.bursts[0]
    latency_s: list[Latencies] = [[[{}, {}] for _ in each.thresholds] for each in candidates]
    watching = 0
    for satellite in world.fleet.equipped:
        onset_s = (
            burst.onset_s
            - float(
                satellite.orbit.state(np.array([world.timeline.epoch_s]))[0][0] @ burst.direction
            )
            / LIGHT_KM_S
        )
        last_s = onset_s + min(burst.profile.quantile_s(0.99), _LONGEST_BURST_S) + 1.0
        modes = mode_controller(world, satellite)
        found = list(watch(world, satellite, candidates, onset_s - 0.5, last_s, modes))
        if modes and modes.at(world.timeline.bin_at(onset_s)).mode is not Mode.SCIENCE:
            continue
        watching += 1
        for caught in found:
            if caught.cause == "burst":
                latency_s[caught.candidate][caught.threshold][not caught.veto].setdefault(
                    satellite.name, round(caught.time_s - onset_s, 4)
                )
    return BurstTrial(flux, latency_s, watching)


def outside_the_belt(scenario: Scenario) -> Scenario:
    """For a short trial, which might otherwise find its satellite in safe mode."""
    in_belt = scenario.environment.preset == "ae8"
    return changed(scenario, environment={"belts": 0}) if in_belt else scenario


def record_cost(scenario: Scenario) -> RecordCost:
    """Bytes from one satellite: for a quick look, and for a second of full record."""
    seconds = 40.0
    short = {"before_s": 15.0, "after_s": 15.0}
    burst = {
        "time_s": 20.0,
        "shape": "gaussian",
        "width_s": 0.02,
        "peak_flux": min(3 * flux_scale(scenario), 1300.0),
    }
    trigger = {"algorithm": "coherent", "parameters": {}, "threshold": 7.0, "band_kev": None}
    emulation = Emulation(
        World(
            changed(
                random_moment(outside_the_belt(scenario), scenario.seed, seconds),
                downlink=short,
                burst=[burst],
                trigger=trigger,
                coincidence={"enabled": False},
            )
        )
    )
    emulation.run()
    sizes: Counter[Product] = Counter()
    for entry in emulation.ledger.entries.values():
        sizes[entry.product] += len(entry.packet)
    each = {product: size / len(emulation.world.fleet.equipped) for product, size in sizes.items()}
    record_s = short["before_s"] + short["after_s"]
    return RecordCost(
        each.get(Product.QUICK_LOOK, 0.0), each.get(Product.FULL_RECORD, 0.0) / record_s
    )
