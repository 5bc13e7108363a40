import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flightsw.trigger.background import Background
from flightsw.trigger.coherent import Coherent
from flightsw.trigger.engine import Trigger
from flightsw.trigger.focus import Focus
from flightsw.trigger.interface import Setup
from flightsw.trigger.veto import Veto
from flightsw.trigger.windows import Batse, Gbm, Windows

SETUP = Setup(0.003, ("+X", "-X", "+Y", "-Y"))
TIME = np.arange(50_000) * 0.003
ALGORITHMS = [Coherent, Focus, Windows, Gbm, Batse]


def counts_of(relative, seed=0):
    return np.random.default_rng(seed).poisson(43.2 * np.broadcast_to(relative, (len(TIME), 4)))


def box(start_s, length_s, *heights):
    return np.outer((start_s <= TIME) & (start_s + length_s > TIME), heights)


def detect(counts, algorithm=Coherent, live=None, particles=None, block=4096, setup=SETUP):
    search = algorithm(setup)
    trigger = Trigger(setup, search, [(search.default_threshold, True)])
    live = np.ones(counts.shape) if live is None else live
    particles = np.zeros(counts.shape) if particles is None else particles
    parts = (slice(at, at + block) for at in range(0, len(counts), block))
    return [
        each
        for rows in parts
        for each in trigger.feed(counts[rows, :, None], live[rows], particles[rows])[0]
    ] + trigger.finish()[0]


def fired_s(*arguments, **options):
    return [each.fired * 0.003 for each in detect(*arguments, **options) if each.veto is Veto.NONE]


def sigma(counts, mean):
    deviance = 2 * np.maximum(counts * np.log(np.maximum(counts, 1e-9) / mean) - counts + mean, 0)
    return np.sqrt(deviance) * (counts > mean)


@given(st.integers(0, 10**6), st.sampled_from([0.3, 5.0, 43.2]))
def test_focus_equals_an_exhaustive_search(seed, mean):
    rng = np.random.default_rng(seed)
    expected = (mean * rng.uniform(0.5, 1.5, (250, 1))).astype(np.float32)
    counts = rng.poisson(
        expected
        * (1 + 1.5 * rng.uniform() / np.sqrt(mean) * (abs(np.arange(250) - 150) < 30))[:, None]
    ).astype(np.float32)
    score, _ = Focus(Setup(0.003, ("a",)), mu_min=1, trials_weight=0).score(
        counts, expected, 0 * expected
    )
    best = np.array(
        [
            sigma(
                np.cumsum(counts[end::-1], dtype=float), np.cumsum(expected[end::-1], dtype=float)
            ).max()
            for end in range(250)
        ]
    )
    assert score == pytest.approx(np.where(best >= 3, best, 0), abs=1e-6)


@pytest.mark.parametrize("plain_sigma", [2.3, 2.6, 2.95])
def test_focus_reports_a_long_window_that_its_bonus_lifts_over_the_floor(plain_sigma):
    expected = np.full((1000, 1), 1000.0)
    # The excess fades a little, so that the best window is the whole of it.
    counts = expected + plain_sigma * np.linspace(1.1, 0.9, 1000)[:, None]
    score, length = Focus(Setup(0.003, ("a",)), mu_min=1).score(counts, expected, 0 * expected)
    assert length[-1] == 1000
    assert score[-1] == pytest.approx(np.sqrt(plain_sigma**2 + 2 * np.log(8)), abs=0.01)


def test_windows_take_the_second_best_plate():
    counts = counts_of(1 + box(1, 0.5, 0.4, 0, 0.2, 0))[:800].astype(np.float32)
    score, _ = Windows(SETUP, [60], [5.0], plates=2).score(
        counts, np.full_like(counts, 43.2), 0 * counts
    )
    sums = np.array([counts[end - 20 : end].sum(axis=0) for end in range(20, 801, 10)], float)
    second = np.sort(sigma(sums, 20 * 43.2), axis=1)[:, -2]
    assert score[19::10] == pytest.approx(np.where(second >= 3, second, 0), abs=1e-4)


@pytest.mark.parametrize(
    "names", [("a",), ("+X", "-X", "+Y", "-Y"), ("+X", "-X", "+Y", "-Y", "-Z"), tuple("abcdefgh")]
)
def test_the_coherent_score_is_a_gaussian_sigma_for_any_plates(names):
    counts = np.random.default_rng(1).poisson(2000, (300_000, len(names))).astype(np.float32)
    search = Coherent(Setup(0.256, names), shortest_ms=256, longest_ms=256)
    score, _ = search.score(counts, np.full_like(counts, 2000), 0 * counts)
    assert np.mean(score > 3.09) == pytest.approx(1e-3, rel=0.25)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_results_do_not_depend_on_the_blocks(algorithm):
    counts = counts_of(
        1 + box(20, 0.3, 0.5, 0, 0.5, 0) + box(33, 0.003, 9, 9, 9, 9) + box(35, 1, 0, 0.3, 0, 0.3)
    )[:14_000]
    usual = detect(counts, algorithm)
    assert [each.veto for each in usual] == [Veto.NONE, Veto.SHOWER, Veto.NONE]
    assert detect(counts, algorithm, block=7) == detect(counts, algorithm, block=14_000) == usual


