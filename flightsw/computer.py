"""The flight computer: bins and telecommands in, packets out."""

import heapq
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from flightsw.bins import COUNTER_MAX, Bins, RingBuffer
from flightsw.clock import TICKS_PER_S, ticks
from flightsw.numeric import Floats
from flightsw.packets import codec, curves, layouts
from flightsw.packets.curves import Product
from flightsw.recorder import Order, RecordConfig, Recorder
from flightsw.relay.store import Store
from flightsw.trigger.engine import Detection, Trigger
from flightsw.trigger.interface import SCORE_FLOOR, AlgorithmFactory, Setup
from flightsw.trigger.veto import Veto

MAJOR_FRAME_BINS = 4096
PARAMETERS = {"threshold": 1, "veto": 2}
_LATEST_REQUEST = ticks(90)  # the ring buffer holds the pre-trigger time, and this much more
_POSE_FIELDS = [
    name.format(part)
    for name, parts in (("{}_km", "xyz"), ("v{}_km_s", "xyz"), ("q{}", "xyzw"), ("w{}_deg_s", "xyz"))
    for part in parts
]
_DAMAGED, _UNKNOWN_PARAMETER, _OUT_OF_RANGE = 1, 2, 3


class Pose(NamedTuple):
    """What the platform tells the payload."""

    position_km: Floats
    velocity_km_s: Floats
    quaternion: Floats
    spin_deg_s: Floats


class Outgoing(NamedTuple):
    packet: bytes
    product: Product
    asks_for_data: bool = False


@dataclass(frozen=True)
class FlightConfig:
    number: int
    name: str
    geometry: int
    plates: tuple[str, ...]
    area_cm2: float
    bin_ticks: int
    dead_per_count_ns: int
    pile_up_ns: int
    clock_sigma_s: float
    algorithm: AlgorithmFactory
    threshold: float | None
    veto: bool
    record: RecordConfig
    housekeeping_s: float


def live_share(bins: Bins, bin_ticks: int) -> Floats:
    """The share of each bin in which a plate could count."""
    live: Floats = 1 - bins.dead_ticks.astype(np.float32) / np.float32(bin_ticks)
    return live


