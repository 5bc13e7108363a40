"""What packet files hold."""

import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from flightsw.packets import codec, layouts
from flightsw.packets.scanner import Found, Skipped
from groundsim.core.errors import InputError, InputWarning, suggest
from groundsim.core.timescale import format_utc
from groundsim.formats.packet_files import SkipWarnings, read_packets
from groundsim.formats.results import Json, as_json, stamped

_MOST_LISTED = 1000
_KIND_NAMES = (*(kind.name for kind in layouts.KINDS), "idle", "foreign")
_COMMON = (
    "file",
    "offset",
    "apid",
    "sequence_count",
    "bytes",
    "crc",
    "kind",
    "satellite",
    "time_utc",
)


@dataclass(frozen=True)
class PacketFilter:
    """An empty set lets everything pass."""

    apids: frozenset[int]
    kinds: frozenset[str]
    satellites: frozenset[int]

    def __post_init__(self) -> None:
        for kind in self.kinds - set(_KIND_NAMES):
            raise InputError(f"there is no kind of packet {kind!r}{suggest(kind, _KIND_NAMES)}")

    @property
    def columns(self) -> list[str]:
        """All the keys that a packet that passes can have."""
        kinds = [kind for kind in layouts.KINDS if not self.kinds or kind.name in self.kinds]
        own = [each.name for kind in kinds for each in kind.body.subcons]
        return list(dict.fromkeys([*_COMMON, *own]))

    def passes(self, apid: int, kind: str, satellite: int | None) -> bool:
        return (
            (not self.apids or apid in self.apids)
            and (not self.kinds or kind in self.kinds)
            and (not self.satellites or satellite in self.satellites)
        )


@dataclass(frozen=True)
class SkippedStretch:
    file: str
    offset: int
    length: int
    reason: str


@dataclass(frozen=True)
class Inventory:
    packets: int
    by_apid: dict[str, int]
    by_kind: dict[str, int]
    without_crc: int
    skipped_bytes: int
    skipped_stretches: int
    skipped: list[SkippedStretch]  # the first ones

    def to_json(self) -> Json:
        return stamped(as_json(self))


def take_inventory(
    files: Sequence[Path], wanted: PacketFilter, consumers: Sequence[Callable[[Json], None]]
) -> Inventory:
    """Count the packets that pass, and hand the fields of each to the consumers."""
    by_apid = Counter[int]()
    by_kind = Counter[str]()
    skipped = list[SkippedStretch]()
    without_crc = skipped_bytes = stretches = 0
    warned = SkipWarnings(lambda text: warnings.warn(text, InputWarning, stacklevel=2))
    for file in files:
        is_empty = True
        for item in read_packets(file):
            if isinstance(item, Skipped):
                skipped_bytes, stretches = skipped_bytes + item.length, stretches + 1
                if len(skipped) < _MOST_LISTED:
                    skipped.append(SkippedStretch(str(file), *item))
                warned.note(str(file), item)
                continue
            (kind, packet), is_empty = _identify(item), False
            if wanted.passes(item.apid, kind, packet.satellite if packet else None):
                by_apid[item.apid] += 1
                by_kind[kind] += 1
                without_crc += not item.has_crc
                row = _row(file, item, kind, packet) if consumers else {}
                for consume in consumers:
                    consume(row)
        if is_empty:
            raise InputError(f"{file}: it holds no space packet")
    named = {str(apid): by_apid[apid] for apid in sorted(by_apid)}
    warned.finish()
    return Inventory(
        by_apid.total(),
        named,
        dict(by_kind),
        without_crc,
        skipped_bytes,
        stretches,
        skipped,
    )


def _identify(item: Found) -> tuple[str, codec.Packet | None]:
    if item.apid == layouts.IDLE_APID:
        return "idle", None
    try:
        packet = codec.decode_checked(item.data) if item.has_crc else None
    except codec.PacketError:
        packet = None
    return packet.kind.name if packet else "foreign", packet


def _row(file: Path, item: Found, kind: str, packet: codec.Packet | None) -> Json:
    header = (
        str(file),
        item.offset,
        item.apid,
        int.from_bytes(item.data[2:4]) & 0x3FFF,
        len(item.data),
        "ok" if item.has_crc else "none",
        kind,
    )
    row: Json = dict(zip(_COMMON, header, strict=False))
    if packet:
        row |= {
            "satellite": packet.satellite,
            "time_utc": None if packet.kind.telecommand else format_utc(packet.tick),
        }
        row |= {
            key: value.hex() if isinstance(value, bytes) else value
            for key, value in packet.fields.items()
        }
        row |= {"name": codec.name_of(packet)} if "name" in packet.fields else {}
    return row
