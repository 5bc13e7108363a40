import json

import numpy as np
import pytest

from groundsim.scenario.loading import load_scenario
from groundsim.studies.survey import calibration, designs
from groundsim.studies.survey.availability import availability, belt_background
from groundsim.studies.survey.shares import BurstSample, SharePredictor
from groundsim.studies.survey.study import for_search, over_one_orbit
from tests.helpers import sets

pytestmark = pytest.mark.xdist_group("belt")
AE8 = "environment.preset=ae8"


def day(*settings):
    return over_one_orbit(load_scenario(settings=[AE8, *settings]))


def predictor(sky):
    return SharePredictor(sky, BurstSample.draw(sky, 600, "test"), np.ones(4), joint=True)


def test_the_default_detector_meets_the_reference_background():
    found = belt_background(day())
    figures = [found.median_per_cm2_s, found.mean_per_cm2_s, found.peak_per_cm2_s]
    assert figures == pytest.approx([1.34e4, 4.7e4, 1.44e5], rel=0.25)
    assert found.clean_fraction == pytest.approx(0.25, abs=0.05)


@pytest.mark.slow
def test_the_shares_follow_the_usable_satellites():
    sky = day("survey.duration_s=30000")
    available, predicted = availability(sky), predictor(sky)
    shares, two, one = (predicted.shares(each) for each in (None, [0, 5], [0]))
    assert shares.detected == pytest.approx(np.mean(np.array(available.in_science) > 0), abs=0.06)
    assert shares.within_1_deg < shares.within_3_deg < shares.within_10_deg
    assert shares.within_10_deg <= sum(available.time_by_usable[2:]) + 0.02
    assert two.within_10_deg < shares.within_10_deg / 2
    assert one.within_10_deg == 0 < one.detected


def test_a_placement_is_searched_for_over_the_ten_days_of_the_ground_track():
    assert for_search(day()).scenario.duration_s == 864_000
    assert for_search(day("survey.duration_s=600")).scenario.duration_s == 600


def test_without_electrons_every_burst_is_placed():
    shares = predictor(day("environment.belts=0", "survey.duration_s=600")).shares()
    assert min(shares.detected, shares.within_10_deg) > 0.99


@pytest.mark.parametrize("plates", ["[]", "[{name='a', normal=[1, 0, 1], area_cm2=50}]"])
def test_the_designs_have_equal_mass(plates):
    found = designs.at_equal_mass(load_scenario(settings=[AE8, f"detector.plate={plates}"]))
    masses = [designs.mass_kg(each.detector) for each in found]
    assert masses == pytest.approx([masses[0]] * len(found), rel=0.003)
    assert len({each.detector.model_dump_json() for each in found}) == len(found)


@pytest.mark.slow
def test_the_survey_gives_shares_a_placement_and_designs(grbnet, tmp_path, monkeypatch):
    monkeypatch.setattr(calibration, "_FITTED_BURSTS", 1)
    settings = [AE8, "survey.steps=4", "survey.order=2", "survey.bursts=300"]
    settings += ["survey.duration_s=20000", "survey.design=[{channels_kev=[300, 1000]}]"]
    options = ["--out", tmp_path, "--place", 4, "--verify", 4, "--designs", "--workers", 1]
    assert "4 emulated" in grbnet("survey", *options, *sets(*settings)).out
    result = json.loads((tmp_path / "summary.json").read_text())
    assert 0.1 < result["availability"]["duty_cycle"] < 0.5
    assert len(result["placement"]["equipped"]) == 4
    # Four satellites at random, each usable a quarter of the time, would detect 1 - 0.75^4.
    assert result["placement"]["shares"]["detected"] > 0.68
    own, hard = result["designs"]
    assert own["shares"] == result["shares"] != hard["shares"]
    assert hard["duty_cycle"] > own["duty_cycle"]
    assert "within_3_deg" in (tmp_path / "designs.csv").read_text()
    assert "Designs of equal mass" in (tmp_path / "report.html").read_text()
    grbnet("survey", *options, *sets(AE8, "detector.response=cosine")).refused("physical")


@pytest.mark.slow
def test_tune_gives_the_sensitivity_of_the_satellites_that_watch(grbnet, tmp_path):
    arguments = ["--days", 0.01, "--bursts", 30, "--algorithm", "coherent", "--workers", 1]
    settings = sets(AE8, "tune.thresholds=[6]", "constellation.equipped=['A1', 'A3', 'B2', 'C2']")
    result = grbnet("tune", "--out", tmp_path, "--json", *arguments, *settings).json
    assert 0.003 < result["science_days"] <= 0.01
    assert 0.08 < result["duty_cycle"] < 0.45
    assert result["candidates"][0]["efficiency"][-1]["satellite"] > 0.7


def test_budget_does_not_blame_the_links_for_the_belt(grbnet, tmp_path):
    # At the epoch A3 and C3 are outside the belt, and A1 is deep in it.
    def budget(*names):
        settings = [AE8, f"constellation.equipped={list(names)}", "budget.duration_s=60"]
        settings += ["budget.samples=2", "burst=[]"]
        return grbnet("budget", "--out", tmp_path, "--json", "--workers", 1, *sets(*settings)).json

    working, blind = budget("A1", "A3", "C3"), budget("A1", "A5")
    assert (working["bursts_lost_to_belt"], working["ok"]) == (0, True)
    assert 2 < working["bits_per_sample"] < 4
    assert (blind["bursts_lost_to_belt"], blind["ok"]) == (2, False)
