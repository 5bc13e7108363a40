"""The flight computer: one boot of one satellite's payload software.

It has no clock and does no I/O. `receive` takes one message and returns the answer; see
`flightsw.messages` for the exchange.

Bins may run ahead of the clock, up to the end of their major frame. They go into the ring buffer
and through the trigger at once, but what the trigger finds is put on an agenda, and is released
only by the `Time` message of the proper tick. Telecommands act from the next major frame. The
packets therefore do not depend on how many bins a message holds.
"""

import heapq
from dataclasses import dataclass
from typing import Any, NamedTuple

from flightsw.bins import COUNTER_MAX, Bins, RingBuffer
from flightsw.clock import TICKS_PER_S, ticks
from flightsw.messages import (
    EndOfBins,
    Input,
    OrbitAttitude,
    OrbitAttitudeRequest,
    Output,
    PacketIn,
    PacketOut,
    Sleep,
    StoreStatus,
    Time,
)
from flightsw.modes import Mode, ModeConfig, ModeController, Status, Thresholds
from flightsw.packets import codec, curves, layouts
from flightsw.packets.curves import Product
from flightsw.recorder import DownlinkRequest, RecordConfig, Recorder
from flightsw.trigger.background import Flicker
from flightsw.trigger.engine import Detection, Trigger
from flightsw.trigger.interface import SCORE_FLOOR, AlgorithmFactory, Setup
from flightsw.trigger.veto import Veto

MAJOR_FRAME_BINS = 4096
PARAMETERS = {"threshold": 1, "veto": 2, "high_background": 3, "safe": 4}
# Another satellite's trigger packet travels for at most this long (the relay's FLOOD_LIFE), so the
# ring buffer holds the pre-trigger time and this much more.
_LATEST_REQUEST = ticks(90)
# Satellites take turns with their housekeeping, so that the packets do not all queue at once.
_HOUSEKEEPING_TURNS = 16
_DAMAGED, _UNKNOWN_PARAMETER, _OUT_OF_RANGE = 1, 2, 3
_POSE_BYTES = 200  # bounds a pose packet together with a calibration packet's headers
_MODE_BYTES = 64
# The ground shares out a mean dead time in step with the counts. Above this dead fraction, pile-up
# breaks that rule, and the distorted peaks would shift the arrival times.
_MOST_DEAD_FOR_A_MEAN = 0.25
# By how much bins are summed to fit an allowance. All divide a quick look's packet of 768 bins.
_COARSENINGS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 384, 768)


@dataclass(frozen=True)
class FlightConfig:
    """What is loaded into the computer before it boots."""

    number: int
    name: str
    geometry: int
    plates: tuple[str, ...]
    channels: int
    area_cm2: float
    bin_ticks: int
    dead_per_count_ns: int
    pile_up_ns: int
    clock_sigma_s: float
    algorithm: AlgorithmFactory  # the trigger code that is linked in
    threshold: float | None
    veto: bool
    record: RecordConfig
    housekeeping_s: float
    watch_from: int  # before this tick the computer only learns its background
    simulated: bool  # its triggers say so, and so do the notices that follow from them
    calibration: bytes = b""  # what it tells the ground of its detector, if `geometry` is 0
    opaque: bool = True  # as in `Setup`
    modes: ModeConfig | None = None  # Without them it is always in science mode.
    flicker: Flicker | None = None
    exact_dead_time: bool = True  # in every packet of a plate that is largely dead
    boot_count: int = 0


class _Setting(NamedTuple):
    """What telecommands can change."""

    threshold: float
    veto: bool
    levels: Thresholds


