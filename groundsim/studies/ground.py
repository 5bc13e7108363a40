"""The ground segment alone, from packet files."""

import warnings
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from flightsw.packets import codec
from flightsw.packets.layouts import IDLE_APID
from flightsw.packets.scanner import Skipped
from groundsim.errors import InputError, InputWarning
from groundsim.formats.packet_files import packet_files, read_packets
from groundsim.formats.results import SUMMARY, check_destination, staged, stamped, write_json
from groundsim.ground.archive import Archive
from groundsim.ground.events import Settings, find_events
from groundsim.ground.notices import Notice, pieces_of
from groundsim.ground.products import write_event
from groundsim.localize.methods import Method, checked_method

_MOST_WARNINGS = 10


def ground(
    packets: Iterable[str | Path], out: str | Path, *, method: Method | None = None, calibration_sigma: float = 0.03
) -> dict[str, Any]:
    """Find and localise the events in packet files, and write their maps, notices and observations to `out`."""
    files = packet_files([Path(each) for each in packets])
    if not 0 <= calibration_sigma <= 1:
        raise InputError(f"the calibration sigma, {calibration_sigma}, must lie between 0 and 1")
    check_destination(Path(out))
    settings = Settings(checked_method(method), calibration_sigma)
    archive, tally = Archive(), Counter[str]()
    remarks = [remark for file in files for remark in _ingest(file, archive, tally)]
    if not tally["packets"]:
        raise InputError(
            f"{', '.join(map(str, files[:3]))}: no intact grbnet packet; `grbnet decode` shows what is there"
        )
    for remark in remarks[:_MOST_WARNINGS] + [f"and {len(remarks) - _MOST_WARNINGS} more"] * (
        len(remarks) > _MOST_WARNINGS
    ):
        warnings.warn(remark, InputWarning, stacklevel=2)
    events = find_events(archive, settings)
    with staged(Path(out), "ground") as folder:
        listed = []
        for event in events:
            # Files do not say when a packet arrived, so the notice is dated by the last one's making.
            notices = (
                [Notice(max(piece.made for piece in pieces_of(archive, event)), event.localization)]
                if event.localization
                else []
            )
            listed.append(write_event(folder, event, notices))
        summary = stamped({"events": listed, "packets": tally["packets"], "skipped_bytes": tally["skipped_bytes"]})
        write_json(folder / SUMMARY, summary)
    return summary


def _ingest(path: Path, archive: Archive, tally: Counter[str]) -> list[str]:
    remarks = []
    for item in read_packets(path):
        if not isinstance(item, Skipped):
            if item.apid == IDLE_APID:
                continue
            try:
                archive.add(item.data)
                tally["packets"] += 1
                continue
            except codec.NewerFormatError as error:
                raise InputError(f"{path}, offset {item.offset}: {error}") from None
            except codec.PacketError as error:
                item = Skipped(item.offset, len(item.data), str(error))
        tally["skipped_bytes"] += item.length
        remarks.append(f"{path}: skipped {item.length} bytes at offset {item.offset}: {item.reason}")
    return remarks
