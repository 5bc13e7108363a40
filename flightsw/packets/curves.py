"""Light curves into the fields of a curve packet, and out again."""

import enum
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from flightsw import poisson_coder
from flightsw.bins import COUNTER_MAX, Bins
from flightsw.compression import compress, expand
from flightsw.numeric import Floats, Ints
from flightsw.packets.codec import PacketError

_MOST_SAMPLES = 1 << 20
_FIXED_BYTES = 50  # the headers, the fixed fields and the trailer


class Product(enum.IntEnum):
    """What a packet is part of."""

    TRIGGER = 0
    QUICK_LOOK = 1
    FULL_RECORD = 2
    CONTINUOUS = 3
    HOUSEKEEPING = 4


@dataclass(frozen=True)
class CurveSegment:
    """The light curve in one packet."""

    product: Product
    start_tick: int
    sample_ticks: int
    counts: Ints  # [time, plate, channel]
    particles: Ints | None  # [time, plate]
    livetime_fraction: Floats  # [time, plate]; 0 where a counter saturated


class Expanded(NamedTuple):
    """A packet's series as they were compressed. All are 16-bit numbers."""

    product: Product
    counts: Ints
    particles: Ints | None
    dead_rest: Ints | None


def pack(
    bins: Bins,
    product: Product,
    bin_ticks: int,
    dead_per_count_ns: int,
    summed: int = 1,
    dead_group: int = 1,
) -> dict[str, Any]:
    """The fields for `bins`, which must be a whole number of samples of `summed` bins.

    Only a full record has particle counts. The dead time is sent as its mean over `dead_group`
    samples, less what the counts lead one to expect, since that remainder compresses well.
    """
    _, plates, channels = bins.counts.shape
    counts = np.minimum(_group_sums(bins.counts, summed), COUNTER_MAX)
    with_particles = product is Product.FULL_RECORD and bins.particles.any()
    series = counts.reshape(len(counts), -1).T
    dead = b""
    if bins.dead_ticks.any():
        mean = np.rint(_group_means(bins.dead_ticks, summed * dead_group)).astype(np.int64)
        expected = _expected_dead(_in_all_channels(counts), summed, dead_group, dead_per_count_ns)
        dead = compress((mean - expected).T)
    return {
        "product": product.value,
        "start_tick": bins.first * bin_ticks,
        "bin_ticks": bin_ticks,
        "summed": summed,
        "samples": len(counts),
        "plates": plates,
        "channels": channels,
        "saturated": int(max(counts.max(), bins.particles.max()) >= COUNTER_MAX),
        "dead_group": dead_group if dead else 0,
        "dead_per_count_ns": dead_per_count_ns,
        "counts": (poisson_coder.compress if channels > 1 else compress)(series),
        "particles": compress(bins.particles.T) if with_particles else b"",
        "dead": dead,
    }


def fits(fields: Mapping[str, Any], most_bytes: int) -> bool:
    """Whether the packet is no longer than this, and has no more samples than a reader takes."""
    size = _FIXED_BYTES + sum(len(fields[name]) for name in ("counts", "particles", "dead"))
    samples = fields["samples"] * fields["plates"] * fields["channels"]
    return bool(size <= most_bytes and samples <= _MOST_SAMPLES and fields["samples"] <= 0xFFFF)


def expanded(fields: Mapping[str, Any]) -> Expanded:
    """This is the part of `unpack` that can fail, with `PacketError`, so it serves as a check."""
    samples = fields["samples"]
    plates = fields["plates"]
    channels = fields["channels"]
    summed = fields["summed"]
    group = fields["dead_group"]
    bin_ticks = fields["bin_ticks"]
    if not (0 < samples * plates * channels <= _MOST_SAMPLES and summed and bin_ticks):
        raise PacketError("a curve packet has an impossible size")
    try:
        product = Product(fields["product"])
        expand_counts = poisson_coder.expand if channels > 1 else expand
        series = expand_counts(fields["counts"], plates * channels, samples)
        particles = expand(fields["particles"], plates, samples).T if fields["particles"] else None
        rest = expand(fields["dead"], plates, -(-samples // group)).T if group else None
    except ValueError as error:
        raise PacketError(str(error)) from None
    return Expanded(product, series.T.reshape(samples, plates, channels), particles, rest)


def unpack(fields: Mapping[str, Any], parts: Expanded | None = None) -> CurveSegment:
    """The inverse of `pack`. Fields that contradict each other raise `PacketError`.

    `parts` are those of `expanded`, if the caller has them already.
    """
    product, counts, particles, rest = parts or expanded(fields)
    summed = fields["summed"]
    group = fields["dead_group"]
    bin_ticks = fields["bin_ticks"]
    samples, plates, _ = counts.shape
    livetime: Floats = np.ones((samples, plates))
    if rest is not None:
        totals = _in_all_channels(counts)
        per_count_ns = fields["dead_per_count_ns"]
        mean = (rest + _expected_dead(totals, summed, group, per_count_ns)) & 0xFFFF
        # Within a group, the dead time is shared out in step with the counts.
        spread = totals - np.repeat(_group_means(totals, group), group, axis=0)[:samples]
        dead = np.repeat(mean, group, axis=0)[:samples] + spread * per_count_ns / (1e3 * summed)
        livetime = np.clip(1 - dead / bin_ticks, 0.0, 1.0)
    if counts.max() == COUNTER_MAX:
        livetime[(counts == COUNTER_MAX).any(axis=2)] = 0.0
    start_tick = fields["start_tick"]
    return CurveSegment(product, start_tick, summed * bin_ticks, counts, particles, livetime)


def _in_all_channels(counts: Ints) -> Ints:
    """It is several times faster than `sum` over so short an axis."""
    return np.asarray(np.einsum("tpc->tp", counts))


def _group_sums(values: Ints, group: int) -> Ints:
    """The last group may be short."""
    if group == 1:
        return values.astype(np.int64)
    return np.asarray(np.add.reduceat(values, np.arange(0, len(values), group), dtype=np.int64))


def _group_means(values: Ints, group: int) -> Floats:
    sizes = np.minimum(np.arange(len(values), 0, -group), group)
    return np.asarray(_group_sums(values, group) / sizes[:, None])


def _expected_dead(counts: Ints, summed: int, group: int, per_count_ns: int) -> Ints:
    return _group_sums(counts, group) * per_count_ns // (1000 * summed * group)
