"""Instruments that differ in their bins, their bands and their backgrounds."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from groundsim.core.lightcurve import LightCurve
from groundsim.core.observation import Observation, SpacecraftData
from groundsim.core.vectors import LIGHT_KM_S, from_radec, isotropic
from groundsim.localize import forward
from groundsim.localize.background import fit_background
from groundsim.localize.columns import in_columns
from groundsim.localize.distortion import KnownError, Shapes, distortion_shapes, model_errors
from groundsim.localize.findings import ShortenedWindow, Spike, UnlikeShapes
from groundsim.localize.locate import locate
from groundsim.localize.refinement import build_map
from groundsim.localize.scan import OnOffScan
from groundsim.localize.search import find_burst
from groundsim.localize.window import find_window
from tests.helpers import read_observation, scenario
from tests.localize.sky import EPOCH, SEEN, TRUTH, Sky, with_views
from tests.localize.test_honesty import are_honest
from tools import instruments
from tools.instruments import Cell
from tools.trials import trial_observation

CASE_SOURCE, CASE_DELAY_S = from_radec(140, 25), 3.21421


def lag_and_sigma_s(found):
    far, near = sorted(found.delays, key=lambda each: each.name)
    return near.mean_s - far.mean_s, np.hypot(near.sigma_s, far.sigma_s)


@pytest.mark.parametrize(
    ("case", "most_sigma_s"),
    [("unequal_bins", 0.02), ("band_lag", 0.2), ("bright_called_faint", 0.02)],
)
def test_the_cases_give_their_delay(reference, case, most_sigma_s):
    found = locate(read_observation(reference / "cases" / case / "obs.toml"))
    lag_s, sigma_s = lag_and_sigma_s(found)
    assert abs(lag_s - CASE_DELAY_S) < 2 * sigma_s < 2 * most_sigma_s
    assert found.skymap.level_at(CASE_SOURCE) < 0.9
    assert any(isinstance(each, UnlikeShapes) for each in found.findings) == (case == "band_lag")


def test_an_observation_file_states_the_bands_of_plain_tables(reference, grbnet, tmp_path):
    shutil.copytree(
        reference / "cases/unequal_bins", tmp_path / "in", copy_function=shutil.copyfile
    )
    path = tmp_path / "in/obs.toml"
    text, sigmas_s = path.read_text(), []
    for far in ("[25, 150]", "[100, 1000]"):
        stated = text.replace('"near.csv"', '"near.csv"\nband_kev = [25, 150]')
        path.write_text(stated.replace('"far.csv"', f'"far.csv"\nband_kev = {far}'))
        call = grbnet("localize", path, "--out", tmp_path / "out", "--json")
        assert "ignored" not in call.err
        sigmas_s.append(call.json["events"][0]["delays"]["far"]["sigma_s"])
    assert sigmas_s[0] < 0.02 < 0.1 < sigmas_s[1]


def test_a_pure_lag_is_covered_only_if_the_bands_are_stated():
    lagged = Sky(3, satellites=3, fluence=30, clock_errors_s=(0, 0.004)).observe()
    assert locate(lagged, "timing").skymap.level_at(TRUTH) > 0.99
    bands = {"S0": (100, 1000), "S1": (25, 150), "S2": (100, 1000)}
    stated = with_views(lagged, lambda each: replace(each, band_kev=bands[each.name]))
    assert locate(stated, "timing").skymap.level_at(TRUTH) < 0.8


def assert_neither_narrow_nor_wide(levels):
    assert are_honest(levels)
    assert stats.binomtest(int((levels < 0.68).sum()), len(levels), 0.8, "greater").pvalue > 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    "cell",
    [
        Cell("3 to 768 ms", "alike", 300, 4),
        Cell("50 ms and 2.95 s", "alike", 1000, 2),
        Cell("16 ms", "unlike, stated", 100, 4),
    ],
    ids=lambda cell: f"{cell.bins}, {cell.bands}",
)
def test_regions_hold_on_simulated_instruments(cell):
    observed = (instruments.observe(cell, seed) for seed in range(24))
    assert_neither_narrow_nor_wide(np.array([locate(x).skymap.level_at(at) for x, at in observed]))


@pytest.mark.parametrize("seed", [1, 5, 7])
def test_a_wide_bin_in_another_band_is_not_trusted_for_the_tail_that_it_cuts(seed):
    observation, truth = instruments.observe(
        Cell("50 ms and 2.95 s", "unlike, stated", 100, 4), seed
    )
    assert locate(observation).skymap.level_at(truth) < 0.99


def test_wide_bins_are_no_evidence_that_the_curves_are_alike():
    observation, truth = instruments.observe(Cell("3 to 768 ms", "unlike", 1000, 12), 11)
    found = locate(observation)
    assert any(isinstance(each, UnlikeShapes) for each in found.findings)
    assert found.skymap.level_at(truth) < 0.99


def test_the_delay_between_channels_takes_the_lag_of_a_slanted_plate_off_its_time():
    burst = {"shape": "norris", "width_s": 0.3, "evolution": 0.4}
    world, observation = trial_observation(scenario(), 1, (30, 30), burst, None)
    scans = [OnOffScan(each) for each in in_columns(list(observation.satellites))]
    window = find_window(find_burst(scans, observation.search_s))
    arrivals = forward.solved(window, forward.first_fit(window), ()).timing.arrivals
    truth = from_radec(world.scenario.burst[0].ra_deg, world.scenario.burst[0].dec_deg)
    errors_s = arrivals.time_s + arrivals.position_km @ truth / LIGHT_KM_S
    assert np.std(errors_s) < 0.6 * np.std(errors_s + arrivals.removed_s)


def test_a_thin_ring_with_wide_tails_keeps_the_width_of_its_core():
    def log_likelihood(directions, blur_rad):
        sigmas = np.hypot([[1e-3], [3e-2]], blur_rad)
        return np.log([0.99, 0.01] @ stats.norm.pdf(directions[:, 2], 0, sigmas) + 1e-300)

    # A band of the half width h about a great circle has the area 4 pi h.
    area_deg2 = 4 * np.pi * 1e-3 * stats.norm.ppf(0.5 + 0.34 / 0.99) * np.degrees(1) ** 2
    assert build_map(log_likelihood, 1e-3).area_deg2(0.68) == pytest.approx(area_deg2, rel=0.15)


def test_regions_hold_on_real_curves_that_are_split_at_random(data):
    observed = (
        instruments.split(data, each, seed)
        for each in instruments.REAL_SPLITS[:6]
        for seed in range(4)
    )
    assert_neither_narrow_nor_wide(np.array([locate(x).skymap.level_at(at) for x, at in observed]))


def test_a_burst_within_one_wide_bin_is_not_timed_more_finely_than_that_bin():
    rng, sigmas_s = np.random.default_rng(0), []
    for phase in (0.3, 0.5, 0.7):
        satellites = []
        for name, bin_s, km in (("near", 0.002, 0.0), ("far", 1.0, 3e6)):
            edges_s = np.arange(-30, 30, bin_s) - phase * bin_s
            mean = 2000 * bin_s + 5000 * np.diff(stats.norm.cdf(edges_s, 0, 0.01))
            satellites.append(
                SpacecraftData(name, LightCurve(edges_s[:-1], rng.poisson(mean)), [km, 0, 0])
            )
        lag_s, sigma_s = lag_and_sigma_s(locate(Observation(EPOCH, satellites)))
        assert abs(lag_s) < 2 * sigma_s
        sigmas_s.append(sigma_s)
    assert np.mean(sigmas_s) == pytest.approx(1 / np.sqrt(12), rel=0.25)


def test_the_model_errors_are_those_of_generalised_least_squares():
    rng, time = np.random.default_rng(0), np.arange(40.0)
    flux = 30 * np.exp(-(((time - 18) / 5) ** 2))[None]
    slope = np.gradient(flux, axis=1)
    weight, data = rng.uniform(0.5, 2, (1, 40)), rng.normal(0, 1, (1, 40))
    edges = rng.uniform(0, 1, 41)
    known = KnownError(np.array([[np.ones(40)], [time]]), np.array([[1, 0.01], [0.01, 0.001]]))
    shapes = Shapes(flux, slope, np.gradient(slope, axis=1))
    aliasing, distortions = np.array([[edges[:-1]], [edges[1:]]]), distortion_shapes(flux, weight)
    found = model_errors(weight * data, weight, shapes, aliasing, [known], distortions, 1e4)

    def fitted(covariance):
        design = np.vstack([slope, flux])
        inverse = np.linalg.inv(design @ np.linalg.solve(covariance, design.T) + np.diag([0, 1]))
        return np.array([inverse[0] @ design @ np.linalg.solve(covariance, data[0]), inverse[0, 0]])

    noise, moved = np.diag(1 / weight[0]), (np.eye(40, 41) - np.eye(40, 41, 1)) * edges
    background = known.shapes[:, 0].T @ known.covariance @ known.shapes[:, 0]
    lost = np.diag(0.4**2 * (edges[:-1] ** 2 + edges[1:] ** 2) / 2)
    further = fitted(noise + moved @ moved.T + lost + background) - fitted(noise)
    assert further == pytest.approx([found.offset, found.known_variance + found.aliasing_variance])


def test_a_steep_rise_at_the_end_of_a_file_does_not_lift_the_background():
    time = np.arange(300.0)
    mean = 200 + 0.1 * time + 2e4 * np.exp((time - 300) / 15)
    counts = np.random.default_rng(0).poisson(mean)[:, None].astype(float)
    (coefficients,), (covariance,) = fit_background(
        counts, np.ones_like(counts), abs(time - 100) < 20
    )
    terms = (-1 / 3) ** np.arange(3)
    assert abs(terms @ coefficients - 210) < 2 * np.sqrt(terms @ covariance @ terms) < 100


@pytest.mark.parametrize("gap_s", [(-0.2, 0.7), (-7, -5.9), (7.5, 9), (20, 30)])
def test_a_scan_with_a_gap_is_the_scan_of_the_curve_with_that_gap(gap_s):
    quick = OnOffScan(Sky(satellites=1).observe().satellites[0]).without(*gap_s)
    for one, other in zip(quick._statistics, OnOffScan(quick.spacecraft)._statistics, strict=True):
        assert one == pytest.approx(other, abs=1e-4)


def test_a_gap_that_all_satellites_share_is_not_timed_as_if_it_were_the_onset():
    def with_gap(spacecraft):
        curve = spacecraft.curve
        return replace(spacecraft, curve=curve.rows(abs(curve.start_s + 0.05) > 0.25))

    for seed in range(3):
        sky = Sky(seed, 4, 30, lambda rng, count: rng.gamma(2, 0.1, count), bins_s=(0.016,))
        # The tail alone is nearly an exponential, in which a delay is only a factor.
        assert locate(with_views(sky.observe(), with_gap), "timing").skymap.radius_deg(0.68) > 5


def test_a_burst_without_any_background_is_placed():
    def burst_alone(spacecraft):
        curve = spacecraft.curve
        time_s = curve.middle_s + spacecraft.position_km @ TRUTH / 299_792.458
        mean = 100 * np.exp(-((time_s / 0.03) ** 2))
        return replace(
            spacecraft, curve=LightCurve(curve.start_s, rng.poisson(mean)), response=None
        )

    rng = np.random.default_rng(0)
    found = locate(with_views(Sky(satellites=5).observe(), burst_alone))
    assert found.skymap.level_at(TRUTH) < 0.998
    assert (len(found.satellites), found.warnings) == (5, [])


def one_curve_each(fluence_until, bins_s, background_per_s, seed, flank_s=2.0):
    """Satellites a tenth of a light-second out, and the delay at each. `fluence_until` takes the
    times and the satellite's number."""
    rng, satellites, delays_s = np.random.default_rng(seed), [], {}
    for number, bin_s in enumerate(bins_s):
        position_km = 0.1 * LIGHT_KM_S * isotropic(rng)
        edges_s = np.arange(-flank_s, 3 * flank_s, bin_s) + bin_s * rng.random()
        mean = background_per_s * bin_s + np.diff(fluence_until(edges_s, number))
        delays_s[f"S{number}"] = delay_s = -position_km @ SEEN / LIGHT_KM_S
        curve = LightCurve(edges_s[:-1] + delay_s, rng.poisson(mean))
        satellites.append(SpacecraftData(f"S{number}", curve, position_km))
    return Observation(EPOCH, satellites), delays_s


