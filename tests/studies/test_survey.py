import csv
import itertools

import numpy as np
import pytest
from astropy.table import Table
from scipy.stats import spearmanr

from groundsim.studies.common.campaign import campaign
from groundsim.studies.common.snapshot import timing_covariance
from groundsim.studies.run.study import emulate, first_notice_s
from groundsim.studies.survey import error_radius, fisher, placement
from groundsim.studies.survey.calibration import shipped_pulls
from groundsim.studies.survey.predictor import Predictor, Snapshots
from groundsim.studies.survey.study import over_one_orbit, snapshots_of
from tests.helpers import PAPER, scenario, sets, world
from tests.released import assert_released_keys
from tools.make_tables import PRESETS, calibration_of

pytestmark = pytest.mark.xdist_group("survey")
COARSE = sets(PAPER, "survey.steps=6", "survey.order=3")


@pytest.fixture(scope="module")
def xcorr():
    with campaign(workers=1) as trials:
        return Predictor(scenario(PAPER), "xcorr", trials)


def sampled_radius_deg(covariances):
    rng = np.random.default_rng(0)
    misses = np.concatenate(
        [rng.multivariate_normal([0, 0], each, 100_000) for each in covariances]
    )
    return np.degrees(np.quantile(np.linalg.norm(misses, axis=1), 0.68))


@pytest.mark.parametrize(
    "extra",
    [
        (),
        ("detector.geometry=2",),
        ("spacecraft=[{kind='lunar'}]",),
        ("detector.clock_sigma_s=0.03",),
    ],
)
def test_the_fisher_kernel_agrees_with_the_bound(extra):
    sky = world(PAPER, "burst.shape=gaussian", "burst.peak_flux=1", *extra)
    burst, bin_s = sky.truth.bursts[0], 0.003
    flux = burst.profile.mean_flux(np.arange(-1, 2, bin_s))
    slope = np.gradient(flux, bin_s)
    one_class = [
        (slope**2).sum() * bin_s,
        np.average(flux, weights=slope**2),
        (flux**2).sum() * bin_s,
        np.average(flux, weights=flux**2),
    ]
    snapshots = Snapshots.of(sky, np.array([sky.timeline.epoch_s + 12.5]))
    arguments = (
        np.tile(one_class, (4, 1)).T.copy(),
        sky.scenario.detector.clock_sigma_s,
        -1.0,
    )
    (row,) = fisher.by_fisher(
        *snapshots.for_fisher(0, burst.direction[None], with_slopes=False),
        *arguments,
    )
    assert row[error_radius.RADIUS] == pytest.approx(
        sampled_radius_deg([timing_covariance(sky, burst)]), rel=0.02
    )
    areas = np.array(
        [
            each.effective_area_cm2(np.array([sky.timeline.epoch_s + 12.5]), burst.direction).sum()
            for each in sky.fleet.equipped
        ]
    )
    assert row[:2] == pytest.approx([(areas > 0).sum(), areas.sum()])


def test_classes_are_pooled_as_their_misses_would_be():
    sigmas = np.radians([0.1, 0.3, 0.5, 2, 7])
    assert np.degrees(error_radius.pooled_radius(1.5096 * sigmas)) == pytest.approx(
        sampled_radius_deg([np.eye(2) * each**2 for each in sigmas]), rel=0.01
    )


@pytest.mark.slow
def test_xcorr_ranks_the_papers_configurations_as_it_does(xcorr, reference):
    ours, theirs = [], []
    for row in csv.DictReader((reference / "paper/mean_accuracy.csv").read_text().splitlines()):
        sky = over_one_orbit(
            scenario(
                PAPER,
                f"detector.geometry={row['geometry']}",
                f"constellation.equipped={row['equipped']}",
            )
        )
        ours += xcorr.mean_radii_deg(
            snapshots_of(sky, 12), placement.scattered_directions(12, 3)
        ).tolist()
        theirs += [float(row[f"bin{number}_deg"]) for number in range(1, 5)]
    assert spearmanr(ours, theirs)[0] >= 0.9


@pytest.mark.slow
def test_the_search_finds_what_brute_force_does(xcorr):
    snapshots = snapshots_of(
        over_one_orbit(scenario(PAPER, "constellation.equipped=11010000 10100100 10001100")), 4
    )

    def merit(chosen):
        return placement.merit(
            xcorr.mean_radii_deg(snapshots.only(chosen), placement.scattered_directions(4, 2))
        )

    found = min(
        merit(placement.search(xcorr, snapshots, 9, 5, start)) for start in range(placement.STARTS)
    )
    assert found == min(map(merit, itertools.combinations(range(9), 5)))


