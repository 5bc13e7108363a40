import itertools

import numpy as np
import pytest

from flightsw.trigger.window_sums import EXCESS, EXPECTED, WindowSums

LENGTHS, STRIDES = [1, 2, 7, 40, 700], [1, 1, 2, 7, 117]


@pytest.mark.parametrize("cuts", [[], [1, 2, 513, 514, 4000, 4100, 4101], [300, 5000]])
@pytest.mark.parametrize("columns", [3, 6, 16])
def test_the_windows_that_pass_are_those_of_a_plain_search(cuts, columns):
    rng = np.random.default_rng(0)
    expected = rng.uniform(0.8, 1, (9500, columns)) * np.resize([0.3, 5, 40], columns)
    expected = expected.astype(np.float32)
    expected[2000:2900] = 0
    counts = rng.poisson(expected).astype(np.float32)
    counts[100:110] += 60_000  # Single precision must not lose what follows.
    needed = np.array([9.0, 8.0, 6.0, 4.0, 2.0]) + columns - 3
    sums, found = WindowSums(columns, LENGTHS, STRIDES), {}
    for first, stop in itertools.pairwise([0, *cuts, len(counts)]):
        own = sums.take(counts[first:stop], expected[first:stop], needed)
        for row, window, each in zip(*own, strict=True):
            found[first + row + 1, window] = each[:, :columns]
    for window, (length, stride) in enumerate(zip(LENGTHS, STRIDES, strict=True)):
        for stop in range(stride, len(counts) + 1, stride):
            rows = slice(max(stop - length, 0), stop)
            mean = expected[rows].sum(axis=0, dtype=float)
            excess = counts[rows].sum(axis=0, dtype=float) - mean
            ratio = (np.maximum(excess, 0) ** 2 / (mean + 1e-9)).sum() / needed[window]
            if ratio >= 1:
                assert found[stop, window][EXCESS] == pytest.approx(excess, rel=1e-6, abs=1e-3)
                assert found[stop, window][EXPECTED] == pytest.approx(mean, rel=1e-6, abs=1e-3)
            elif ratio < 0.99:
                assert (stop, window) not in found
    assert 50 < len(found) < 2000
