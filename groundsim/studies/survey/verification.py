"""The survey's predictions against bursts that go through the whole emulator."""

import math

import numpy as np

from groundsim.core.methods import NO_POSITION_DEG
from groundsim.core.seeds import child_seed, stream
from groundsim.emulator.world import World
from groundsim.scenario.loading import changed
from groundsim.scenario.model import Scenario
from groundsim.sky.population import FLUX_BINS, draw_flux
from groundsim.studies.campaign import Campaign
from groundsim.studies.run import emulate
from groundsim.studies.snapshot import random_burst
from groundsim.studies.survey import kernels
from groundsim.studies.survey.predictor import Predictor, Snapshots
from groundsim.studies.survey.results import Verification

_ONSET_S = 1.0


def _burst_world(scenario: Scenario, number: int) -> World:
    seed = child_seed(scenario.seed, "verify", number)
    flux = draw_flux(stream(seed, "flux"), *FLUX_BINS[number % len(FLUX_BINS)])
    quick = changed(scenario, downlink={"policy": "quick_look"})
    return World(
        random_burst(
            quick, seed, _ONSET_S, _ONSET_S + scenario.downlink.quick_look_s + 3, peak_flux=flux
        )
    )


def _verify_trial(scenario: Scenario, number: int) -> float:
    miss_deg = emulate(_burst_world(scenario, number)).injected[0].miss_deg
    return NO_POSITION_DEG if miss_deg is None else float(miss_deg)


def verify(predictor: Predictor, scenario: Scenario, trials: Campaign) -> Verification:
    """Send bursts of all four flux bins through trigger, relay and ground.

    Each burst has its own prediction.
    """
    numbers = range(scenario.survey.verify)
    misses = np.array(
        trials.map("Verifying", _verify_trial, [(scenario, number) for number in numbers])
    )
    predicted = np.empty(len(misses))
    for number in numbers:
        each = _burst_world(scenario, number)
        snapshots = Snapshots.of(each, np.array([each.timeline.epoch_s + _ONSET_S]))
        predicted[number] = predictor.at(snapshots, 0, each.truth.bursts[0].direction[None])[
            0, kernels.RADIUS + number % len(FLUX_BINS)
        ]
    # Where the predictions are right, miss over prediction is under 1 for 68% of the bursts.
    ratios, spread = misses / predicted, 1.96 * math.sqrt(0.68 * 0.32 / len(misses))
    low, ratio, high = np.quantile(
        ratios, np.clip([0.68 - spread, 0.68, 0.68 + spread], 0, 1)
    ).tolist()
    return Verification(
        bursts=len(misses),
        achieved_over_predicted=ratio,
        interval=[low, high],
        not_localized=int((misses == NO_POSITION_DEG).sum()),
        predicted_deg=math.degrees(kernels.pooled_radius(np.radians(predicted))),
        achieved_deg=float(np.quantile(misses, 0.68)),
        predictions_deg=predicted.tolist(),
        misses_deg=misses.tolist(),
    )
