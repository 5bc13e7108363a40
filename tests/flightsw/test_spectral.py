import numpy as np
import pytest
from scipy import optimize, special, stats

from flightsw.trigger.engine import Trigger
from flightsw.trigger.focus import Focus
from flightsw.trigger.interface import Setup
from flightsw.trigger.patterns import Patterns, whitened
from flightsw.trigger.spectral import Spectral, best_fit, fit
from flightsw.trigger.veto import Veto
from groundsim.core.errors import InputError
from groundsim.core.spectra import CutoffPowerLaw
from groundsim.core.vectors import isotropic
from groundsim.emulator.algorithms import algorithm_factory
from groundsim.spacecraft.detector.patterns import SPECTRA, trigger_setup
from tests.helpers import world

BINS, AT = 7000, 6000


@pytest.fixture(scope="module")
def sky():
    return world("environment.preset=meo", "constellation.equipped=['A1']")


@pytest.fixture(scope="module")
def setup(sky):
    return trigger_setup(sky.fleet.equipped[0].detector)


def counts_with(setup, added=0.0, seed=0):
    mean = np.tile(setup.patterns.background * setup.bin_s, (BINS, 1, 1))
    return np.random.default_rng(seed).poisson(mean + added)


def detect(setup, counts, name="spectral", band=None, block=BINS):
    trigger = Trigger(setup, algorithm_factory(name, {}, band)(setup), [(5.8, True)])
    found = []
    for first in range(0, BINS, block):
        part = counts[first : first + block]
        found += trigger.feed(part, np.ones(part.shape[:2]), np.zeros(part.shape[:2]))[0]
    return found


def pulse(setup, pattern, sigma, shape):
    """Counts with that optimal signal to noise."""
    profile = np.zeros(BINS)
    profile[AT : AT + len(shape)] = shape
    added = np.multiply.outer(profile, pattern)
    return added * sigma / np.sqrt((added**2 / (setup.patterns.background * setup.bin_s)).sum())


def burst_pattern(sky, direction, spectrum=CutoffPowerLaw(-0.4, 530.0)):  # noqa: B008
    response = sky.fleet.equipped[0].response.for_spectrum(spectrum)
    return response.effective_area_cm2(np.array(direction, float))


@pytest.mark.parametrize("strength", [0.05, 3, 3000])
def test_the_fit_is_the_maximum_of_the_poisson_likelihood(strength):
    rng = np.random.default_rng(1)
    mean, pattern = rng.uniform(0.2, 30, 16), rng.uniform(0, 10, 16)
    counts = rng.poisson(mean + strength * pattern * rng.uniform(0.5, 2, 16)) + 1.0

    def cost(log_s):
        return -2 * stats.poisson.logpmf(counts, mean + np.exp(log_s) * pattern).sum()

    best = cost(-99) - optimize.minimize_scalar(cost, bounds=(-9, 12), method="bounded").fun
    assert fit(counts - mean, mean, np.ones(16), pattern) == pytest.approx(best, rel=1e-3)


def test_the_patterns_cover_the_sky_and_the_catalogue(sky, setup):
    rng, patterns = np.random.default_rng(2), setup.patterns
    units = whitened(patterns.burst, patterns.background)
    for spectra, least in ((SPECTRA, 0.96), ([CutoffPowerLaw(-0.8, 200.0)], 0.93)):
        areas = [burst_pattern(sky, isotropic(rng), each) for each in spectra for _ in range(100)]
        match = (whitened(np.array(areas), patterns.background) @ units.T).max(axis=1)
        assert np.quantile(match, 0.02) > least


@pytest.mark.parametrize("soft_weight", [1, 0.03])
def test_a_score_has_the_tail_of_its_sigma(setup, soft_weight):
    bright = setup.patterns.background * 0.256
    counts = np.random.default_rng(3).poisson(bright, (300_000, 4, 4)).astype(np.float32)
    wide = Setup(0.256, setup.plates, False, 4, setup.channels_kev, setup.patterns)
    expected = np.broadcast_to(bright, counts.shape).astype(np.float32)
    score, _ = Spectral(wide, 256, 256, 1, soft_weight).score(counts, expected, 0 * expected)
    # The trials are those at 5.5 sigma, which are more than at 3.2.
    assert 0.5 < (score > 3.2).mean() / special.ndtr(-3.2) < 1.1


