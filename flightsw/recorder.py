"""Decides which stretches of the ring buffer go to the ground, and when."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from flightsw.clock import ticks
from flightsw.packets.curves import Product

Policy = Literal["quick_look", "full", "continuous"]

CHUNK_BINS = 256  # a full-record packet
_QUICK_CHUNK_BINS = 768
_QUICK_DEAD_GROUP = 32
_QUICK_LEAD = ticks(0.7)  # the light time across the constellation, and a margin for the rise
_QUICK_TAIL = ticks(1.0)  # a trigger with less than this left in a quick look gets one of its own
_CONTEXT = ticks(16)  # coarse background before a quick look
_CONTEXT_SAMPLE = ticks(0.192)
_POSE_EVERY = ticks(30)


@dataclass(frozen=True)
class RecordConfig:
    policy: Policy = "full"
    quick_look_s: float = 4.0
    before_s: float = 60.0
    after_s: float = 120.0


class DownlinkRequest(NamedTuple):
    """One packet to make, once bin `due` has begun: a stretch of bins, or with `first == stop` the orbit and attitude."""

    due: int
    product: Product
    first: int
    stop: int
    summed: int = 1
    dead_group: int = 1


class Recorder:
    """Turns triggers into requests, and never requests the same full-record packet twice."""

    def __init__(self, config: RecordConfig, bin_ticks: int) -> None:
        self._config, self._bin_ticks = config, bin_ticks
        self._quick_looks: list[tuple[int, int]] = []
        self._chunks: set[int] = set()
        self._pose_chunks = max(1, _POSE_EVERY // (CHUNK_BINS * bin_ticks))

    def on_trigger(
        self, fired_tick: int, window_ticks: int, oldest_bin: int
    ) -> list[DownlinkRequest]:
        """What a trigger, ours or another satellite's, adds to the requests. Nothing if it is covered already."""
        self._forget(oldest_bin)
        length = ticks(self._config.quick_look_s)
        tail = min(_QUICK_TAIL, length // 4)
        if any(start <= fired_tick <= stop - tail for start, stop in self._quick_looks):
            return []
        start = max(fired_tick - window_ticks - _QUICK_LEAD, fired_tick - length * 3 // 5)
        self._quick_looks.append((start, start + length))
        first, stop, fired = (
            tick // self._bin_ticks for tick in (start, start + length, fired_tick)
        )
        summed = max(1, _CONTEXT_SAMPLE // self._bin_ticks)
        context = first - _CONTEXT // (summed * self._bin_ticks) * summed
        requests = [
            DownlinkRequest(fired, Product.QUICK_LOOK, fired, fired),
            DownlinkRequest(fired, Product.QUICK_LOOK, context, first, summed, dead_group=4),
        ]
        for at in range(first, stop, _QUICK_CHUNK_BINS):
            end = min(at + _QUICK_CHUNK_BINS, stop)
            requests.append(
                DownlinkRequest(end, Product.QUICK_LOOK, at, end, dead_group=_QUICK_DEAD_GROUP)
            )
        if self._config.policy == "full":
            before, after = (
                ticks(s) // self._bin_ticks for s in (self._config.before_s, self._config.after_s)
            )
            record = self._record(
                Product.FULL_RECORD, max(fired - before, oldest_bin), fired + after, 1
            )
            requests += [request._replace(due=max(request.due, stop)) for request in record]
        return requests

    def on_bins(self, first: int, stop: int) -> list[DownlinkRequest]:
        """What new bins add to the requests."""
        if self._config.policy != "continuous":
            return []
        self._forget(first)
        return self._record(Product.CONTINUOUS, first, stop, _QUICK_DEAD_GROUP)

    def _record(
        self, product: Product, first: int, stop: int, dead_group: int
    ) -> list[DownlinkRequest]:
        requests = []
        for chunk in range(first // CHUNK_BINS, -(-stop // CHUNK_BINS)):
            if chunk not in self._chunks:
                self._chunks.add(chunk)
                start, end = chunk * CHUNK_BINS, (chunk + 1) * CHUNK_BINS
                if chunk % self._pose_chunks == 0:
                    requests.append(DownlinkRequest(start, product, start, start))
                requests.append(DownlinkRequest(end, product, start, end, dead_group=dead_group))
        return requests

    def _forget(self, oldest_bin: int) -> None:
        self._chunks = {chunk for chunk in self._chunks if (chunk + 1) * CHUNK_BINS > oldest_bin}
        horizon = oldest_bin * self._bin_ticks - ticks(300)  # requests do not travel for longer
        self._quick_looks = [look for look in self._quick_looks if look[1] > horizon]
