import numba
import numpy as np
import pytest

from flightsw import lanes


@numba.njit(error_model="numpy")
def _mixed(single, double, width):
    result = np.zeros_like(single)
    for row in range(len(single)):
        for column in range(0, single.shape[1], len(width)):
            a, b = (
                lanes.load(single, (row, column), width),
                lanes.load(double, (row, column), width),
            )
            value = lanes.single(a * b - 0.1) / (np.float32(3) + a) + b
            lanes.store(result, (row, column), lanes.where_positive(b, value))
    return result


@numba.njit
def _total_of(array, row, columns):
    return lanes.total(lanes.gather(array, row, columns))


@pytest.mark.parametrize("width", [lanes.NARROW, lanes.WIDE])
def test_lanes_are_rounded_as_numpy_rounds(width):
    rng = np.random.default_rng(0)
    single, double = rng.normal(size=(50, 32)).astype(np.float32), rng.normal(size=(50, 32))
    double[3, 5], double[4, 6] = np.nan, 0.0
    value = (single * double - 0.1).astype(np.float32) / (3 + single) + double
    expected = np.where(double > 0, value, 0).astype(np.float32)
    np.testing.assert_array_equal(_mixed(single, double, width), expected)


def test_gathering_follows_the_strides_of_a_transposed_array():
    array = 2.0 ** np.arange(15).reshape(5, 3)
    assert _total_of(array.T, 2, (4, 0, 0, 1)) == array[[4, 0, 0, 1], 2].sum()


def test_an_array_that_is_not_contiguous_is_refused():
    with pytest.raises(numba.TypingError):
        _mixed(np.ones((4, 8), np.float32)[:, ::2], np.ones((4, 4)), lanes.NARROW)


@pytest.mark.parametrize("columns", [1, 4, 6, 16, 18, 32])
def test_padded_rows_hold_whole_groups_of_lanes(columns):
    array = np.ones((columns, 3), np.float32).T
    padded = lanes.padded(array)
    assert padded.flags.c_contiguous and padded.dtype == array.dtype
    assert padded.shape[1] % len(lanes.width_for(columns)) == 0
    assert padded[:, :columns].all() and not padded[:, columns:].any()
