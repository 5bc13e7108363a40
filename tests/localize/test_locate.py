from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from groundsim.core.lightcurve import LightCurve
from groundsim.core.observation import NotLocalizedError, SpacecraftData
from groundsim.core.skymap import pixel_directions
from groundsim.core.vectors import separation_deg, tangents, unit
from groundsim.localize.delays import Arrivals
from groundsim.localize.findings import ArrivalScatter
from groundsim.localize.locate import locate
from groundsim.localize.refinement import build_map
from groundsim.localize.scan import OnOffScan
from groundsim.localize.search import find_burst
from groundsim.localize.timing import TimingLikelihood
from groundsim.localize.window import find_window
from groundsim.localize.xcorr import helpful_plates, pair_lags
from groundsim.studies.common.snapshot import cramer_rao_bound
from tests.helpers import PAPER, scenario, world
from tests.localize.sky import SEEN, TRUTH, C, Sky, bound_deg, with_views, without_normals

BOUND_DEG = bound_deg(Sky().observe())
METHODS = ["xcorr", "timing", "joint"]


def holds_truth(found, radius_deg):
    assert found.skymap.level_at(TRUTH) < 0.998
    assert found.skymap.radius_deg(0.68) < radius_deg


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_regions_are_calibrated_on_an_independent_simulator(method):
    results = [locate(Sky(seed, span_s=(-3, 4)).observe(), method) for seed in range(40)]
    assert stats.kstest([each.skymap.level_at(TRUTH) for each in results], "uniform").pvalue > 0.005
    errors_deg = [separation_deg(each.skymap.best, TRUTH) for each in results]
    assert np.quantile(errors_deg, 0.68) < 1.35 * BOUND_DEG
    assert sum(bool(each.warnings) for each in results) <= 1


@pytest.mark.parametrize("method", METHODS)
def test_unequal_bins_gaps_and_a_sloping_background(method):
    def with_gaps(spacecraft):
        number = int(spacecraft.name[1])
        outside_gap = abs(spacecraft.curve.start_s - (number - 3.7)) > 0.04 * (number + 1)
        return replace(spacecraft, curve=spacecraft.curve.rows(outside_gap))

    observation = Sky(1, bins_s=(0.003, 0.001, 0.008, 0.016), slope_per_s=0.02).observe()
    holds_truth(locate(with_views(observation, with_gaps), method), 1.6 * BOUND_DEG)


@pytest.mark.slow
def test_a_long_burst_from_fast_satellites():
    def spikes(rng, count):
        peaks_s = np.random.default_rng(0).uniform(0, 60, 25)
        return rng.choice(peaks_s, count) + rng.normal(0, 0.004, count)

    observation = Sky(2, photons=spikes, fluence=20, span_s=(-20, 80), speed_km_s=30).observe()
    found = locate(observation, "timing")
    holds_truth(found, 0.15)
    assert found.window_s[1] - found.window_s[0] > 55

    # The first pulses come before the satellites have moved far, so the late ones test the motion.
    def late_pulses(spacecraft):
        return replace(spacecraft, curve=spacecraft.curve.rows(spacecraft.curve.start_s > 35))

    late = with_views(observation, late_pulses)
    holds_truth(locate(late, "timing"), 0.15)
    at_rest = with_views(late, lambda each: replace(each, velocity_km_s=np.zeros(3)))
    assert separation_deg(locate(at_rest, "timing").skymap.best, TRUTH) > 0.5


def test_a_burst_that_nearly_fills_the_curves_keeps_its_background():
    def humps(rng, count):
        return rng.choice([0, 22, 26, 30, 34, 38, 42], count) + rng.normal(0, 1.5, count)

    observation = Sky(4, photons=humps, fluence=200, span_s=(-9, 75)).observe()
    window = find_window(find_burst([OnOffScan(each) for each in observation.satellites], None))
    assert window.start_s < -9
    for interval in window.intervals:
        quiet = interval.spacecraft.curve.between(55, 75)
        quiet_rates = quiet.band_counts.sum(axis=0) / quiet.exposure_s.sum(axis=0)
        fitted_rates = interval.background / interval.curve.exposure_s
        assert abs(fitted_rates / quiet_rates - 1).max() < 0.03