@pytest.mark.slow
def test_a_survey_writes_maps_that_match_its_summary(grbnet, tmp_path):
    result = grbnet(
        "survey", "--out", tmp_path, "--json", *COARSE, "--verify", 64, "--failures", "--place", 4
    ).json
    maps = Table.read(tmp_path / "orbit.fits")
    assert [maps[f"ERROR{number}"].mean() for number in range(1, 5)] == pytest.approx(
        result["mean_error_deg"], rel=1e-4
    )
    assert (maps.meta["NSIDE"], maps.meta["ORDERING"]) == (8, "NESTED")
    assert result["satellites_in_view_mean"] == pytest.approx(12 * (1 - 0.0117), abs=0.02)
    assert result["mean_error_deg"] == sorted(result["mean_error_deg"], reverse=True)
    assert (np.array(result["mean_error_deg"]) < result["timing_mean_error_deg"]).all()
    assert [each["error_ratio"][0] for each in result["failures"]] == pytest.approx(
        [np.sqrt(12 / 11)] * 12, abs=0.02
    )
    assert_released_keys("survey", result)
    # For 64 bursts, chance moves the 68th percentile by 11% (1 sigma).
    assert 0.75 < result["verification"]["achieved_over_predicted"] < 1.33
    assert result["placement"]["mask"].count("1") == 4


@pytest.mark.slow
def test_sky_with_no_position_counts_as_180_degrees(grbnet, tmp_path):
    two = grbnet(
        "survey",
        "--out",
        tmp_path,
        "--json",
        "--method",
        "xcorr",
        *COARSE,
        "--set",
        "constellation.equipped=['A1', 'B1']",
    ).json
    assert (two["mean_error_deg"], two["no_position_share"]) == ([180] * 4, [1] * 4)
    sunward = grbnet(
        "survey",
        "--out",
        tmp_path,
        "--json",
        "--method",
        "xcorr",
        *COARSE,
        "--set",
        "detector.geometry=7",
    ).json
    assert sunward["mean_error_deg"][3] > 180 * sunward["no_position_share"][3] > 10


@pytest.mark.parametrize(("equipped", "warned"), [("['A1', 'B1']", True), ("all", False)])
def test_a_mean_that_the_lack_of_positions_rules_is_explained(grbnet, tmp_path, equipped, warned):
    fleet = sets(f"constellation.equipped={equipped}")
    call = grbnet("survey", "--out", tmp_path, "--method=xcorr", *COARSE, *fleet)
    assert (call.status, "counts as 180 deg" in call.out) == (0, warned)


@pytest.mark.parametrize(
    ("setting", "word"),
    [
        ("constellation.equipped=101 101 101", "8 8 8"),
        ("detector.geometry=0", "geometry"),
        ("constellation.equipped=['A1']", "two satellites"),
        ("survey.place=25", "24 satellites"),
        ("spacecraft=[{walker='7/3/1', radius_km=8000}]", "evenly"),
        ("spacecraft=[{name='A1'}]", "named 'a1'"),
    ],
)
def test_bad_input_is_refused(grbnet, tmp_path, setting, word):
    grbnet("survey", "--out", tmp_path / "out", "--set", setting).refused(word)
    assert not list(tmp_path.iterdir())


def test_a_lunar_detector_narrows_a_run_in_one_direction():
    alone, helped = (
        emulate(world(PAPER, "burst.peak_flux=4", "burst.ra_deg=150", *extra))
        for extra in ((), ["spacecraft=[{kind='lunar'}]"])
    )
    assert "Moon" in helped.events[0].to_json()["delays"]
    assert helped.injected[0].credible_level < 0.998
    assert (
        helped.events[0].to_json()["timing"]["area90_deg2"]
        < 0.5 * alone.events[0].to_json()["timing"]["area90_deg2"]
    )
    assert first_notice_s(helped.events[0]) < 60


def test_any_walker_constellation_or_element_set_can_join(data):
    walker = emulate(
        world(
            PAPER,
            "constellation.equipped=[]",
            "burst.peak_flux=8",
            "spacecraft=[{walker='6/3/1', radius_km=42000}]",
        )
    )
    assert walker.events[0].to_json()["satellites"] == [
        "W1-1",
        "W1-2",
        "W2-1",
        "W2-2",
        "W3-1",
        "W3-2",
    ]
    assert walker.injected[0].miss_deg < 0.6
    listed = world(
        PAPER,
        "epoch=2020-05-06",
        f"spacecraft=[{{orbits='{data}/orbits/galileo-20126.tle', equipped=['E14', 'E18']}}]",
    )
    assert [each.name for each in listed.fleet.equipped[12:]] == ["E18", "E14"]


@pytest.mark.slow
@pytest.mark.parametrize("preset", PRESETS)
def test_the_shipped_fits_are_what_the_code_gives(preset):
    with campaign(workers=1) as trials:
        assert shipped_pulls(calibration_of(preset), trials), "run `make tables`"
