"""The survey's predictions against bursts that go through the whole emulator."""

import math
from dataclasses import astuple

import numpy as np

from groundsim.core.methods import NO_POSITION_DEG
from groundsim.core.seeds import child_seed, stream
from groundsim.emulator.world import World
from groundsim.scenario.loading import changed
from groundsim.scenario.model import Scenario
from groundsim.sky.population import BINNED_FLUXES, FLUX_BINS, draw_flux
from groundsim.studies.common.campaign import Campaign
from groundsim.studies.common.snapshot import random_burst
from groundsim.studies.common.statistics import binomial_interval
from groundsim.studies.run.study import emulate
from groundsim.studies.survey import error_radius
from groundsim.studies.survey.predictor import Predictor, Snapshots
from groundsim.studies.survey.results import RADII_DEG, Shares, ShareVerification, Verification

_ONSET_S = 1.0
_RECORD = {"policy": "full", "before_s": 20.0, "after_s": 12.0}  # as much as a short burst needs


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
            0, error_radius.RADIUS + number % len(FLUX_BINS)
        ]
    # Where the predictions are right, miss over prediction is under 1 for 68% of the bursts.
    ratios = misses / predicted
    spread = 1.96 * math.sqrt(0.68 * 0.32 / len(misses))
    low, ratio, high = np.quantile(
        ratios, np.clip([0.68 - spread, 0.68, 0.68 + spread], 0, 1)
    ).tolist()
    return Verification(
        bursts=len(misses),
        achieved_over_predicted=ratio,
        interval=[low, high],
        not_localized=int((misses == NO_POSITION_DEG).sum()),
        predicted_deg=math.degrees(error_radius.pooled_radius(np.radians(predicted))),
        achieved_deg=float(np.quantile(misses, 0.68)),
        predictions_deg=predicted.tolist(),
        misses_deg=misses.tolist(),
    )


def _share_trial(scenario: Scenario, number: int) -> tuple[bool, float, float]:
    """Whether a burst of the population triggered, its miss, and the truth's credible level."""
    seed = child_seed(scenario.seed, "verify shares", number)
    flux = draw_flux(stream(seed, "flux"), *BINNED_FLUXES)
    duration_s = _ONSET_S + 12.0
    recorded = changed(scenario, downlink=_RECORD)
    (burst,) = emulate(
        World(random_burst(recorded, seed, _ONSET_S, duration_s, peak_flux=flux))
    ).injected
    if burst.miss_deg is None or burst.credible_level is None:
        return burst.event is not None, NO_POSITION_DEG, 1.0
    return True, burst.miss_deg, burst.credible_level


def verify_shares(predicted: Shares, scenario: Scenario, trials: Campaign) -> ShareVerification:
    """Send bursts of the predicted population through trigger, modes, relay and ground."""
    count = scenario.survey.verify
    found = trials.map("Verifying", _share_trial, [(scenario, number) for number in range(count)])
    detected, misses, levels = np.array(found, float).T
    counts = [int(detected.sum()), *(int((misses < radius).sum()) for radius in RADII_DEG)]
    intervals = [binomial_interval(each, count) for each in counts]
    pairs = zip(astuple(predicted), intervals, strict=True)
    return ShareVerification(
        bursts=count,
        shares=Shares(*(each / count for each in counts)),
        intervals=intervals,
        agrees=all(low <= share <= high for share, (low, high) in pairs),
        localized=int((misses < NO_POSITION_DEG).sum()),
        in_68=int((levels < 0.68).sum()),
        in_90=int((levels < 0.9).sum()),
    )