class FlightComputer:
    """One boot of one satellite's payload computer.

    `ingest` may run ahead of the clock, up to the end of the major frame. What it finds is put on an agenda,
    and `advance` releases it at the proper tick. Telecommands act from the next major frame, so results do
    not depend on how far ahead it ran. Before `watch_from` it only learns its background.
    """

    def __init__(
        self, config: FlightConfig, navigate: Callable[[int], Pose], store: Store, watch_from: int, boot_count: int
    ) -> None:
        self._config, self._navigate, self._store = config, navigate, store
        self._watch_from, self._boot_count = watch_from, boot_count
        setup = Setup(config.bin_ticks / TICKS_PER_S, config.plates)
        algorithm = config.algorithm(setup)
        self._setting = (config.threshold or algorithm.default_threshold, config.veto)
        self._commanded: list[tuple[int, tuple[float, bool]]] = []  # from which bin on
        self._trigger = Trigger(setup, algorithm, [self._setting])
        self._held_bins = (ticks(config.record.before_s) + _LATEST_REQUEST) // config.bin_ticks
        self._ring = RingBuffer(self._held_bins + 2 * MAJOR_FRAME_BINS, len(config.plates))
        self._recorder = Recorder(config.record, config.bin_ticks)
        self._encoder = codec.Encoder(config.number)
        self._name = config.name.encode("ascii").ljust(layouts.NAME_BYTES, b"\0")
        self._detections: list[Detection] = []
        self._orders: list[Order] = []
        self._next_housekeeping: int | None = watch_from + ticks(config.housekeeping_s) * (config.number % 16 + 1) // 16
        self._first_bin = self._triggers = self._vetoes = 0

    def ingest(self, bins: Bins) -> None:
        """Take the next bins, which must lie in one major frame."""
        if not self._trigger.seen:
            self._first_bin = bins.first
        while self._commanded and self._commanded[0][0] <= bins.first:
            self._setting = self._commanded.pop(0)[1]
            self._trigger.retune(*self._setting)
        self._ring.append(bins)
        self._detections += self._trigger.feed(bins.counts, live_share(bins, self._config.bin_ticks), bins.particles)[0]
        watched = max(bins.first, self._watch_from // self._config.bin_ticks)
        if watched < bins.stop:
            self._schedule(self._recorder.on_bins(watched, bins.stop))

    def next_due(self) -> int | None:
        """The tick at which `advance` next has something to do."""
        due = [self._next_housekeeping] if self._next_housekeeping is not None else []
        if self._detections:
            due.append(self._tick(self._detections[0].decided))
        if self._orders:
            due.append(self._orders[0].due * self._config.bin_ticks)
        return min(due, default=None)

    def advance(self, now: int) -> list[Outgoing]:
        """The packets that are due."""
        outgoing = []
        while self._detections and self._tick(self._detections[0].decided) <= now:
            outgoing += self._report(self._detections.pop(0), now)
        while self._orders and self._orders[0].due * self._config.bin_ticks <= now:
            outgoing += self._fulfil(heapq.heappop(self._orders), now)
        if self._next_housekeeping is not None and self._next_housekeeping <= now:
            self._next_housekeeping += ticks(self._config.housekeeping_s)
            outgoing.append(self._housekeeping(now))
        return outgoing

    def stop_watching(self) -> None:
        """No more bins will come. Orders, and requests that are still on their way, get what there is."""
        self._detections += self._trigger.finish()[0]
        self._next_housekeeping = None
        orders, self._orders = self._orders, []
        self._schedule(orders)

    def hear_request(self, data: bytes, now: int) -> None:
        """Another satellite has triggered: send the same interval."""
        fields = codec.decode(data).fields
        self._schedule(self._recorder.on_trigger(fields["fired_tick"], fields["window_ticks"], self._oldest(now)))

    def hear_command(self, data: bytes, now: int) -> list[Outgoing]:
        """Accept or reject a telecommand that is addressed to us."""
        if len(data) < 4 or (int.from_bytes(data[:2]) & 0x7FF) // layouts.APIDS_PER_SATELLITE != self._config.number:
            return []
        failure = self._obey(data, now)
        reply = {"request_id": int.from_bytes(data[:4]), "failure": failure}
        return [self._send(layouts.REJECTED if failure else layouts.ACCEPTED, Product.TRIGGER, now, **reply)]

    def _obey(self, data: bytes, now: int) -> int:
        try:
            command = codec.decode(data)
        except codec.PacketError:
            return _DAMAGED
        if command.kind is not layouts.SET_PARAMETER or command.fields["count"] != 1:
            return _DAMAGED
        threshold, veto = self._commanded[-1][1] if self._commanded else self._setting
        parameter, value = command.fields["parameter"], command.fields["value"]
        if parameter == PARAMETERS["threshold"] and SCORE_FLOOR <= value <= 1000:
            threshold = value
        elif parameter == PARAMETERS["veto"] and value in (0, 1):
            veto = bool(value)
        else:
            return _OUT_OF_RANGE if parameter in PARAMETERS.values() else _UNKNOWN_PARAMETER
        frame = now // self._config.bin_ticks // MAJOR_FRAME_BINS + 1
        self._commanded.append((frame * MAJOR_FRAME_BINS, (threshold, veto)))
        return 0

    def _tick(self, bins_seen: int) -> int:
        return (self._first_bin + bins_seen) * self._config.bin_ticks

    def _oldest(self, now: int) -> int:
        return max(self._first_bin, now // self._config.bin_ticks - self._held_bins)

    def _schedule(self, orders: list[Order]) -> None:
        for order in orders:
            if self._next_housekeeping is not None:
                heapq.heappush(self._orders, order)
            elif order.first <= self._ring.stop:
                heapq.heappush(self._orders, order._replace(due=min(order.due, self._ring.stop)))

    def _send(self, kind: layouts.Kind, part_of: Product, now: int, **fields: Any) -> Outgoing:
        return Outgoing(self._encoder.encode(kind, now, **fields), part_of)

    def _report(self, detection: Detection, now: int) -> list[Outgoing]:
        fired_tick, window_ticks = self._tick(detection.fired), detection.window_bins * self._config.bin_ticks
        if fired_tick < self._watch_from:
            return []
        accepted = detection.veto is Veto.NONE
        self._triggers += accepted
        self._vetoes += not accepted
        orders = self._recorder.on_trigger(fired_tick, window_ticks, self._oldest(now)) if accepted else []
        self._schedule(orders)
        report = self._send(
            layouts.TRIGGER,
            Product.TRIGGER if accepted else Product.HOUSEKEEPING,
            now,
            event_id=1,
            name=self._name,
            fired_tick=fired_tick,
            window_ticks=window_ticks,
            score=min(detection.score, 1e30),
            significance=detection.significance,
            plate_mask=detection.plates,
            veto=detection.veto.value,
        )
        return [report._replace(asks_for_data=bool(orders))]

    def _fulfil(self, order: Order, now: int) -> list[Outgoing]:
        config = self._config
        if order.first == order.stop:
            pose_tick = order.first * config.bin_ticks
            values = dict(zip(_POSE_FIELDS, np.concatenate(self._navigate(pose_tick)).tolist(), strict=True))
            return [
                self._send(
                    layouts.POSE,
                    order.product,
                    now,
                    name=self._name,
                    pose_tick=pose_tick,
                    geometry=config.geometry,
                    area_cm2=config.area_cm2,
                    clock_sigma_s=config.clock_sigma_s,
                    pile_up_ns=config.pile_up_ns,
                    **values,
                )
            ]
        bins = self._ring.read(max(order.first, self._oldest(now)), order.stop)
        bins = bins.between(bins.first + len(bins) % order.summed, bins.stop)
        if not len(bins):
            return []
        summed = order.summed
        while summed % 2 == 0 and bins.counts.max() * summed >= COUNTER_MAX:
            summed //= 2  # a high background must not saturate the coarse samples
        fields = curves.pack(bins, order.product, config.bin_ticks, config.dead_per_count_ns, summed, order.dead_group)
        return [self._send(layouts.CURVE, order.product, now, **fields)]

    def _housekeeping(self, now: int) -> Outgoing:
        bin_ticks = self._config.bin_ticks
        recent = self._ring.read((now - TICKS_PER_S) // bin_ticks, now // bin_ticks)
        rates = recent.counts.sum(axis=0) * TICKS_PER_S / (max(len(recent), 1) * bin_ticks)
        return self._send(
            layouts.HOUSEKEEPING,
            Product.HOUSEKEEPING,
            now,
            structure_id=1,
            name=self._name,
            boot_count=self._boot_count,
            triggers=self._triggers & 0xFFFFFFFF,
            vetoes=self._vetoes & 0xFFFFFFFF,
            threshold=self._setting[0],
            veto_enabled=int(self._setting[1]),
            stored_bytes=self._store.used_bytes,
            stored_high_water_bytes=self._store.high_water_bytes,
            plates=len(rates),
            rates=rates.astype(">f4").tobytes(),
        )
