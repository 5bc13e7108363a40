"""The ground segment alone, on packet files."""

import sqlite3
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from flightsw.packets import codec
from flightsw.packets.layouts import IDLE_APID
from flightsw.packets.scanner import Skipped
from groundsim.core.errors import InputError, InputWarning
from groundsim.formats.packet_files import SkipWarnings, read_packets
from groundsim.formats.results import Json, stamped
from groundsim.ground.archive import Tally
from groundsim.ground.events import TriggeredEvent
from groundsim.ground.notices import Alert, Circumstances, Noticeboard
from groundsim.ground.segment import GroundSegment, Settings


def summary_of(events: Iterable[Json], tally: Tally, skipped_bytes: int) -> Json:
    return stamped(
        {
            "events": sorted(events, key=lambda event: event["trigger_utc"]),
            "packets": tally.packets,
            "late_packets": tally.late_packets,
            "skipped_bytes": skipped_bytes,
        }
    )


def warn(text: str) -> None:
    warnings.warn(text, InputWarning, stacklevel=2)


class _IdsOnly(Noticeboard):
    """Files have no late packets, so no event needs its maps again, and memory stays flat."""

    def alert(self, event_id: str, circumstances: Circumstances) -> Alert:
        return Alert(event_id, circumstances)


def from_files(files: Sequence[Path], folder: Path, settings: Settings) -> Json:
    """Write the events of packet files into `folder`, and return their summary.

    Files do not say when a packet arrived, and may be in any order. So all are archived first.
    """
    ground = GroundSegment(settings, board=_IdsOnly())
    remarks = list[str]()
    skips = SkipWarnings(remarks.append)
    skipped_bytes = 0
    events = []
    try:
        for file in files:
            for skipped in _archive(file, ground):
                skips.note(str(file), skipped)
                skipped_bytes += skipped.length
        ground.catch_up()
        ground.close()
        for output in iter(ground.next_event, None):
            if isinstance(output, TriggeredEvent):
                output.write(folder)
                events.append(output.to_json())
    except sqlite3.Error as error:
        raise InputError(f"cannot keep the packets in the temporary folder: {error}") from None
    if not ground.tally.packets:
        names = ", ".join(map(str, files[:3]))
        raise InputError(f"{names}: no intact grbnet packet; `grbnet decode` shows what is there")
    skips.finish()
    for remark in remarks:
        warn(remark)
    return summary_of(events, ground.tally, skipped_bytes)


def _archive(path: Path, ground: GroundSegment) -> Iterator[Skipped]:
    """Hand a file's packets to the ground, and yield the stretches that are of no use."""
    for item in read_packets(path):
        if isinstance(item, Skipped):
            yield item
        elif item.apid != IDLE_APID:
            try:
                codec.decode(item.data)
            except codec.NewerFormatError as error:
                raise InputError(f"{path}, offset {item.offset}: {error}") from None
            except codec.PacketError as error:
                yield Skipped(item.offset, len(item.data), str(error))
                continue
            ground.receive_data(item.data, None)
            for output in iter(ground.next_event, None):
                if isinstance(output, Skipped):
                    yield output._replace(offset=item.offset)