def test_planetary_baselines_need_aberration():
    found = locate(Sky(3, far_km=((1.5e8, -1e8, 3e7), (-2e7, 9e7, 1.1e8))).observe(), "timing")
    holds_truth(found, 1 / 3600)
    assert found.skymap.level_at(SEEN) > 0.999


def test_two_satellites_give_a_ring():
    observation = Sky(4, satellites=2, fluence=3).observe()
    skymap = locate(observation, "timing").skymap
    axis = unit(observation.satellites[0].position_km - observation.satellites[1].position_km)
    east, north = tangents(axis)
    angle = np.linspace(0, 2 * np.pi, 50)[:, None]
    across = np.cos(angle) * east + np.sin(angle) * north
    ring = (TRUTH @ axis) * axis + np.sqrt(1 - (TRUTH @ axis) ** 2) * across
    assert skymap.level_at(ring).max() < 0.999
    assert skymap.area_deg2(0.9) < 400


def test_three_satellites_give_both_mirror_solutions_until_the_rates_decide():
    observation = Sky(5, satellites=3, fluence=3).observe()
    one, two, three = (spacecraft.position_km for spacecraft in observation.satellites)
    normal = unit(np.cross(two - one, three - one))
    found = locate(observation)
    for skymap, share in ((found.timing_map, 0.5), (found.skymap, 1.0)):
        side = np.array(
            [
                pixel_directions(order, np.array([pixel]))[0] @ normal
                for order, pixel in zip(skymap.order[:3000], skymap.pixel, strict=False)
            ]
        )
        on_true_side = skymap.probability[:3000][side * (TRUTH @ normal) > 0].sum()
        assert on_true_side == pytest.approx(share, abs=0.05)


@pytest.mark.parametrize("method", METHODS)
def test_a_wrong_clock_is_named_and_does_not_drag(method):
    found = locate(Sky(6, clock_errors_s=(0, 0, 0.05)).observe(), method)
    (warning,) = found.warnings
    assert warning.startswith("S2 contradicts")
    holds_truth(found, 1.5 * BOUND_DEG)


def test_stated_clock_errors_widen_the_map():
    errors = tuple(np.random.default_rng(0).normal(0, 0.005, 8))
    observation = Sky(7, clock_errors_s=errors).observe()
    stated = with_views(observation, lambda each: replace(each, clock_sigma_s=0.005))
    found = locate(stated, "timing")
    holds_truth(found, 5)
    assert found.skymap.radius_deg(0.68) > 2
    assert not found.warnings


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("height", "bins", "plates", "at_s"),
    [(5000, 1, 4, 0.2), (150, 1, 4, 0.05), (300, 15, 1, 0.3), (3000, 10, 1, -0.2)],
)
def test_a_particle_hit_is_named_and_does_not_drag(method, height, bins, plates, at_s):
    observation = Sky(8).observe()
    curve = observation.satellites[3].curve
    row = np.searchsorted(curve.start_s, at_s)
    afterglow = np.rint(height * np.exp(-np.arange(6 * bins) / (bins - 0.9)))
    curve.band_counts[row : row + 6 * bins, :plates] += afterglow[:, None]
    found = locate(observation, method)
    holds_truth(found, 1.5 * BOUND_DEG)
    assert "S3 has a spike" in [warning[:14] for warning in found.warnings]
    assert all(warning.startswith("S3") for warning in found.warnings)