def steep_pulse(counts, decay_s):
    """It rises in a twentieth of its decay time."""

    def fluence_until(time_s, _):
        since = np.maximum(time_s, 0) / decay_s
        return counts * (1 - (20 * np.exp(-since) - np.exp(-20 * since)) / 19)

    return fluence_until


def test_the_template_does_not_delay_a_bright_edge():
    pulls = []
    for seed in range(8):
        observation, delays_s = one_curve_each(steep_pulse(2e6, 0.3), (0.003, 0.048), 1e3, seed)
        lag_s, sigma_s = lag_and_sigma_s(locate(observation))
        pulls.append((lag_s - (delays_s["S1"] - delays_s["S0"])) / sigma_s)
    assert stats.chi2.sf(np.sum(np.square(pulls)), len(pulls)) > 0.01


def test_an_edge_within_equal_bins_is_not_timed_too_finely():
    observed = (one_curve_each(steep_pulse(3e6, 0.3), [0.048] * 4, 1e3, x) for x in range(16))
    assert are_honest(np.array([locate(each).skymap.level_at(TRUTH) for each, _ in observed]))


def test_a_satellite_whose_bins_are_nearly_all_empty_keeps_its_burst():
    for seed in range(6):
        bins_s = (1e-4, 2e-3) * 2
        found = locate(one_curve_each(steep_pulse(250, 0.003), bins_s, 500, seed, 0.1)[0])
        assert not found.left_out
        assert not any(isinstance(each, Spike | ShortenedWindow) for each in found.findings)


def test_the_early_pulse_of_a_stated_hard_band_is_no_hit_and_its_lag_is_covered():
    bands_kev = [(15, 80), (80, 1000), (25, 150)]

    def fluence_until(time_s, number):
        width_s = 0.1 * (np.sqrt(np.prod(bands_kev[number])) / 100) ** -0.4
        return 1e5 * stats.invgauss.cdf(time_s / width_s, 0.5, scale=4)

    levels = []
    for seed in range(8):
        observation = one_curve_each(fluence_until, (0.008, 0.016, 0.064), 1e3, seed)[0]
        found = locate(
            with_views(observation, lambda x: replace(x, band_kev=bands_kev[int(x.name[1])]))
        )
        assert not any(isinstance(each, Spike | UnlikeShapes) for each in found.findings)
        levels.append(found.skymap.level_at(TRUTH))
    assert are_honest(np.array(levels))