def test_one_pass_serves_all_thresholds():
    counts = counts_of(1 + box(20, 0.3, 0.2, 0, 0, 0) + box(33, 0.003, 3, 3, 3, 3))
    settings = [(3.5, True), (4.5, False), (6, True), (6, False)]
    arguments = counts[:, :, None], np.ones(counts.shape), 0 * counts
    together = Trigger(SETUP, Coherent(SETUP), settings).feed(*arguments)
    assert together == [
        Trigger(SETUP, Coherent(SETUP), [setting]).feed(*arguments)[0] for setting in settings
    ]
    assert len(together[0]) > len(together[2]) > 0


@pytest.mark.parametrize("algorithm", [Coherent, Focus])
@pytest.mark.parametrize("plate", range(4))
def test_a_burst_along_a_normal_fires_though_a_two_plate_rule_is_blind(algorithm, plate):
    counts = counts_of(1 + box(60, 0.25, *0.4 * np.eye(4)[plate]), plate)
    assert fired_s(counts, algorithm) == pytest.approx([60.05], abs=0.05)
    assert fired_s(counts, Gbm) == []


@pytest.mark.parametrize("algorithm", [Coherent, Focus])
def test_a_3_percent_excess_of_4_s_fires(algorithm):
    # That is 7 sigma in each of two plates. `focus` goes by one plate, so its threshold is only
    # one sigma lower than the signal.
    fired = [
        fired_s(counts_of(1 + box(100, 4, 0.03, 0, 0.03, 0), seed), algorithm) for seed in range(10)
    ]
    found = sum(each == pytest.approx([102.1], abs=2.1) for each in fired)
    assert found >= (10 if algorithm is Coherent else 8)


@pytest.mark.parametrize("algorithm", [Coherent, Focus, Gbm])
@pytest.mark.parametrize("start_s", [0, 70])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_ramp_that_e_folds_in_4_5_minutes_does_not_fire(algorithm, start_s, sign):
    ramp = np.exp(sign * np.maximum(TIME - start_s, 0) / 270)[:, None]
    for seed in range(4):
        assert fired_s(counts_of(ramp, seed), algorithm) == []


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("marked", [True, False])
def test_a_20_s_gap_does_not_fire_and_a_burst_after_it_does(algorithm, marked):
    live = 1 - box(60, 20, 1, 1, 1, 1)
    counts = counts_of(np.exp(TIME / 270)[:, None] * live * (1 + box(81, 0.3, 0.6, 0, 0.6, 0)))
    assert fired_s(counts, algorithm, live=live if marked else None) == pytest.approx(
        [81.1], abs=0.1
    )


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("names", [SETUP.plates, tuple("abcd")])
@pytest.mark.parametrize("height", [1, 4, 100])
def test_a_one_bin_spike_on_all_plates_does_not_fire(algorithm, names, height):
    counts = counts_of(1 + box(60, 0.003, *[height] * 4))
    assert fired_s(counts, algorithm, setup=Setup(0.003, names)) == []


def test_the_veto_says_why():
    particles = np.random.default_rng(5).poisson(
        15 * (1 + box(30, 0.003, 0, 4, 0, 0) + box(60, 1, 0.5, 0, 0, 0))
    )
    glow = np.outer(2 * np.exp(-abs(TIME - 30) / 0.03) * (TIME >= 30), [0, 1, 0, 0])
    counts = counts_of(
        1
        + glow
        + box(60, 1, 0.2, 0, 0, 0)
        + box(90, 0.5, 0.3, 0.3, 0.3, 0.3)
        + box(120, 0.003, 0, 0, 5, 0)
    )
    assert [each.veto for each in detect(counts, particles=particles)] == [
        Veto.AFTERGLOW,
        Veto.PARTICLES,
        Veto.PATTERN,
        Veto.SPIKE,
    ]


def test_a_long_burst_does_not_poison_the_background():
    counts = counts_of(1 + box(60, 40, 0.3, 0, 0.1, 0)).astype(np.float32)
    expected, _ = Background(SETUP).predict(counts, np.ones_like(counts))
    assert expected[TIME > 30] == pytest.approx(43.2, rel=0.02)


def test_the_background_knows_its_own_error():
    errors = []
    for seed in range(6):
        counts = counts_of(1, seed).astype(np.float32)
        expected, variance = Background(SETUP).predict(counts, np.ones_like(counts))
        errors.append((expected[3000::500] / 43.2 - 1) / np.sqrt(variance[3000::500]))
    assert 0.3 < np.std(errors) < 1.1


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_accumulators_and_bin_numbers_work_past_32_bits(algorithm):
    counts = np.random.default_rng(0).poisson(2e5, (40_000, 4))
    counts[39_000:39_100, ::2] += 2000
    assert counts.sum(axis=0).min() > 2**32
    assert fired_s(counts, algorithm) == pytest.approx([117.05], abs=0.05)

    search = algorithm(SETUP)
    trigger = Trigger(SETUP, search, [(search.default_threshold, True)])
    skipped = 2**32 - 5000  # as if it had run for five months
    trigger.history.seen = trigger.history._bands[0, 1]._seen = skipped
    if hasattr(search, "_search"):
        search._search._sums._seen = skipped
    else:
        search._totals[:, 2] = skipped
    counts = counts_of(1 + box(60, 0.3, 0.6, 0, 0.6, 0))
    ((found,),) = trigger.feed(counts[:, :, None], np.ones(counts.shape), 0 * counts)
    assert (found.fired - skipped) * 0.003 == pytest.approx(60.05, abs=0.05)
