"""The packets that the ground holds. Their order, duplicates and sequence counts do not matter."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from flightsw.clock import ticks
from flightsw.messages import OrbitAttitude
from flightsw.modes import Mode
from flightsw.packets import codec, layouts
from flightsw.packets.codec import Packet, PacketError
from flightsw.packets.curves import Product
from flightsw.trigger.veto import Veto
from groundsim.detector.design import Design
from groundsim.detector.geometry import GEOMETRIES, OWN_PLATES
from groundsim.ground import expansion

# A position is carried along a straight line for at most this long. Galileo's orbit bends away
# from that line by 9 km in 200 s, which is 30 microseconds of light time.
POSE_REACH = ticks(200)
_MODE_REACH = ticks(1200)  # An older report of a mode says little.
_TICK_BITS = 52  # a later tick is past the end of the packets' time code
_BYTES_BESIDE_A_PACKET = 400  # Python's own, roughly


class TriggerReport(NamedTuple):
    """A trigger packet. Times are ticks."""

    fired: int
    satellite: str
    window: int
    significance: float
    veto: Veto
    simulated: bool


class CurvePacket(NamedTuple):
    """A curve packet, still compressed. It covers the ticks from `start` to `stop`."""

    satellite: int
    start: int
    stop: int
    product: Product
    plates: int
    summed: int
    dead_group: int
    made: int
    data: bytes
    samples: int


class PosePacket(NamedTuple):
    """A satellite's orbit, attitude and calibration."""

    satellite: int
    name: str
    state: OrbitAttitude
    geometry: int
    area_cm2: float
    clock_sigma_s: float
    pile_up_s: float
    design: bytes = b""  # from the satellite's latest calibration packet, if it needs one
    flicker: float = 0.0  # from its latest mode packet, as is the next
    quiet_per_s: float = 0.0


class CalibrationPacket(NamedTuple):
    satellite: int
    design: bytes


class ModeReport(NamedTuple):
    """A mode packet."""

    tick: int
    satellite: str
    mode: Mode
    level: float
    flicker: float
    quiet_per_s: float


Content = TriggerReport | CurvePacket | PosePacket | CalibrationPacket | ModeReport | None


def content_of(packet: Packet, data: bytes) -> Content:
    """What the ground needs of a packet. Impossible values raise `PacketError`."""
    if packet.kind is layouts.TRIGGER:
        return _trigger(packet)
    if packet.kind is layouts.MODE:
        return mode_report(packet)
    if packet.kind is layouts.POSE:
        return _pose(packet)
    if packet.kind is layouts.CALIBRATION:
        try:
            Design.from_bytes(packet.fields["design"])
        except ValueError as error:
            raise PacketError(f"a calibration packet is impossible: {error}") from None
        return CalibrationPacket(packet.satellite, packet.fields["design"])
    return _curve(packet, data) if packet.kind is layouts.CURVE else None


def mode_report(packet: Packet) -> ModeReport:
    mode, *values = (packet.fields[name] for name in ("mode", "level", "flicker", "quiet_per_s"))
    if mode > max(Mode) or not all(0 <= each < math.inf for each in values) or values[1] > 1:
        raise PacketError("a mode packet holds impossible values")
    return ModeReport(packet.tick, codec.name_of(packet), Mode(mode), *values)


def _trigger(packet: Packet) -> TriggerReport:
    fired, window, significance, veto = (
        packet.fields[name] for name in ("fired_tick", "window_ticks", "significance", "veto")
    )
    if veto > max(Veto) or not math.isfinite(significance) or fired >> _TICK_BITS:
        raise PacketError("a trigger packet holds impossible values")
    name, simulated = codec.name_of(packet), codec.is_simulated(packet)
    return TriggerReport(fired, name, window, significance, Veto(veto), simulated)


def _pose(packet: Packet) -> PosePacket:
    fields = packet.fields
    values = tuple(fields[name] for name in layouts.ORBIT_ATTITUDE_FIELDS)
    pose = PosePacket(
        packet.satellite,
        codec.name_of(packet),
        OrbitAttitude(fields["pose_tick"], values[:3], values[3:6], values[6:10], values[10:]),
        fields["geometry"],
        fields["area_cm2"],
        fields["clock_sigma_s"],
        fields["pile_up_ns"] / 1e9,
    )
    if not (
        all(abs(number) < 1e12 for number in (*values, pose.area_cm2, pose.clock_sigma_s))
        and abs(math.hypot(*pose.state.quaternion) - 1) < 1e-3
        and pose.geometry in (OWN_PLATES, *GEOMETRIES)
        and pose.area_cm2 > 0
        and pose.clock_sigma_s >= 0
    ):
        raise PacketError("a pose packet holds impossible values")
    return pose


