"""Sums the bins of a curve packet until it fits its allowance."""

from typing import Any

from flightsw.bins import COUNTER_MAX, Bins
from flightsw.packets import curves
from flightsw.recorder import DownlinkRequest

# All divide a quick look's packet of 768 bins.
_COARSENINGS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 384, 768)
# The ground shares out a mean dead time in step with the counts. Above this dead fraction, pile-up
# breaks that rule, and the distorted peaks would shift the arrival times.
_MOST_DEAD_FOR_A_MEAN = 0.25


def with_exact_dead_time(bins: Bins, request: DownlinkRequest, bin_ticks: int) -> DownlinkRequest:
    """The request, with a dead time for each sample if a plate is largely dead."""
    largely_dead = bins.dead_ticks.max() > _MOST_DEAD_FOR_A_MEAN * bin_ticks
    return request._replace(dead_group=1) if largely_dead else request


def packed_to_fit(
    bins: Bins, request: DownlinkRequest, bin_ticks: int, dead_per_count_ns: int
) -> dict[str, Any]:
    """The packet's fields. If none fit, they are the coarsest that do not saturate."""
    summed = request.summed
    while summed % 2 == 0 and bins.counts.max() * summed >= COUNTER_MAX:
        summed //= 2  # a high background must not saturate the coarse samples
    fields = None
    peak = int(bins.counts.max())
    for factor in _COARSENINGS:
        size = summed * factor
        if fields and (size > min(len(bins), 0xFFFF) or peak * size >= COUNTER_MAX):
            break
        whole = bins.between(bins.first, bins.stop - len(bins) % size)
        fields = curves.pack(
            whole,
            request.product,
            bin_ticks,
            dead_per_count_ns,
            size,
            request.dead_group,
        )
        if curves.fits(fields, request.most_bytes):
            break
    assert fields is not None
    return fields
