"""The background that follows from a spacecraft's place, against closed forms and flown data."""

import numpy as np
import pytest

from groundsim import api
from groundsim.emulator.world import World
from groundsim.orbits import earth
from groundsim.orbits.occultation import discs
from groundsim.scenario.loading import load_scenario
from groundsim.sky import surroundings
from groundsim.spacecraft.detector.analyser import CHANNELS
from groundsim.studies.common.backgrounds import MeanBackground
from tests.helpers import PAPER, scenario, world

ON = "environment.surroundings=true"
DAY_S = np.arange(0, 86_400, 120.0)


def alone(radius_km, inclination_deg, attitude):
    place = f"radius_km={radius_km}, inclination_deg={inclination_deg}, attitude='{attitude}'"
    return "constellation.equipped=[]", f"spacecraft=[{{walker='1/1/0', {place}}}]"


def counts_per_s(sky):
    """The first plate's [time, channel] while it is on, and the share of the day that it is off."""
    satellite, gst_s = sky.fleet.equipped[0], sky.timeline.epoch_s + DAY_S
    around = sky.truth.surroundings(satellite, (0, DAY_S[-1]))
    rates = around.rates(gst_s)[:, 0, CHANNELS] + sky.background_per_s(satellite)[0]
    return rates[~around.is_off(gst_s)], around.is_off(gst_s).mean()


def test_a_plate_that_faces_the_earth_loses_the_share_of_its_cosine_law(monkeypatch):
    """A cap of the radius r has sin^2 r of a flat plate's projected sky."""
    for name in ("_IN_CRYSTAL", "_FROM_SPACECRAFT"):
        monkeypatch.setattr(surroundings, name, 0)
    monkeypatch.setattr(surroundings, "earth_spectrum", np.zeros_like)
    monkeypatch.setattr(surroundings, "trapped_protons", lambda _, gst_s: 0 * gst_s)
    plate = "detector.plate=[{name='down', normal=[0, 0, 1], area_cm2=123}]"
    rates, _ = counts_per_s(world(PAPER, plate, *alone(9000, 0, "zenith")))
    # The paper rounds the 4.15 counts/cm2/s of the whole sky to 4.
    assert rates / 123 == pytest.approx(4 - 4.15 * (6418 / 9000) ** 2, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "radius_km"), [("konus", 400_000), ("gbm", 6913)])
def test_flown_backgrounds_are_met_within_30_percent(reference, data, name, radius_km):
    settings = alone(radius_km, 25.6, "inertial")
    rates, off = counts_per_s(
        World(load_scenario(reference / f"cases/fleets/{name}.toml", settings=settings))
    )
    table = np.genfromtxt(data / f"flown/{name}_background.csv", delimiter=",", skip_header=1)
    measured = np.median(table, axis=0)
    if name == "konus":
        assert np.median(rates, axis=0) == pytest.approx(measured[3:7], rel=0.3)
        assert off == 0
    else:
        median, low, high = measured[1:].reshape(3, 4)
        assert np.median(rates, axis=0) == pytest.approx(median, rel=0.3)
        spread = np.divide(*np.quantile(rates, [0.95, 0.05], axis=0))
        assert spread == pytest.approx(high / low, rel=0.3)
        assert off == pytest.approx(0.129, rel=0.2)


def test_the_readout_counts_the_mean_and_is_dead_in_the_anomaly():
    sky = world(PAPER, ON, "duration_s=86400", "burst=[]", *alone(6913, 25.6, "inertial"))
    (satellite,) = sky.fleet.equipped
    mean = MeanBackground.of(sky, satellite, sky.timeline.epoch_s + DAY_S)
    off = np.flatnonzero(mean.mode)
    fixed = satellite.orbit.state(now := sky.timeline.epoch_s + DAY_S[off])[0]
    fixed = np.einsum("ti,tij->j", fixed, earth.fixed_to_gcrs(now))
    assert -60 < np.degrees(np.arctan2(fixed[1], fixed[0])) < -10 and fixed[2] < 0
    on = np.flatnonzero(mean.mode == 0)
    for at in (*on[[1, 20, 300]], off[len(off) // 2]):
        first = sky.bins(satellite).bin_at(DAY_S[at] - 0.6)
        bins = next(sky.instrument(satellite).frames(first, first + 400))
        wanted = mean.counts_per_s[at] * (at in on)
        assert bins.counts.mean(axis=0) / 0.003 == pytest.approx(wanted, rel=0.08)
        assert bins.livetime_fraction(3000).mean() == (at in on)


def test_the_moon_hides_a_burst_from_its_orbiter_and_the_ground_knows_it():
    fleet = "constellation.equipped=10001000 01000100 00100010", "spacecraft=[{kind='lunar'}]"
    sky = world(PAPER, *fleet)
    orbiter, now = sky.fleet.equipped[6], sky.timeline.epoch_s + sky.truth.bursts[0].onset_s
    x, y, z = discs(orbiter.orbit.state(np.array([now]))[0][0], now)[1].centre
    place = (
        f"burst.ra_deg={np.degrees(np.arctan2(y, x)) % 360}",
        f"burst.dec_deg={np.degrees(np.arcsin(z))}",
    )
    run = api.emulate(
        scenario(PAPER, *fleet, *place, "burst.peak_flux=20", "downlink.policy=continuous")
    )
    (event,) = run.events
    curve = next(each.curve for each in event.observation.satellites if each.name == orbiter.name)
    assert curve.counts.max() < 90  # The background is 43.2 a bin.
    assert event.skymap.level_at(np.array([x, y, z])) < 0.998
    assert not event.to_json()["warnings"]
    assert orbiter.name in event.to_json()["satellites"]  # Its silence is evidence.