def test_hits_on_two_satellites_at_once_are_no_burst_unless_the_others_are_few():
    def hit_twice(satellites):
        observation = Sky(8, satellites, fluence=0).observe()
        for spacecraft in observation.satellites[:2]:
            row = np.searchsorted(spacecraft.curve.start_s, 0.2)
            spacecraft.curve.band_counts[row : row + 5, 0] += 80
        return [OnOffScan(each) for each in observation.satellites]

    with pytest.raises(NotLocalizedError, match="at most two satellites"):
        find_burst(hit_twice(8), None)
    assert find_burst(hit_twice(4), None).time_s == pytest.approx(0.2, abs=0.05)


def test_a_dead_plate_does_not_drag_joint():
    observation = Sky(9, photons=lambda rng, count: rng.normal(0, 0.2, count), fluence=2).observe()
    spacecraft = observation.satellites[1]
    spacecraft.curve.band_counts[:, np.argmax(spacecraft.response.normal @ TRUTH)] = 0
    found = locate(observation)
    holds_truth(found, 1.5)
    assert any("S1" in warning for warning in found.warnings)


@pytest.mark.parametrize("method", METHODS)
def test_order_and_names_change_nothing(method):
    observation = Sky(10).observe()
    satellites = [
        replace(each, name=f"Z{9 - int(each.name[1])}") for each in reversed(observation.satellites)
    ]
    renamed = replace(observation, satellites=satellites)
    assert np.array_equal(
        locate(observation, method).skymap.probability, locate(renamed, method).skymap.probability
    )


def test_one_satellite_with_normals_gives_a_broad_position():
    found = locate(Sky(11, satellites=1).observe())
    holds_truth(found, 40)
    assert found.timing_map is None


@pytest.mark.parametrize("slope", [0, 0.004])
def test_background_alone_is_refused(slope):
    for seed in range(25):
        with pytest.raises(NotLocalizedError, match="no burst"):
            locate(Sky(seed, satellites=1 + seed % 8, fluence=0, slope_per_s=slope).observe())


def test_other_refusals():
    with pytest.raises(NotLocalizedError, match="two satellites"):
        locate(with_views(Sky(satellites=1).observe(), without_normals))
    apart = with_views(
        Sky(satellites=3).observe(),
        lambda each: replace(each, curve=each.curve.shifted(100 * int(each.name[1]))),
    )
    with pytest.raises(NotLocalizedError, match="do not overlap"):
        locate(apart)
    lonely = Sky(fluence=0).observe()
    lonely.satellites[2].curve.counts[2000:2020, 0] += 200
    with pytest.raises(NotLocalizedError, match="only S2"):
        locate(lonely)


def test_satellites_below_threshold_add_up():
    found = locate(Sky(12, satellites=12, fluence=0.13).observe())
    holds_truth(found, 15)


def arrivals_of(count, errors_s=0.002):
    rng = np.random.default_rng(count)
    positions = 3e4 * unit(rng.standard_normal((count, 3)))
    curve = LightCurve([0.0, 1.0], [1, 1])
    satellites = [SpacecraftData(str(n), curve, each) for n, each in enumerate(positions)]
    time_s = 7 - positions @ TRUTH / C + errors_s * rng.standard_normal(count)
    return Arrivals.independent(satellites, 0.0, time_s, 0.002)


@pytest.mark.parametrize("count", [2, 3, 4, 9])
def test_the_wavefront_beats_a_brute_force_search(count):
    arrivals = arrivals_of(count)

    def chi2(directions):
        return count * ((arrivals.time_s + directions @ arrivals.position_km.T / C) / 0.002).var(-1)

    least = chi2(pixel_directions(7, np.arange(12 << 14))).min()
    found = chi2(TimingLikelihood(arrivals).wavefront().direction)
    assert found == pytest.approx(least - 0.1, abs=0.1 + 1e-6)


