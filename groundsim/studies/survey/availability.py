"""How much background the satellites meet, and how many of them are usable at each moment."""

import numpy as np

from flightsw.modes import Mode
from flightsw.numeric import Floats
from groundsim.emulator.world import World
from groundsim.orbits.constellation import period_s
from groundsim.studies.common.backgrounds import CLEAN_PER_CM2_S, MeanBackground, belt_per_cm2_s
from groundsim.studies.survey.results import Availability, BeltBackground

_STEPS_AN_ORBIT, _MOST_STEPS = 170, 2000  # For Galileo, a step is five minutes.


def moments_s(world: World) -> Floats:
    """Even times from the epoch through the world's duration."""
    duration_s = world.scenario.duration_s
    orbits = duration_s / period_s(world.fleet.equipped[0].orbit, world.timeline.epoch_s)
    steps = int(np.clip(orbits * _STEPS_AN_ORBIT, _STEPS_AN_ORBIT, _MOST_STEPS))
    return duration_s * (np.arange(steps) + 0.5) / steps


def belt_background(world: World) -> BeltBackground:
    gst_s = world.timeline.epoch_s + moments_s(world)
    rates = np.array([belt_per_cm2_s(world, each, gst_s) for each in world.fleet.equipped])
    figures = (np.median(rates), rates.mean(), rates.max(), (rates < CLEAN_PER_CM2_S).mean())
    return BeltBackground(*map(float, figures))


def availability(world: World) -> Availability:
    time_s = moments_s(world)
    gst_s = world.timeline.epoch_s + time_s
    modes = np.array([MeanBackground.of(world, each, gst_s).mode for each in world.fleet.equipped])
    science, usable = modes == Mode.SCIENCE, modes != Mode.SAFE
    return Availability(
        duty_cycle=float(science.mean()),
        usable_fraction=float(usable.mean()),
        usable_mean=float(usable.sum(axis=0).mean()),
        time_by_usable=(
            np.bincount(usable.sum(axis=0), minlength=len(modes) + 1) / len(time_s)
        ).tolist(),
        time_s=time_s.tolist(),
        in_science=science.sum(axis=0).tolist(),
        usable=usable.sum(axis=0).tolist(),
    )
