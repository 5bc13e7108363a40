import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from flightsw.bins import Bins, RingBuffer
from flightsw.clock import from_cuc, to_cuc


@given(st.integers(0, 2**32 * 10**6 - 1))
def test_cuc_time_holds_every_tick(tick):
    seconds, fraction = to_cuc(tick)
    assert fraction < 2**24
    assert from_cuc(seconds, fraction) == tick


@given(
    st.lists(st.integers(1, 70), min_size=1, max_size=8), st.integers(-20, 300), st.integers(0, 90)
)
def test_the_ring_buffer_is_the_tail_of_all_that_was_appended(sizes, offset, length):
    start = 2**40 + 7
    values = np.arange(2 * sum(sizes)).reshape(-1, 2)
    whole, ring, at = (
        Bins(start, values[:, :, None] + [0, 3, 4], values + 1, values + 2),
        RingBuffer(50, 2, 3),
        start,
    )
    for size in sizes:
        ring.append(whole.between(at, at + size))
        at += size
    found = ring.read(start + offset, start + offset + length)
    expected = whole.between(max(start + offset, at - 50), start + offset + length)
    assert found.counts.tolist() == expected.counts.tolist()
    assert found.dead_ticks.tolist() == expected.dead_ticks.tolist()