class FlightComputer:
    def __init__(self, config: FlightConfig) -> None:
        self._config = config
        setup = Setup(config.bin_ticks / TICKS_PER_S, config.plates, config.opaque)
        algorithm = config.algorithm(setup)
        threshold = config.threshold or algorithm.default_threshold
        levels = config.modes.thresholds if config.modes else Thresholds(0.0, 0.0)
        self._setting = _Setting(threshold, config.veto, levels)
        self._commanded: list[tuple[int, _Setting]] = []  # from which bin on
        self._trigger = Trigger(setup, algorithm, [(threshold, config.veto)], config.flicker)
        self._held_bins = (ticks(config.record.before_s) + _LATEST_REQUEST) // config.bin_ticks
        capacity = self._held_bins + 2 * MAJOR_FRAME_BINS
        self._ring = RingBuffer(capacity, len(config.plates), config.channels)
        self._modes = (
            ModeController(config.modes, config.bin_ticks, capacity) if config.modes else None
        )
        # When the mode is reported out of turn: as the watch begins, and at each change of mode.
        self._mode_reports = [config.watch_from] if config.modes else []
        self._reports_mode = bool(config.modes or config.flicker)
        pose_bytes = _POSE_BYTES + len(config.calibration) + _MODE_BYTES * self._reports_mode
        self._recorder = Recorder(config.record, config.bin_ticks, pose_bytes)
        self._encoder = codec.Encoder(config.number)
        self._name = config.name.encode("ascii").ljust(layouts.NAME_BYTES, b"\0")
        self._detections: list[Detection] = []
        self._requests: list[DownlinkRequest] = []  # a heap, by the bin at which each is due
        turn = config.number % _HOUSEKEEPING_TURNS + 1
        self._next_housekeeping = (
            config.watch_from + ticks(config.housekeeping_s) * turn // _HOUSEKEEPING_TURNS
        )
        self._store = StoreStatus(0, 0)
        self._orbit_attitude: OrbitAttitude | None = None
        self._watching = True
        self._now = self._first_bin = self._triggers = self._vetoes = 0

    def receive(self, message: Input) -> list[Output]:
        """Take one message. The answer ends with `Sleep` or `OrbitAttitudeRequest`."""
        answer: list[Output] = []
        match message:
            case Bins():
                self._ingest(message)
            case Time():
                self._now = message.tick
                return self._work()
            case OrbitAttitude():
                self._orbit_attitude = message
                return self._work()
            case PacketIn():
                self._now = message.tick
                answer += self._handle_packet(message.packet)
            case StoreStatus():
                self._store = message
            case EndOfBins():
                self._stop_watching()
        return [*answer, self._sleep()]

    def _ingest(self, bins: Bins) -> None:
        config = self._config
        if not self._trigger.seen:
            self._first_bin = bins.first
        while self._commanded and self._commanded[0][0] <= bins.first:
            self._setting = self._commanded.pop(0)[1]
            self._trigger.retune(self._setting.threshold, self._setting.veto)
        self._ring.append(bins)
        livetime = bins.livetime_fraction(config.bin_ticks)
        if self._modes:
            self._modes.thresholds = self._setting.levels
            changes = (each * config.bin_ticks for each in self._modes.feed(bins))
            self._mode_reports += [tick for tick in changes if tick > config.watch_from]
            livetime = self._modes.watched(bins, livetime)
        self._detections += self._trigger.feed(bins.counts, livetime, bins.particles)[0]
        watched = max(bins.first, config.watch_from // config.bin_ticks)
        if watched < bins.stop:
            self._schedule(self._recorder.on_bins(watched, bins.stop))

    def _sleep(self) -> Sleep:
        due = [self._next_housekeeping, *self._mode_reports[:1]] if self._watching else []
        if self._detections:
            due.append(self._tick(self._detections[0].decided))
        if self._requests:
            due.append(self._requests[0].due * self._config.bin_ticks)
        return Sleep(min(due, default=None))

    def _work(self) -> list[Output]:
        """Make the packets that are due, as far as the platform's orbit data allow."""
        answer: list[Output] = []
        bin_ticks = self._config.bin_ticks
        while self._detections and self._tick(self._detections[0].decided) <= self._now:
            answer += self._report(self._detections.pop(0))
        while self._requests and self._requests[0].due * bin_ticks <= self._now:
            request, known = self._requests[0], self._orbit_attitude
            if (
                request.product is not Product.QUICK_LOOK
                and self._status(request.first).mode is Mode.SAFE
            ):
                pass  # A record ends where the safe mode begins.
            elif request.first < request.stop:
                answer += self._curve(request)
            elif known is not None and known.tick == request.first * bin_ticks:
                if request.product is Product.QUICK_LOOK:
                    answer += self._mode_packet(request.product)
                if design := self._config.calibration:
                    answer.append(self._send(layouts.CALIBRATION, request.product, design=design))
                answer.append(self._orbit_attitude_packet(request.product, known))
            else:  # the request stays on the agenda, and the answer resumes the work here
                return [*answer, OrbitAttitudeRequest(request.first * bin_ticks)]
            heapq.heappop(self._requests)
        if self._watching and self._next_housekeeping <= self._now:
            self._next_housekeeping += ticks(self._config.housekeeping_s)
            answer += [self._housekeeping(), *self._mode_packet(Product.HOUSEKEEPING)]
        while self._mode_reports and self._mode_reports[0] <= self._now:
            self._mode_reports.pop(0)
            answer += self._mode_packet(Product.HOUSEKEEPING)
        return [*answer, self._sleep()]

    def _stop_watching(self) -> None:
        self._detections += self._trigger.finish()[0]
        self._watching = False
        requests, self._requests = self._requests, []
        self._schedule(requests)

    def _handle_packet(self, data: bytes) -> list[PacketOut]:
        """Answer another satellite's trigger, or a telecommand that is addressed to us."""
        if codec.kind_of(data) is layouts.TRIGGER:
            try:
                trigger = codec.decode(data)
            except codec.PacketError:
                return []
            fields = trigger.fields
            self._record(fields["fired_tick"], fields["window_ticks"], trigger.satellite)
            return []
        apid = int.from_bytes(data[:2]) & 0x7FF
        if len(data) < 4 or apid // layouts.APIDS_PER_SATELLITE != self._config.number:
            return []
        failure = self._execute(data)
        kind = layouts.REJECTED if failure else layouts.ACCEPTED
        return [
            self._send(kind, Product.TRIGGER, request_id=int.from_bytes(data[:4]), failure=failure)
        ]

    def _execute(self, data: bytes) -> int:
        """Returns the failure code, which is 0 if the command was accepted."""
        try:
            command = codec.decode(data)
        except codec.PacketError:
            return _DAMAGED
        if command.kind is not layouts.SET_PARAMETER or command.fields["count"] != 1:
            return _DAMAGED
        setting = self._commanded[-1][1] if self._commanded else self._setting
        names = {number: name for name, number in PARAMETERS.items()}
        name, value = names.get(command.fields["parameter"]), command.fields["value"]
        if name == "threshold":
            setting, valid = setting._replace(threshold=value), SCORE_FLOOR <= value <= 1000
        elif name == "veto":
            setting, valid = setting._replace(veto=bool(value)), value in (0, 1)
        elif name and self._modes:
            levels = setting.levels._replace(**{name: value})
            setting, valid = setting._replace(levels=levels), levels.valid
        else:
            return _UNKNOWN_PARAMETER
        if not valid:
            return _OUT_OF_RANGE
        frame = self._now // self._config.bin_ticks // MAJOR_FRAME_BINS + 1
        self._commanded.append((frame * MAJOR_FRAME_BINS, setting))
        return 0

    def _status(self, bin_number: int) -> Status:
        if self._modes is None:
            return Status(0, Mode.SCIENCE, 0.0, self._setting.levels)
        return self._modes.at(bin_number)

    def _record(self, fired_tick: int, window_ticks: int, source: int) -> bool:
        """Schedule as much of a trigger's data as is worth sending. Says if that added any."""
        fired = min(fired_tick, self._now) // self._config.bin_ticks
        science = self._status(fired).mode is Mode.SCIENCE
        if self._modes and not (science or self._modes.has_useful_data(fired)):
            return False
        requests = self._recorder.on_trigger(
            fired_tick, window_ticks, source, self._oldest_bin(), science
        )
        self._schedule(requests)
        return bool(requests)

    def _tick(self, bins_seen: int) -> int:
        return (self._first_bin + bins_seen) * self._config.bin_ticks

    def _oldest_bin(self) -> int:
        return max(self._first_bin, self._now // self._config.bin_ticks - self._held_bins)

    def _schedule(self, requests: list[DownlinkRequest]) -> None:
        for request in requests:
            if self._watching:
                heapq.heappush(self._requests, request)
            elif request.first <= self._ring.stop:
                cut_short = request._replace(due=min(request.due, self._ring.stop))
                heapq.heappush(self._requests, cut_short)

    def _send(self, kind: layouts.Kind, priority: Product, **fields: Any) -> PacketOut:
        return PacketOut(self._encoder.encode(kind, self._now, **fields), priority)

    def _report(self, detection: Detection) -> list[PacketOut]:
        fired = self._tick(detection.fired)
        window = detection.window_bins * self._config.bin_ticks
        mode = self._status(fired // self._config.bin_ticks).mode
        if fired < self._config.watch_from or mode is not Mode.SCIENCE:
            return []
        accepted = detection.veto is Veto.NONE
        self._triggers += accepted
        self._vetoes += not accepted
        is_news = accepted and self._record(fired, window, self._config.number)
        report = self._send(
            layouts.TRIGGER,
            Product.TRIGGER if accepted else Product.HOUSEKEEPING,
            event_id=layouts.SIMULATED_TRIGGER if self._config.simulated else layouts.REAL_TRIGGER,
            name=self._name,
            fired_tick=fired,
            window_ticks=window,
            score=min(detection.score, 1e30),
            significance=detection.significance,
            plate_mask=detection.plates,
            veto=detection.veto.value,
        )
        # A trigger that an earlier one covers has nothing new to ask of the others.
        return [report._replace(broadcast=is_news)]

    def _orbit_attitude_packet(self, product: Product, state: OrbitAttitude) -> PacketOut:
        config = self._config
        values = (*state.position_km, *state.velocity_km_s, *state.quaternion, *state.spin_deg_s)
        return self._send(
            layouts.POSE,
            product,
            name=self._name,
            pose_tick=state.tick,
            geometry=config.geometry,
            area_cm2=config.area_cm2,
            clock_sigma_s=config.clock_sigma_s,
            pile_up_ns=config.pile_up_ns,
            **dict(zip(layouts.ORBIT_ATTITUDE_FIELDS, values, strict=True)),
        )

    def _curve(self, request: DownlinkRequest) -> list[PacketOut]:
        config = self._config
        bins = self._ring.read(max(request.first, self._oldest_bin()), request.stop)
        bins = bins.between(bins.first + len(bins) % request.summed, bins.stop)
        if not len(bins):
            return []
        summed = request.summed
        while summed % 2 == 0 and bins.counts.max() * summed >= COUNTER_MAX:
            summed //= 2  # a high background must not saturate the coarse samples
        dead_group = request.dead_group
        if (
            config.exact_dead_time
            and bins.dead_ticks.max() > _MOST_DEAD_FOR_A_MEAN * config.bin_ticks
        ):
            dead_group = 1
        fields, peak = None, int(bins.counts.max())
        for factor in _COARSENINGS:
            size = summed * factor
            if fields and (size > min(len(bins), 0xFFFF) or peak * size >= COUNTER_MAX):
                break
            whole = bins.between(bins.first, bins.stop - len(bins) % size)
            fields = curves.pack(
                whole,
                request.product,
                config.bin_ticks,
                config.dead_per_count_ns,
                size,
                dead_group,
            )
            if curves.fits(fields, request.most_bytes):
                break
        assert fields is not None
        return [self._send(layouts.CURVE, request.product, **fields)]

    def _mode_packet(self, product: Product) -> list[PacketOut]:
        if not self._reports_mode:
            return []
        status = self._status(self._now // self._config.bin_ticks)
        wander, quiet_per_s = self._config.flicker or Flicker(0.0, ())
        packet = self._send(
            layouts.MODE,
            product,
            structure_id=2,
            name=self._name,
            mode=status.mode.value,
            level=min(status.level, 1e30),
            high_background_level=self._setting.levels.high_background,
            safe_level=self._setting.levels.safe,
            flicker=wander,
            quiet_per_s=sum(quiet_per_s),
        )
        return [packet]

    def _housekeeping(self) -> PacketOut:
        bin_ticks = self._config.bin_ticks
        recent = self._ring.read((self._now - TICKS_PER_S) // bin_ticks, self._now // bin_ticks)
        rates = recent.counts.sum(axis=(0, 2)) * TICKS_PER_S / (max(len(recent), 1) * bin_ticks)
        return self._send(
            layouts.HOUSEKEEPING,
            Product.HOUSEKEEPING,
            structure_id=1,
            name=self._name,
            boot_count=self._config.boot_count,
            triggers=self._triggers & 0xFFFFFFFF,
            vetoes=self._vetoes & 0xFFFFFFFF,
            threshold=self._setting.threshold,
            veto_enabled=int(self._setting.veto),
            stored_bytes=self._store.used_bytes,
            stored_high_water_bytes=self._store.high_water_bytes,
            plates=len(rates),
            rates=rates.astype(">f4").tobytes(),
        )
