import imagecodecs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from flightsw.bins import COUNTER_MAX, Bins
from flightsw.compression import compress, expand
from flightsw.packets import curves
from flightsw.packets.curves import Product


@given(arrays(np.int64, st.tuples(st.integers(1, 5), st.integers(1, 300)), elements=st.integers(0, 0xFFFF)))
def test_any_samples_come_back_exactly(samples):
    assert np.array_equal(expand(compress(samples), *samples.shape), samples)


@pytest.mark.parametrize("samples", [np.zeros((4, 2049), int), np.random.default_rng(0).integers(0, 65536, (4, 777))])
def test_all_zeros_and_pure_noise_come_back(samples):
    assert np.array_equal(expand(compress(samples), *samples.shape), samples)


def test_a_cut_stream_is_an_error():
    data = compress(np.random.default_rng(0).poisson(43.2, (4, 256)))
    with pytest.raises(ValueError, match="compressed data"):
        expand(data[:300], 4, 256)


def test_background_takes_at_most_5_15_bits():
    packets = np.random.default_rng(1).poisson(43.2, (50, 4, 256))
    assert 4.76 < 8 * sum(len(compress(each)) for each in packets) / packets.size <= 5.15


@pytest.mark.parametrize("width", [3, 20, 100])
def test_a_burst_costs_no_more_than_with_the_standard_predictor(width):
    rate = 43.2 * (1 + 9 * np.exp(-0.5 * ((np.arange(256) - 128) / width) ** 2))
    packets = np.random.default_rng(2).poisson(rate, (30, 4, 256)).astype(np.uint16)
    standard = sum(
        len(imagecodecs.aec_encode(each.ravel(), bitspersample=16, blocksize=32, rsi=8, flags=8)) for each in packets
    )
    assert sum(len(compress(each)) for each in packets) <= 1.05 * standard


@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(1, 100))
def test_a_full_record_packet_holds_every_bit(seed, plates, length):
    rng = np.random.default_rng(seed)
    bins = Bins(2**40, *(rng.integers(0, high, (length, plates)) for high in (COUNTER_MAX, 50, 3001)))
    stretch = curves.unpack(curves.pack(bins, Product.FULL_RECORD, 3000, 3976))
    assert stretch.start_tick == 3000 * 2**40
    assert np.array_equal(stretch.counts, bins.counts)
    assert np.array_equal(stretch.particles, bins.particles) or not bins.particles.any()
    assert np.array_equal(np.rint(3000 * (1 - stretch.live)), bins.dead_ticks)


def test_a_saturated_sample_is_flagged_and_is_no_data():
    counts = np.array([[5], [COUNTER_MAX]])
    fields = curves.pack(Bins(0, counts, 0 * counts, 0 * counts), Product.QUICK_LOOK, 3000, 0)
    assert (fields["saturated"], curves.unpack(fields).live.tolist()) == (1, [[1], [0]])


def test_more_energy_channels_can_follow():
    fields = curves.pack(Bins(0, *np.zeros((3, 2, 1), int)), Product.QUICK_LOOK, 3000, 0)
    assert curves.unpack(
        fields | {"channels": 2, "counts": compress(np.array([[1, 2], [10, 20]]))}
    ).counts.tolist() == [[11], [22]]
