import numpy as np
import pytest
from scipy import stats

from groundsim.spacecraft.detector import poisson
from groundsim.spacecraft.detector.poisson import poisson_runs


def drawn(means, run_bins, runs, seed=0):
    means = np.broadcast_to(np.reshape(means, (-1, 1)), (runs, 1)).astype(float)
    return poisson_runs(np.random.default_rng(seed), means, run_bins * np.arange(runs + 1))[0]


@pytest.mark.parametrize("run_bins", [1, 33])
@pytest.mark.parametrize("mean", [0.03, 0.35, 5.62, 20.18, 96.0, 250.3, 767.9, 768.0, 40_000.0])
def test_the_variates_follow_poissons_law_into_both_tails(mean, run_bins):
    draws = drawn(mean, run_bins, 1_000_000 // run_bins)
    levels = [2e-5, 3e-4, 0.003, 0.05, 0.3, 0.6, 0.9, 0.99, 0.9997, 0.99998]
    edges = np.unique(stats.poisson.ppf(levels, mean))[: -1 if mean < 1 else None]
    expected = np.diff(stats.poisson.cdf(edges, mean), prepend=0, append=1) * len(draws)
    assert stats.chisquare(np.bincount(np.searchsorted(edges, draws)), expected).pvalue > 0.001
    assert abs(draws.mean() - mean) < 4 * np.sqrt(mean / len(draws))


def test_neighbours_and_columns_are_independent():
    means = np.tile([3.05, 3.05], (20_000, 1))
    one, other = poisson_runs(np.random.default_rng(1), means, 25 * np.arange(20_001))
    for lag in (1, 2, 3, 4, 25):
        assert abs(np.corrcoef(one[lag:], one[:-lag])[0, 1]) < 4 / np.sqrt(len(one))
    assert abs(np.corrcoef(one, other)[0, 1]) < 4 / np.sqrt(len(one))


def test_each_run_has_its_own_mean():
    draws = drawn(np.tile([0.0, 0.06, 900.0], 4000), 10, 12_000).reshape(4000, 3, 10)
    assert not draws[:, 0].any()
    assert draws[:, 1:].mean(axis=(0, 2)) == pytest.approx([0.06, 900], rel=0.06)


@pytest.mark.parametrize("mean", [0.0625, 0.375, 5.625, 20.125, 96.0])
def test_the_tables_are_right_far_beyond_any_false_rate(mean):
    cells, cumulative = poisson._tables()
    table = round(mean * poisson.TABLES_A_COUNT)
    for tail in 10.0 ** -np.arange(4, 13):
        assert poisson._invert(cumulative, table, 1 - tail) == stats.poisson.isf(tail, mean)
        assert poisson._invert(cumulative, table, tail) == stats.poisson.ppf(tail, mean)
    (decided,) = np.nonzero(cells[table] != poisson._UNDECIDED)
    assert len(decided) > 0.97 * cells.shape[1]
    for end in (1e-9, 1 - 1e-9):
        exact = stats.poisson.ppf((decided + end) / cells.shape[1], mean)
        assert (cells[table, decided] == exact).all()


def test_the_series_has_poissons_tail_at_seven_sigma():
    mean = poisson._SERIES_FROM
    for z in (5.0, 6.0, 7.0):
        count = poisson._series(mean, np.exp(-z * z / 2), 0.0)
        assert stats.poisson.sf(count, mean) < stats.norm.sf(z) < stats.poisson.sf(count - 1, mean)
