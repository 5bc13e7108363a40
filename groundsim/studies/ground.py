"""The ground segment alone: on packet files, or live on a serial port."""

import contextlib
import sqlite3
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from signal import SIGINT, SIGTERM

from flightsw.clock import ticks
from flightsw.packets import codec
from flightsw.packets.layouts import IDLE_APID
from flightsw.packets.scanner import Skipped
from groundsim.core.errors import InputError, InputWarning
from groundsim.core.interrupts import interrupts_noted
from groundsim.formats.packet_files import SkipWarnings, read_packets
from groundsim.formats.results import Json, stamped, write_summary
from groundsim.ground.events import TriggeredEvent
from groundsim.ground.notices import Notice
from groundsim.ground.segment import GroundSegment, Remark, Settings
from groundsim.hil.stream import open_stream

RECEIVED = "received.ccsds"


@dataclass
class GroundResult:
    """Each event is written as it is closed, and only its JSON is kept, so memory stays flat."""

    events: list[Json] = field(default_factory=list)
    packets: int = 0
    late_packets: int = 0
    skipped_bytes: int = 0

    def to_json(self) -> Json:
        return stamped(
            {
                "events": sorted(self.events, key=lambda event: event["trigger_utc"]),
                "packets": self.packets,
                "late_packets": self.late_packets,
                "skipped_bytes": self.skipped_bytes,
            }
        )


class _GroundDriver:
    """Drives a ground segment, writes the events that it closes, and words its warnings."""

    def __init__(self, ground: GroundSegment, folder: Path, warn: Callable[[str], None]) -> None:
        self.ground, self.result = ground, GroundResult()
        self._folder, self._warn = folder, warn
        self.skips = SkipWarnings(self._warn)

    def outputs(self, source: str, offset: int | None = None) -> Iterator[Notice | TriggeredEvent]:
        """`offset` is where the packet that was just handed over stands in its file."""
        for output in iter(self.ground.next_event, None):
            self.result.packets = self.ground.packets
            if isinstance(output, Skipped):
                self.skip(source, output if offset is None else output._replace(offset=offset))
            elif isinstance(output, Remark):
                self._warn(output.text)
            elif isinstance(output, TriggeredEvent):
                output.write(self._folder)
                self.result.events.append(output.to_json())
                yield output
            elif isinstance(output, Notice):
                yield output
        self.result.packets = self.ground.packets
        self.result.late_packets = self.ground.late_packets

    def skip(self, source: str, skipped: Skipped) -> None:
        self.result.skipped_bytes += skipped.length
        self.skips.note(source, skipped)

    def finish(self) -> GroundResult:
        self.skips.finish()
        return self.result


def _warn(text: str) -> None:
    warnings.warn(text, InputWarning, stacklevel=2)


def from_files(files: Sequence[Path], folder: Path, settings: Settings) -> GroundResult:
    """Write the events of packet files into `folder`.

    Files do not say when a packet arrived, and may be in any order. So their packets are sorted by
    the time at which they were made, in a temporary database on disk, and then streamed.
    """
    remarks: list[str] = []
    driver = _GroundDriver(GroundSegment(settings), folder, remarks.append)
    rows = (row for file in files for row in _dated_packets(file, driver))
    try:
        with contextlib.closing(sqlite3.connect("")) as database:
            database.execute("CREATE TABLE packet (made, data, file, at)")
            database.executemany("INSERT INTO packet VALUES (?, ?, ?, ?)", rows)
            for made, data, file, at in database.execute(
                "SELECT * FROM packet ORDER BY made, data"
            ):
                driver.ground.receive_data(data, made)
                _exhaust(driver.outputs(file.decode(errors="replace"), at))
    except sqlite3.Error as error:
        raise InputError(f"cannot sort the packets in the temporary folder: {error}") from None
    driver.ground.close()
    _exhaust(driver.outputs(""))
    if not driver.finish().packets:
        names = ", ".join(map(str, files[:3]))
        raise InputError(f"{names}: no intact grbnet packet; `grbnet decode` shows what is there")
    for remark in remarks:
        _warn(remark)
    return driver.result


def _exhaust(outputs: Iterator[object]) -> None:
    for _ in outputs:
        pass


def _dated_packets(path: Path, driver: _GroundDriver) -> Iterator[tuple[int, bytes, bytes, int]]:
    for item in read_packets(path):
        if isinstance(item, Skipped):
            driver.skip(str(path), item)
        elif item.apid != IDLE_APID:
            try:
                made = codec.decode(item.data).tick
            except codec.NewerFormatError as error:
                raise InputError(f"{path}, offset {item.offset}: {error}") from None
            except codec.PacketError as error:
                driver.skip(str(path), Skipped(item.offset, len(item.data), str(error)))
            else:
                yield made, item.data, bytes(path), item.offset


def from_port(
    url: str, baud: int, out: Path, settings: Settings, on_notice: Callable[[Path], None]
) -> GroundResult:
    """Work live until the stream ends or Ctrl-C. Each notice is written when it is due.

    What came over a line cannot be had again, so the bytes are saved too, and earlier events in
    `out` are never replaced.
    """
    driver = _GroundDriver(
        GroundSegment(settings, (each.name for each in out.glob("events/*"))), out, _warn
    )

    def publish() -> None:
        for output in driver.outputs(url):
            if isinstance(output, TriggeredEvent):
                write_summary(out, driver.result.to_json())
            else:
                path = output.write(out)
                output.write(out, as_latest=True)
                on_notice(path)

    with (
        interrupts_noted(SIGINT, SIGTERM) as interrupts,
        open_stream(url, baud, lambda: bool(interrupts)) as stream,
    ):
        out.mkdir(parents=True, exist_ok=True)
        with (out / RECEIVED).open("ab", buffering=0) as received:
            for elapsed_s, data in stream:
                received.write(data)
                driver.ground.receive_data(data, ticks(elapsed_s))
                publish()
        driver.ground.close()
        publish()
    if not driver.finish().packets:
        hint = "is the baud rate right?" if driver.result.skipped_bytes else "the line was silent"
        raise InputError(f"{url}: no intact grbnet packet came before the stream ended; {hint}")
    write_summary(out, driver.result.to_json())
    return driver.result