def test_a_hard_burst_is_found_that_the_sum_of_the_channels_misses(sky, setup):
    added = pulse(setup, burst_pattern(sky, [0.8, 0.6, 0]), 10, np.ones(80))
    found = [
        [len(detect(setup, counts_with(setup, added, seed), name)) for seed in range(8)]
        for name in ("spectral", "coherent")
    ]
    assert found[0] == [1] * 8
    assert sum(found[1]) <= 1


def test_the_softest_spectrum_pays_for_its_weight_and_the_others_gain(sky, setup):
    def scores(spectrum):
        added = pulse(setup, burst_pattern(sky, [1, 0, 0], spectrum), 9, np.ones(85))
        expected = np.tile(setup.patterns.background * setup.bin_s, (BINS, 1, 1))
        found = [
            Spectral(setup, 3, 4096, 1, weight).score(expected + added, expected, 0 * expected)
            for weight in (1, 0.03)
        ]
        return [score.max() for score, _ in found]

    (soft_even, soft), (hard_even, hard) = scores(SPECTRA[0]), scores(SPECTRA[-1])
    assert 4 < soft_even**2 - soft**2 < -2 * np.log(0.03)
    assert hard > hard_even


@pytest.mark.parametrize("weight", [0, -1, 1.5, float("nan"), "x"])
def test_a_soft_weight_that_is_no_weight_is_refused(setup, weight):
    with pytest.raises(InputError, match=r"soft_weight \w"):
        algorithm_factory("spectral", {"soft_weight": weight})(setup)


def test_the_result_does_not_depend_on_the_blocks(sky, setup):
    counts = counts_with(setup, pulse(setup, burst_pattern(sky, [0, 1, 0]), 12, np.ones(30)))
    assert detect(setup, counts) == detect(setup, counts, block=37) != []


@pytest.mark.parametrize("name", ["spectral", "coherent", "focus", "focus_published", "windows"])
def test_an_algorithm_sees_only_its_band(setup, name):
    lowest = np.outer([1, 0, 1, 0], [1, 0, 0, 0])
    counts = counts_with(setup, pulse(setup, lowest, 30, np.ones(100)))
    assert detect(setup, counts, name, [25, 50])
    assert not detect(setup, counts, name, [50, 1000])


def test_a_band_must_keep_to_the_channels(setup):
    with pytest.raises(InputError, match="25, 50, 100, 300, 1000"):
        algorithm_factory("gbm", {}, [50, 200])(setup)


def test_a_plug_in_can_ask_for_channels(setup, tmp_path):
    (tmp_path / "hard.py").write_text(
        "class Hardest:\n"
        "    default_threshold, wants_channels = 6.0, True\n"
        "    def __init__(self, setup):\n"
        "        assert (setup.channels, setup.channels_kev) == (2, (100, 300, 1000))\n"
        "    def score(self, counts, expected, uncertainty):\n"
        "        assert counts.shape[1:] == expected.shape[1:] == uncertainty.shape[1:] == (4, 2)\n"
        "        return (counts - expected)[:, :, 1].max(axis=1) / 2, 1\n"
    )
    counts = counts_with(setup)
    counts[AT, 2, 3] += 30
    (found,) = detect(setup, counts, f"{tmp_path}/hard.py:Hardest", [100, 1000])
    assert found.fired == AT + 1


