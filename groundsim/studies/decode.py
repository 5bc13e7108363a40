"""What packet files hold."""

import contextlib
import csv
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from flightsw.packets import codec, layouts
from flightsw.packets.scanner import Found, Skipped
from groundsim.core.errors import InputError, InputWarning, suggest
from groundsim.core.timescale import format_utc
from groundsim.formats.packet_files import packet_files, read_packets
from groundsim.formats.results import inert, replacing, stamped

_MOST_LISTED = 1000
_MOST_WARNINGS = 10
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


def decode(
    packets: Iterable[str | Path],
    *,
    apids: Iterable[int] = (),
    kinds: Iterable[str] = (),
    satellites: Iterable[int] = (),
    csv_file: str | Path | None = None,
    each: Callable[[dict[str, Any]], None] | None = None,
) -> dict[str, Any]:
    """Count the packets that pass the filters, in bounded memory. Their fields go to `csv_file` and to `each`.

    Other missions' packets are of the kind `foreign`.
    """
    files, wanted_apids, wanted_kinds, wanted_satellites = (
        packet_files([Path(name) for name in packets]),
        set(apids),
        set(kinds),
        set(satellites),
    )
    for kind in wanted_kinds - set(_KIND_NAMES):
        raise InputError(f"there is no kind of packet {kind!r}{suggest(kind, _KIND_NAMES)}")
    if csv_file and Path(csv_file).resolve() in {file.resolve() for file in files}:
        raise InputError(f"{csv_file}: the CSV would replace an input")
    by_apid, by_kind, tally = Counter[int](), Counter[str](), Counter[str]()
    skipped: list[dict[str, Any]] = []
    with _table(csv_file, wanted_kinds) as write:
        for file in files:
            for item in read_packets(file):
                if isinstance(item, Skipped):
                    tally.update(skipped_bytes=item.length, stretches=1)
                    if len(skipped) < _MOST_LISTED:
                        skipped.append({"file": str(file), **item._asdict()})
                    continue
                kind, packet = _identify(item)
                if (
                    (wanted_apids and item.apid not in wanted_apids)
                    or (wanted_kinds and kind not in wanted_kinds)
                    or (
                        wanted_satellites
                        and (packet is None or packet.satellite not in wanted_satellites)
                    )
                ):
                    continue
                by_apid[item.apid] += 1
                by_kind[kind] += 1
                if not item.has_crc:
                    tally["without_crc"] += 1
                if write or each:
                    row = _row(file, item, kind, packet)
                    for consumer in filter(None, (write, each)):
                        consumer(row)
    for stretch in skipped[:_MOST_WARNINGS]:
        warnings.warn(
            "{file}: skipped {length} bytes at offset {offset}: {reason}".format(**stretch),
            InputWarning,
            stacklevel=2,
        )
    return stamped(
        {
            "packets": by_apid.total(),
            "by_apid": {str(apid): by_apid[apid] for apid in sorted(by_apid)},
            "by_kind": dict(by_kind),
            "without_crc": tally["without_crc"],
            "skipped_bytes": tally["skipped_bytes"],
            "skipped_stretches": tally["stretches"],
            "skipped": skipped,
        }
    )


def _identify(item: Found) -> tuple[str, codec.Packet | None]:
    if item.apid == layouts.IDLE_APID:
        return "idle", None
    try:
        packet = codec.decode_checked(item.data) if item.has_crc else None
    except codec.PacketError:
        packet = None
    return packet.kind.name if packet else "foreign", packet


def _row(file: Path, item: Found, kind: str, packet: codec.Packet | None) -> dict[str, Any]:
    header = (
        str(file),
        item.offset,
        item.apid,
        int.from_bytes(item.data[2:4]) & 0x3FFF,
        len(item.data),
        "ok" if item.has_crc else "none",
        kind,
    )
    row: dict[str, Any] = dict(zip(_COMMON, header, strict=False))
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


@contextlib.contextmanager
def _table(
    path: str | Path | None, kinds: set[str]
) -> Iterator[Callable[[dict[str, Any]], None] | None]:
    if path is None:
        yield None
        return
    columns = [
        field.name
        for kind in layouts.KINDS
        if not kinds or kind.name in kinds
        for field in kind.body.subcons
    ]
    with replacing(Path(path)) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(
            file, list(dict.fromkeys([*_COMMON, *columns])), lineterminator="\n"
        )
        writer.writeheader()
        yield lambda row: writer.writerow({key: inert(value) for key, value in row.items()})
