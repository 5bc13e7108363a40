"""The background filter through long bursts, steps and gaps."""

from pathlib import Path

import numpy as np
import pytest

from flightsw.trigger.background import Background
from flightsw.trigger.coherent import Coherent
from flightsw.trigger.engine import Trigger
from flightsw.trigger.focus import Focus
from flightsw.trigger.interface import Setup
from flightsw.trigger.veto import Veto
from flightsw.trigger.windows import Windows
from tests.flightsw.disturbances import KINDS, disturbance

CASES = Path(__file__).parents[1] / "cases"
RATES = (50, 500, 5000, 60_000)


def setup_of(bin_s, counts):
    return Setup(bin_s, tuple("abc"[: counts.shape[1]]))


def fired_s(bin_s, counts, live=None, algorithm=Coherent):
    setup = setup_of(bin_s, counts)
    search = algorithm(setup)
    trigger = Trigger(setup, search, [(search.default_threshold, True)])
    live = np.ones(counts.shape) if live is None else live
    found = trigger.feed(counts[:, :, None], live, 0 * counts)[0] + trigger.finish()[0]
    return np.array([each.fired * bin_s for each in found if each.veto is Veto.NONE])


def predict(bin_s, counts, live, block=10**9):
    background = Background(setup_of(bin_s, counts))
    counts, live = counts.astype(np.float32), live.astype(np.float32)
    parts = (slice(at, at + block) for at in range(0, len(counts), block))
    return np.concatenate([background.predict(counts[rows], live[rows]) for rows in parts], axis=1)


def trials(kind, widths_s, repeats=4):
    rng = np.random.default_rng([2024, KINDS.index(kind)])
    for bin_s in widths_s:
        for rate in RATES * repeats:
            case = disturbance(rng, kind, bin_s, rate, plates=rng.choice([1, 3]))
            yield rng, bin_s, case, rng.poisson(case.mean * case.live)


@pytest.mark.parametrize("algorithm", [Coherent, Focus, Windows])
@pytest.mark.parametrize("burst_s", [112, 130, 149, 200])
def test_a_flickering_tail_leaves_no_false_trigger_and_no_blind_time(algorithm, burst_s):
    counts = np.loadtxt(CASES / "tail.csv", delimiter=",", skiprows=1)[:, 1:]
    assert fired_s(0.1, counts, algorithm=algorithm) == pytest.approx([20.2], abs=0.2)
    counts[10 * burst_s : 10 * burst_s + 10] += 250  # 10 sigma in 1 s
    assert fired_s(0.1, counts, algorithm=algorithm) == pytest.approx(
        [20.2, burst_s + 0.6], abs=0.6
    )


@pytest.mark.parametrize("kind", KINDS)
def test_the_estimate_does_not_run_away_and_is_right_20_s_after_the_end(kind):
    low, wrong = [], []
    for _, bin_s, case, counts in trials(kind, [0.016, 0.1, 1.024, 2.944]):
        expected, _ = predict(bin_s, counts, case.live)
        time_s = np.arange(len(counts)) * bin_s
        # The error is in standard deviations of the counts of one second.
        error = (expected - case.background) / np.sqrt(case.background * bin_s)
        judged = (expected > 0) & (time_s > (case.end_s + 8) * (kind == "step_up"))[:, None]
        low.append((judged & (error < -4) & (expected < 0.85 * case.background)).any())
        wrong.append(abs(error[time_s > case.end_s + 20]).max() > 4)
        assert (expected < 2 * case.mean.max(axis=0)).all()
    assert np.mean(low) < 0.04
    assert np.mean(wrong) < 0.04


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("widths_s", "least_caught"), [([0.016, 0.064, 0.256, 1.024], 0.93), ([2.944, 4.096], 0.8)]
)
def test_nothing_fires_after_the_end_but_a_burst_20_s_later(kind, widths_s, least_caught):
    false, caught = 0, []
    for rng, bin_s, case, counts in trials(kind, widths_s):
        false += (fired_s(bin_s, counts, case.live) > case.end_s + 1 + 2 * bin_s).sum()
        first, bins = int(np.ceil((case.end_s + 20) / bin_s)), max(1, round(1 / bin_s))
        rows, shares = slice(first, first + bins), bins * counts.shape[1]
        # This is 12 sigma in 1 s. The constant makes up for the skew of few counts.
        counts[rows] += rng.poisson(12 * np.sqrt(case.background[rows] / shares) + 20 / shares)
        delay_s = fired_s(bin_s, counts, case.live) - first * bin_s
        caught.append(((delay_s > 0) & (delay_s <= (bins + 1) * bin_s + 0.5)).any())
    assert false <= 1
    assert np.mean(caught) >= least_caught


@pytest.mark.parametrize("kind", KINDS)
def test_a_recovery_does_not_depend_on_the_blocks(kind):
    for _, bin_s, case, counts in trials(kind, [0.1, 2.944], repeats=1):
        whole = predict(bin_s, counts, case.live)
        assert np.array_equal(predict(bin_s, counts, case.live, block=7), whole)


@pytest.mark.parametrize("gap_s", [None, 99, 99.5, 100, 100.5])
def test_a_lasting_step_up_fires_once_even_with_a_gap_at_the_end_of_the_coast(gap_s):
    time_s = np.arange(2000)[:, None] * 0.1
    live = np.ones(time_s.shape) if gap_s is None else 1.0 * (abs(time_s - gap_s) > 0.6)
    counts = np.random.default_rng(3).poisson(500 * live * (1 + (time_s >= 40)))
    assert fired_s(0.1, counts, live) == pytest.approx([40.1], abs=0.1)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_long_burst_on_a_ramp_is_coasted_through_along_the_ramp(sign):
    time_s = np.arange(2500)[:, None] * 0.1
    background = 1500 * np.exp(sign * time_s / 270)
    counts = np.random.default_rng(4).poisson(background * (1 + (abs(time_s - 150) < 20)))
    expected, _ = predict(0.1, counts, np.ones(counts.shape))
    assert expected[300:] == pytest.approx(background[300:], rel=0.03)
