import imagecodecs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from flightsw import poisson_coder
from flightsw.bins import COUNTER_MAX, Bins
from flightsw.compression import compress, expand
from flightsw.packets import curves
from flightsw.packets.curves import Product


@given(
    arrays(
        np.int64, st.tuples(st.integers(1, 5), st.integers(1, 300)), elements=st.integers(0, 0xFFFF)
    )
)
def test_any_samples_come_back_exactly(samples):
    assert np.array_equal(expand(compress(samples), *samples.shape), samples)
    coded = poisson_coder.compress(samples)
    assert np.array_equal(poisson_coder.expand(coded, *samples.shape), samples)


@pytest.mark.parametrize(
    "samples", [np.zeros((4, 2049), int), np.random.default_rng(0).integers(0, 65536, (4, 777))]
)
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
        len(imagecodecs.aec_encode(each.ravel(), bitspersample=16, blocksize=32, rsi=8, flags=8))
        for each in packets
    )
    assert sum(len(compress(each)) for each in packets) <= 1.05 * standard


@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(1, 4), st.integers(1, 100))
def test_a_full_record_packet_holds_every_bit(seed, plates, channels, length):
    rng = np.random.default_rng(seed)
    counts = rng.integers(0, COUNTER_MAX, (length, plates, channels))
    bins = Bins(2**40, counts, *(rng.integers(0, high, (length, plates)) for high in (50, 3001)))
    segment = curves.unpack(curves.pack(bins, Product.FULL_RECORD, 3000, 3976))
    assert segment.start_tick == 3000 * 2**40
    assert np.array_equal(segment.counts, bins.counts)
    assert np.array_equal(segment.particles, bins.particles) or not bins.particles.any()
    assert np.array_equal(np.rint(3000 * (1 - segment.livetime_fraction)), bins.dead_ticks)


def test_a_saturated_sample_is_flagged_and_is_no_data():
    counts, nothing = np.array([[[5, 5]], [[5, COUNTER_MAX]]]), np.zeros((2, 1), int)
    fields = curves.pack(Bins(0, counts, nothing, nothing), Product.QUICK_LOOK, 3000, 0)
    assert fields["saturated"] == 1
    assert curves.unpack(fields).livetime_fraction.tolist() == [[1], [0]]


def test_counts_travel_plate_by_plate_and_then_channel_by_channel():
    counts, nothing = np.arange(12).reshape(3, 2, 2), np.zeros((3, 2), int)
    fields = curves.pack(Bins(0, counts, nothing, nothing), Product.QUICK_LOOK, 3000, 0)
    series = poisson_coder.expand(fields["counts"], 4, 3)
    assert series.tolist() == [[0, 4, 8], [1, 5, 9], [2, 6, 10], [3, 7, 11]]


@pytest.mark.parametrize("means", [(25, 14, 6, 1), (2, 1, 0.5, 0.2), (900, 500, 100, 30)])
def test_channels_take_at_most_1_08_times_their_entropy(means):
    packets = np.random.default_rng(3).poisson(np.tile(means, 4)[:, None], (20, 16, 256))
    bits = 8 * sum(len(poisson_coder.compress(each)) for each in packets) / packets.size
    entropy = np.mean([stats.poisson.entropy(each) for each in means]) / np.log(2)
    assert 1 < bits / entropy <= 1.08


def test_a_cut_stream_of_channels_is_an_error():
    data = poisson_coder.compress(np.random.default_rng(0).poisson(10, (4, 256)))
    for damaged in (data[:-1], data + b"0", b""):
        with pytest.raises(ValueError, match="compressed data"):
            poisson_coder.expand(damaged, 4, 256)


def test_the_poisson_coder_keeps_its_bytes():
    samples = np.array([[3, 5, 4, 0, 2, 900, 850, 65535, 7], [0] * 9])
    assert poisson_coder.compress(samples).hex() == "251854a51d662def3fc357fffe67cf7e20"