def test_correlated_arrival_times_score_as_a_numerical_integral_over_their_origin():
    arrivals = arrivals_of(5, errors_s=0.0005)
    shared = np.array([0, 0, 0.003, 0.003, -0.001])
    arrivals = replace(arrivals, covariance=arrivals.covariance + np.outer(shared, shared))
    directions = unit(TRUTH + 0.01 * np.random.default_rng(0).standard_normal((6, 3)))
    residuals = arrivals.time_s + directions @ arrivals.position_km.T / C
    origins = np.linspace(6.98, 7.02, 400)[:, None, None]
    density = stats.multivariate_normal(cov=arrivals.covariance).pdf(residuals - origins)
    difference = TimingLikelihood(arrivals)(directions, 0.0) - np.log(density.sum(axis=0))
    assert np.ptp(difference) < 0.01


def test_clocks_that_are_all_worse_than_stated_widen_the_map_and_none_is_blamed():
    good, bad = (TimingLikelihood(arrivals_of(12, each)) for each in (0.002, 0.012))
    assert good.report()[1] == []
    assert [type(each) for each in bad.report()[1]] == [ArrivalScatter]
    narrow, wide = (build_map(each, each.finest_rad) for each in (good, bad))
    assert wide.radius_deg(0.68) / narrow.radius_deg(0.68) == pytest.approx(6, rel=0.4)


@pytest.mark.parametrize("sigma_deg", [0.001, 0.3, 5])
def test_a_map_has_the_areas_of_a_gaussian(sigma_deg):
    def score(directions, blur_rad):
        variance = sigma_deg**2 + np.degrees(blur_rad) ** 2
        return -0.5 * separation_deg(directions, TRUTH) ** 2 / variance

    skymap = build_map(score, np.radians(sigma_deg))
    assert (skymap.probability.sum(), skymap.area_sr.sum()) == pytest.approx((1, 4 * np.pi))
    assert skymap.area_deg2(0.9) == pytest.approx(
        -2 * np.pi * np.log(0.1) * sigma_deg**2, rel=0.015
    )


@pytest.mark.parametrize("cells", [400, 401])
def test_cross_correlation_has_no_half_bin_bias(cells):
    time = np.arange(cells)
    curves = 1000 * np.exp(-0.5 * ((time - np.array([[190], [197.3]])) / 12) ** 2)
    assert pair_lags(curves, np.ones_like(curves), 50).lag == pytest.approx([7.3], abs=0.01)


def test_only_plates_that_help_are_co_added():
    # A second plate helps once it has more than sqrt(2) - 1 of the first one's signal.
    assert helpful_plates(np.array([0.41, 0, 1]), np.ones(3)).tolist() == [2]
    assert helpful_plates(np.array([0.42, 0, 1]), np.ones(3)).tolist() == [2, 0]


@pytest.mark.parametrize("sigma_s", [0.16, 1.5])  # The wide one's grid is coarser than the bins.
def test_the_bound_of_a_faint_gaussian_has_its_closed_form(sigma_s):
    settings = ("burst.shape=gaussian", f"burst.width_s={sigma_s}")
    sky = world(PAPER, *settings)
    direction, when = sky.truth.bursts[0].direction, np.array([sky.timeline.epoch_s + 12.5])
    peak = 0.12 * 0.256 / (sigma_s * np.sqrt(2 * np.pi) * (2 * stats.norm.cdf(0.128 / sigma_s) - 1))
    fisher = np.zeros((3, 3))
    for satellite in sky.fleet.equipped:
        peak_rates = peak * satellite.effective_area_cm2(when, direction)
        information = (peak_rates**2).sum() / 14_400 * np.sqrt(np.pi) / (2 * sigma_s)
        position_km = satellite.orbit.state(when)[0][0]
        gradient = np.append(np.array(tangents(direction)) @ position_km / C, 1)
        fisher += information * np.outer(gradient, gradient)
    expected = np.degrees(np.sqrt(np.trace(np.linalg.inv(fisher)[:2, :2])))
    faint = scenario(PAPER, *settings, "burst.peak_flux=0.12")
    assert cramer_rao_bound(faint) == pytest.approx(expected, rel=0.02)
    assert cramer_rao_bound(scenario(PAPER, "constellation.equipped=['A1', 'B1']")) == 180
