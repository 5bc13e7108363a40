"""Curve packets are expanded on arrival, as a check, and again for each fit.

That is slow, so the latest are remembered: enough for one burst's records, in at most 60 MB.
"""

import functools

import numpy as np

from flightsw.packets import codec, curves
from flightsw.packets.codec import Packet

_PACKETS, _MOST_SAMPLES = 3600, 4096


def expanded(packet: Packet, data: bytes) -> curves.Expanded:
    fields = packet.fields
    if fields["samples"] * fields["plates"] * fields["channels"] > _MOST_SAMPLES:
        return curves.expanded(fields)
    return _remembered(data)


def unpacked(data: bytes) -> curves.CurveSegment:
    """From an intact packet. No fit uses its particle counts, so they may be None."""
    packet = codec.decode_checked(data)
    parts = expanded(packet, data)
    return curves.unpack(packet.fields, parts._replace(counts=parts.counts.astype(np.int64)))


@functools.lru_cache(maxsize=_PACKETS)
def _remembered(data: bytes) -> curves.Expanded:
    product, counts, _, rest = curves.expanded(codec.decode_checked(data).fields)
    short_rest = None if rest is None else rest.astype(np.uint16)
    return curves.Expanded(product, counts.astype(np.uint16), None, short_rest)