def test_focus_can_ask_for_two_plates():
    counts, expected = np.full((2, 200, 3), 40.0)
    counts[100:, 0] += 30
    counts[100:, 1] += 10
    ranked = [
        Focus(Setup(0.003, tuple("abc")), plates=each).score(counts, expected, 0 * expected)[0][-1]
        for each in (1, 2, 3)
    ]
    alone = Focus(Setup(0.003, ("b",))).score(counts[:, 1:2], expected[:, :1], 0 * expected[:, :1])
    assert ranked[0] > ranked[1] == alone[0][-1] > ranked[2] == 0


@pytest.mark.parametrize("sigma", [15, 60, 300])
@pytest.mark.parametrize("decay_bins", [1.5, 7, 30])
def test_a_soft_afterglow_is_suspect_without_an_overload(setup, sigma, decay_bins):
    glow = np.outer([0, 0, 1, 0], [10, 5, 1.5, 0.1])
    added = pulse(setup, glow, sigma, np.exp(-np.arange(400) / decay_bins))
    verdicts = {each.veto for each in detect(setup, counts_with(setup, added))}
    assert verdicts and verdicts <= {Veto.AFTERGLOW, Veto.SPIKE}


def test_a_bright_hard_afterglow_is_known_by_its_dark_neighbours(sky, setup):
    along_normal = burst_pattern(sky, [1, 0, 0])
    shape = np.exp(-np.arange(100) / 4)
    glow, burst = (
        detect(setup, counts_with(setup, pulse(setup, each, 80, shape)))
        for each in (along_normal * np.eye(4)[0, :, None], along_normal)
    )
    assert {each.veto for each in glow} == {Veto.AFTERGLOW}
    assert burst[-1].veto is Veto.NONE


def test_bursts_pass_from_any_side_but_a_rise_of_all_plates_does_not(sky, setup):
    rng = np.random.default_rng(4)
    directions = [[0, 0, 1], [0, 0, -1], *(isotropic(rng) for _ in range(28))]
    passed = [
        any(
            each.veto is Veto.NONE
            for each in detect(
                setup, counts_with(setup, pulse(setup, burst_pattern(sky, way), 12, np.ones(60)), n)
            )
        )
        for n, way in enumerate(directions)
    ]
    assert all(passed[:2]) and sum(passed) >= 29
    rise = pulse(setup, setup.patterns.background, 25, np.ones(300))
    assert {each.veto for each in detect(setup, counts_with(setup, rise))} == {Veto.PATTERN}


@pytest.mark.parametrize(
    ("epeak_kev", "bins", "flare"), [(30, 600, True), (200, 600, False), (30, 30, False)]
)
def test_only_an_excess_that_is_soft_and_lasts_is_taken_for_a_flare(
    sky, setup, epeak_kev, bins, flare
):
    source = burst_pattern(sky, [0.7, 0.7, 0.14], CutoffPowerLaw(-1.0, epeak_kev))
    found = detect(setup, counts_with(setup, pulse(setup, source, 11, np.ones(bins))))
    assert {each.veto is Veto.SOFT for each in found} == {flare}


def test_patterns_of_another_detector_are_refused():
    patterns = Patterns(np.ones((1, 2, 1)), np.zeros(1, int), np.ones((1, 2, 1)), np.ones((2, 1)))
    with pytest.raises(ValueError, match="other plates"):
        Setup(0.003, ("a",), patterns=patterns)


@pytest.mark.parametrize("strength", [0.0, 0.1, 3.0, 3000.0])
def test_the_best_fit_is_the_best_of_all_fits(setup, strength):
    rng, patterns = np.random.default_rng(2), setup.patterns.columns
    for _ in range(20):
        mean = setup.patterns.background.ravel() / setup.patterns.background.max()
        mean = mean * 10 ** rng.uniform(0, 4) * (rng.random(len(mean)) > 0.1)
        burst = patterns[rng.integers(len(patterns))]
        excess = rng.poisson(mean + strength * mean.sum() * burst / burst.sum()) - mean
        sums = excess, mean, 1 + rng.random(len(mean))
        each = [fit(*sums, pattern) for pattern in patterns]
        assert best_fit(*sums, patterns) == (np.argmax(each), max(each))
