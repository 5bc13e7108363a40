import numpy as np
import pytest

from flightsw.bins import Bins
from flightsw.coincidence.arbiter import (
    FAINT,
    FULL,
    STRONG,
    Arbiter,
    CoincidenceConfig,
    Crossing,
    Outcome,
)
from flightsw.coincidence.witness import best_match
from flightsw.trigger.veto import Veto
from groundsim.spacecraft.detector.patterns import trigger_setup
from tests.helpers import world

S = 10**6


def asking(level=FULL, veto=Veto.NONE, peers=11, at=100 * S, arbiter=None, sigma=7.0):
    arbiter = arbiter or Arbiter(CoincidenceConfig(peers, 100_000, 6 * S, 0.75, 0.1))
    arbiter.propose(Crossing(level, at, 3000, sigma, sigma, 1, 1, veto), at)
    return arbiter, arbiter.work(arbiter.due)


def outcomes(arbiter, evidence, at=100 * S, waited_s=1):
    rulings = []
    for source, each in enumerate(evidence):
        rulings += arbiter.on_answer(at, source, each, at + waited_s * S)
    return [outcome for _, outcome in rulings + arbiter.work(at + 8 * S)[1]]


@pytest.mark.parametrize(
    ("level", "veto", "evidence", "wanted"),
    [
        (FAINT, Veto.NONE, [3.0] * 11, [Outcome.ACCEPTED]),
        (FAINT, Veto.NONE, [1.0] * 11, []),
        (FAINT, Veto.NONE, [], []),
        (FULL, Veto.NONE, [8.0] + [1.0] * 10, [Outcome.REPORTED]),  # one witness may be a particle
        (FULL, Veto.NONE, [8.0] + [None] * 10, [Outcome.ACCEPTED]),  # but not of so few
        (FULL, Veto.NONE, [8.0], [Outcome.ACCEPTED]),
        (FULL, Veto.NONE, [1.0], [Outcome.REPORTED]),
        (FULL, Veto.NONE, [], [Outcome.ACCEPTED]),
        (STRONG, Veto.NONE, [1.0], [Outcome.ACCEPTED]),
        (STRONG, Veto.NONE, [1.0] * 11, [Outcome.QUICK_LOOK]),
        (STRONG, Veto.SPIKE, [6.0] * 6 + [1.0] * 5, [Outcome.ACCEPTED]),
        (STRONG, Veto.SPIKE, [1.0] * 11, [Outcome.REPORTED]),
        (STRONG, Veto.SPIKE, [], [Outcome.QUICK_LOOK]),
        (STRONG, Veto.SOFT, [5.0], [Outcome.QUICK_LOOK]),
    ],
)
def test_the_rulings(level, veto, evidence, wanted):
    assert outcomes(asking(level, veto)[0], evidence) == wanted


def test_brightness_helps_a_candidate_only_among_few_witnesses():
    def accepted(evidence, sigma):
        return Outcome.ACCEPTED in outcomes(asking(FULL, Veto.SPIKE, sigma=sigma)[0], evidence)

    assert [accepted([29 / 11] * 11, sigma) for sigma in (7, 26, 300)] == [False] * 3
    assert [accepted([6.0] * 2 + [None] * 9, sigma) for sigma in (7, 300)] == [False, True]


def test_a_satellite_without_peers_does_not_wait():
    _, (question, rulings) = asking(peers=0)
    assert (question, [outcome for _, outcome in rulings]) == (None, [Outcome.ACCEPTED])


def test_late_answers_still_confirm_and_repeated_ones_count_once():
    arbiter = asking(FAINT)[0]
    assert outcomes(arbiter, []) == []
    assert [arbiter.on_answer(100 * S, 4, 3.0, 130 * S) for _ in range(9)] == [[]] * 9
    assert outcomes(arbiter, [5.0] * 4, waited_s=40) == [Outcome.ACCEPTED]


def test_chance_confirms_no_more_often_than_it_should():
    """The evidence of a satellite that saw nothing is an exponential variate."""
    rng, config = np.random.default_rng(0), CoincidenceConfig(11, 100_000, 6 * S, 0.75, 100.0)
    trials = [asking(FAINT, arbiter=Arbiter(config))[0] for _ in range(4000)]
    confirmed = np.mean([bool(outcomes(each, rng.exponential(size=11))) for each in trials])
    assert confirmed * 12 * (300 + 100) == pytest.approx(100, rel=0.3)


def test_a_storm_is_bounded_and_counts_for_less():
    arbiter, asked = asking()[0], 0
    usual = arbiter.hit_rate_per_s(7.0, False, 100 * S)
    for at in range(101 * S, 400 * S, S):
        asked += asking(at=at, arbiter=arbiter)[1][0] is not None
        for source in range(11):
            arbiter.on_answer(at, source, 1.0, at + S // 2)
    assert 30 <= asked <= 36
    assert arbiter.hit_rate_per_s(7.0, False, 400 * S) > 100 * usual
    assert asking(FAINT, at=401 * S, arbiter=arbiter)[1][0] is not None


def noise_probabilities(spectrum, window, count):
    sky, rng = world("environment.preset=meo"), np.random.default_rng(window)
    patterns = trigger_setup(sky.fleet.equipped[0].detector).patterns.of_spectrum(spectrum)
    mean, nothing = patterns.background * 0.003, np.zeros((window + 134, 4), int)
    forecast = np.array([mean, 0 * mean])

    def probability():
        bins = Bins(0, rng.poisson(mean, (len(nothing), 4, 4)), nothing, nothing)
        return best_match(bins, 3000, forecast, patterns, window).noise_probability

    return np.array([probability() for _ in range(count)])


@pytest.mark.parametrize("window", [1, 12, 300])
def test_a_witness_does_not_overstate_noise(window):
    found = noise_probabilities(1, window, 1500)
    assert 0.55 < -np.log(found).mean() < 1.08
    assert 0.015 < (found < 0.05).mean() < 0.065


def test_nor_in_the_tail_which_decides_a_coincidence():
    found = noise_probabilities(0, 2, 8000)
    assert 0.8 < -np.log(found).mean() < 1.08
    assert 0.005 < (found < 0.01).mean() < 0.0135