def _curve(packet: Packet, data: bytes) -> CurvePacket:
    fields = packet.fields
    product = expansion.expanded(packet, data).product
    stop = fields["start_tick"] + fields["samples"] * fields["summed"] * fields["bin_ticks"]
    if stop >> _TICK_BITS:
        raise PacketError("a curve packet holds an impossible time")
    return CurvePacket(
        packet.satellite,
        fields["start_tick"],
        stop,
        product,
        fields["plates"],
        fields["summed"],
        fields["dead_group"],
        packet.tick,
        data,
        fields["samples"],
    )


class Archive:
    """Packets in the order of their arrival, until they are evicted."""

    def __init__(self) -> None:
        self._held: dict[bytes, tuple[int, Content]] = {}  # when each was received, and its content
        self._poses: list[PosePacket] = []
        self._designs: dict[int, bytes] = {}  # by satellite; these are never evicted
        self._latest_modes: dict[str, ModeReport] = {}  # nor are these, for their flicker
        self.size_bytes = 0

    def __contains__(self, data: bytes) -> bool:
        return data in self._held

    def add(self, data: bytes, content: Content, received: int) -> None:
        self._held[data] = received, content
        self.size_bytes += len(data) + _BYTES_BESIDE_A_PACKET
        if isinstance(content, PosePacket):
            self._poses.append(content)
        elif isinstance(content, CalibrationPacket):
            self._designs[content.satellite] = content.design
        elif isinstance(content, ModeReport):
            self._latest_modes[content.satellite] = content

    def received(self, packet: CurvePacket) -> int:
        return self._held[packet.data][0]

    def median_received(self) -> int:
        return [received for received, _ in self._held.values()][len(self._held) // 2]

    def curves(self, first: int, last: int) -> list[CurvePacket]:
        """The curve packets that overlap an interval of ticks."""
        return [
            each
            for _, each in self._held.values()
            if isinstance(each, CurvePacket) and each.stop > first and each.start < last
        ]

    def poses(self, tick: int) -> list[PosePacket]:
        """Each satellite's pose that is nearest to a tick, if it has one within reach."""
        near = (each for each in self._poses if abs(each.state.tick - tick) <= POSE_REACH)
        nearest: dict[int, PosePacket] = {}
        for pose in sorted(near, key=lambda each: (abs(each.state.tick - tick), each)):
            nearest.setdefault(pose.satellite, pose)
        return [self._calibrated(each) for each in sorted(nearest.values())]

    def _calibrated(self, pose: PosePacket) -> PosePacket:
        if report := self._latest_modes.get(pose.name):
            pose = pose._replace(flicker=report.flicker, quiet_per_s=report.quiet_per_s)
        return pose._replace(design=self._designs.get(pose.satellite, b""))

    def modes(self, tick: int) -> dict[str, Mode]:
        """The mode that each satellite last reported before a tick."""
        reports = (each for _, each in self._held.values() if isinstance(each, ModeReport))
        recent = (each for each in reports if 0 <= tick - each.tick <= _MODE_REACH)
        return {each.satellite: each.mode for each in sorted(recent)}

    def evict(self, received_by: int, needed: Sequence[tuple[int, int]] = ()) -> None:
        """Forget what arrived by a tick, except for the data of the `needed` intervals."""
        held, self._held, self._poses, self.size_bytes = self._held, {}, [], 0
        for data, (received, content) in held.items():
            if received > received_by or _serves(content, needed):
                self.add(data, content, received)


def _serves(content: Content, intervals: Sequence[tuple[int, int]]) -> bool:
    if isinstance(content, CurvePacket):
        start, stop = content.start, content.stop
    elif isinstance(content, PosePacket):
        start, stop = content.state.tick - POSE_REACH, content.state.tick + POSE_REACH
    elif isinstance(content, ModeReport):
        start, stop = content.tick, content.tick + _MODE_REACH
    else:
        return False
    return any(stop >= first and start <= last for first, last in intervals)
