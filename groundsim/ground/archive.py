"""Everything that has come down, by satellite. Order, duplicates and sequence counts do not matter."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from flightsw.clock import TICKS_PER_S
from flightsw.packets import codec, curves, layouts
from flightsw.trigger.veto import Veto
from groundsim.curve import LightCurve
from groundsim.localize.observation import View
from groundsim.orbits.plates import GEOMETRIES, Plates, plates_of

NEVER = 1 << 62


class Report(NamedTuple):
    """A trigger packet."""

    fired: int
    satellite: str
    window: int
    significance: float
    veto: Veto
    received: int


@dataclass(frozen=True)
class Piece:
    """A curve packet, still compressed."""

    start: int
    stop: int
    made: int
    received: int
    fields: dict[str, Any]


class Archive:
    """Ticks of reception let the ground be replayed as it stood at any moment."""

    def __init__(self) -> None:
        self.reports: list[Report] = []
        self.pieces: defaultdict[int, list[Piece]] = defaultdict(list)
        self.names: dict[int, str] = {}
        self._poses: defaultdict[int, list[tuple[int, dict[str, Any]]]] = defaultdict(list)
        self._seen: set[bytes] = set()

    def add(self, data: bytes, received: int = 0) -> None:
        """Raises `PacketError`, and keeps nothing, unless the packet is ours and makes sense."""
        if data in self._seen:
            return
        packet = codec.decode(data)
        fields = packet.fields
        if packet.kind is layouts.TRIGGER:
            if fields["veto"] > max(Veto) or not np.isfinite(fields["significance"]) or fields["fired_tick"] >> 52:
                raise codec.PacketError("a trigger packet holds impossible values")
            report = (fields["window_ticks"], fields["significance"], Veto(fields["veto"]), received)
            self.reports.append(Report(fields["fired_tick"], codec.name_of(packet), *report))
        elif packet.kind is layouts.POSE:
            numbers = [value for value in fields.values() if isinstance(value, float)]
            turn = np.hypot.reduce([fields[f"q{part}"] for part in "xyzw"])
            sane = all(abs(number) < 1e12 for number in numbers) and abs(turn - 1) < 1e-3
            if (
                fields["geometry"] not in GEOMETRIES
                or not sane
                or fields["area_cm2"] <= 0
                or fields["clock_sigma_s"] < 0
            ):
                raise codec.PacketError("a pose packet holds impossible values")
            self._poses[packet.satellite].append((received, fields))
            self.names[packet.satellite] = codec.name_of(packet)
        elif packet.kind is layouts.CURVE:
            stretch = curves.unpack(fields)
            stop = stretch.start_tick + len(stretch.counts) * stretch.sample_ticks
            if stop >> 52:
                raise codec.PacketError("a curve packet holds an impossible time")
            self.pieces[packet.satellite].append(Piece(stretch.start_tick, stop, packet.tick, received, fields))
        self._seen.add(data)

    def overlapping(self, satellite: int, first: int, last: int, until: int = NEVER) -> list[Piece]:
        return [
            piece
            for piece in self.pieces[satellite]
            if piece.stop > first and piece.start < last and piece.received <= until
        ]

    def views(self, epoch: int, first: int, last: int, until: int = NEVER) -> list[View]:
        """Each satellite's curve between two ticks, with its pose at `epoch`, from what had arrived by `until`."""
        views = []
        for satellite in sorted(self._poses):
            poses = [fields for received, fields in self._poses[satellite] if received <= until]
            pose = min(poses, key=lambda fields: (abs(fields["pose_tick"] - epoch), fields["pose_tick"]), default=None)
            if pose is None or abs(pose["pose_tick"] - epoch) > 200 * TICKS_PER_S:
                continue
            plates = plates_of(pose["geometry"], pose["area_cm2"])
            pieces = [
                piece
                for piece in self.overlapping(satellite, first, last, until)
                if piece.fields["plates"] == len(plates.names)
            ]
            if not pieces:
                continue
            curve = _assemble(pieces, epoch, plates.names).between(
                (first - epoch) / TICKS_PER_S, (last - epoch) / TICKS_PER_S
            )
            if len(curve) > 2:
                views.append(
                    _view(self.names[satellite], curve, plates, pose, (epoch - pose["pose_tick"]) / TICKS_PER_S)
                )
        return views


def _view(name: str, curve: LightCurve, plates: Plates, pose: dict[str, Any], later_s: float) -> View:
    position, velocity, spin = (
        np.array([pose[key.format(axis)] for axis in "xyz"]) for key in ("{}_km", "v{}_km_s", "w{}_deg_s")
    )
    turn = Rotation.from_rotvec(spin * later_s, degrees=True) * Rotation.from_quat(
        [pose[f"q{part}"] for part in "xyzw"]
    )
    return View(
        name,
        curve,
        plates.rotated(turn.as_matrix()),
        position + velocity * later_s,
        velocity,
        pose["clock_sigma_s"],
        spin,
        pose["pile_up_ns"] / 1e9,
    )


def _assemble(pieces: list[Piece], epoch: int, names: tuple[str, ...]) -> LightCurve:
    """Where packets overlap, finer samples win, and then an exact live time."""
    ranked = sorted(
        pieces, key=lambda piece: (piece.fields["summed"], piece.fields["dead_group"], piece.start, piece.made)
    )
    taken: list[tuple[int, int]] = []
    parts = []
    for piece in ranked:
        stretch = curves.unpack(piece.fields)
        start = stretch.start_tick + stretch.sample_ticks * np.arange(len(stretch.counts))
        stop = start + stretch.sample_ticks
        free = np.ones(len(start), bool)
        for low, high in taken:
            if low < piece.stop and high > piece.start:
                free &= (stop <= low) | (start >= high)
        if piece.fields["summed"] > 1 and free.sum() < 4:
            continue  # a stray wide bin would read as a gap in an observation file
        taken.append((piece.start, piece.stop))
        parts.append((start[free], stop[free], stretch.counts[free], stretch.live[free]))
    if not parts:
        return LightCurve(np.zeros(0), np.zeros(0), np.zeros((0, len(names))), np.zeros((0, len(names))), names)
    starts, stops, counts, live = (np.concatenate(each) for each in zip(*parts, strict=True))
    curve = LightCurve((starts - epoch) / TICKS_PER_S, (stops - epoch) / TICKS_PER_S, counts.astype(float), live, names)
    return curve.rows(np.argsort(starts))
