"""A burst as the satellites would record it, with no trigger or relay in between; and its Cramér-Rao bound."""

import math

import numpy as np

from flightsw.bins import join
from flightsw.clock import TICKS_PER_S, ticks
from flightsw.computer import live_share
from flightsw.numeric import Floats
from groundsim.curve import LightCurve
from groundsim.emulator.world import World
from groundsim.formats.scenario import changed
from groundsim.formats.scenario_model import Scenario
from groundsim.localize.observation import Observation, View
from groundsim.orbits.constellation import Satellite
from groundsim.orbits.timescale import format_utc, parse_utc
from groundsim.seeds import stream
from groundsim.sky.scene import DIFFUSE_PER_CM2_S, Transient
from groundsim.sky.scintillator import pile_up_loss_s
from groundsim.vectors import LIGHT_KM_S, isotropic, tangents, to_radec


def random_moment(scenario: Scenario, seed: int, duration_s: float, **sections: object) -> Scenario:
    """The scenario from a random moment of the next day, with nothing injected but what `sections` say."""
    # An orbit file may hold less than a day, so its scenario keeps to its own span.
    span_s = 86400.0 if scenario.constellation.orbits is None else max(scenario.duration_s - duration_s, 0.0)
    epoch = format_utc(parse_utc(scenario.epoch) + ticks(stream(seed, "moment").uniform(0, span_s)))
    return changed(scenario, seed=seed, epoch=epoch, duration_s=duration_s, **{"burst": [], "particle": []} | sections)


def random_burst(scenario: Scenario, seed: int, time_s: float, duration_s: float, **burst: object) -> Scenario:
    """The scenario at a random moment, with one burst from a random direction."""
    ra_deg, dec_deg = to_radec(isotropic(stream(seed, "direction")))
    return random_moment(
        scenario, seed, duration_s, burst=[{"time_s": time_s, "ra_deg": ra_deg, "dec_deg": dec_deg} | burst]
    )


def observe(world: World, first_s: float, last_s: float, epoch_s: float) -> Observation:
    """Every equipped satellite's curves between two times, counted from `epoch_s`. Times are the scenario's."""
    first_bin, stop_bin = ((world.epoch_tick + ticks(time_s)) // world.bin_ticks for time_s in (first_s, last_s))
    epoch_tick = world.epoch_tick + ticks(epoch_s)
    edges_s = (np.arange(first_bin, stop_bin + 1) * world.bin_ticks - epoch_tick) / TICKS_PER_S
    views = []
    for satellite in world.equipped:
        bins = join(list(world.frames(world.scene(satellite), world.readout(satellite), first_bin, stop_bin)))
        live = np.where(bins.saturated, 0.0, live_share(bins, world.bin_ticks))
        curve = LightCurve(
            edges_s[:-1], edges_s[1:], bins.counts.astype(float), live.astype(float), satellite.plates.names
        )
        (position,), (velocity,), (axes,) = satellite.pose(np.array([world.epoch_s + epoch_s]))
        views.append(
            View(
                satellite.name,
                curve,
                satellite.plates.rotated(axes),
                position,
                velocity,
                world.scenario.detector.clock_sigma_s,
                satellite.spin_deg_s(world.epoch_s + epoch_s),
                pile_up_loss_s(world.scintillator),
            )
        )
    return Observation(epoch_tick, tuple(views), calibration_sigma=world.scenario.ground.calibration_sigma)


def arrival_information(world: World, satellite: Satellite, burst: Transient) -> float:
    """The Fisher information, in 1/s^2, that a satellite's bins hold on the arrival of a known light curve."""
    profile, bin_s = burst.profile, world.bin_ticks / TICKS_PER_S
    when = np.array([world.epoch_s + burst.onset_s + profile.quantile_s(0.5)])
    areas = satellite.effective_area_cm2(when, burst.direction)[0] * world.gains(satellite)
    background = world.scenario.environment.diffuse * DIFFUSE_PER_CM2_S * satellite.plates.area_cm2
    lead_s = float(satellite.orbit.state(when)[0][0] @ burst.direction) / LIGHT_KM_S
    phase_s = (lead_s - burst.onset_s - world.epoch_tick % world.bin_ticks / TICKS_PER_S) % bin_s
    edges_s = phase_s + bin_s * np.arange(math.floor(profile.time_s[0] / bin_s) - 2, profile.time_s[-1] / bin_s + 2)
    nudge_s = float(profile.time_s[1] - profile.time_s[0]) / 2
    slope = (profile.mean_flux(edges_s + nudge_s) - profile.mean_flux(edges_s - nudge_s)) / (2 * nudge_s)
    rate = background + burst.peak_flux * np.outer(profile.mean_flux(edges_s), areas)
    return float((np.outer(burst.peak_flux * slope, areas) ** 2 / rate).sum() * bin_s)


def timing_covariance(world: World, burst: Transient) -> Floats:
    """The least covariance, east and north in radians, of any unbiased position from timing alone."""
    variance = np.array([1 / max(arrival_information(world, each, burst), 1e-30) for each in world.equipped])
    weight = 1 / (variance + world.scenario.detector.clock_sigma_s**2)
    positions = np.array([each.orbit.state(np.array([world.epoch_s + burst.onset_s]))[0][0] for each in world.equipped])
    levers = (
        (positions - np.average(positions, axis=0, weights=weight))
        @ np.transpose(tangents(burst.direction))
        / LIGHT_KM_S
    )
    return np.asarray(np.linalg.inv(levers.T * weight @ levers + np.eye(2) * 1e-6))


def bound_deg(world: World, burst: Transient) -> float:
    """The rms radius of `timing_covariance`, or 180 where timing fixes no position."""
    return min(180.0, math.degrees(math.sqrt(np.trace(timing_covariance(world, burst)))))
