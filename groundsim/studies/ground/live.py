"""The ground segment as a service: on serial ports, with a journal from which it carries on."""

import contextlib
import json
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from signal import SIGINT, SIGTERM

from flightsw.clock import ticks
from flightsw.packets.codec import PacketError
from flightsw.packets.scanner import Skipped
from groundsim.core.errors import InputError, RefusalError
from groundsim.core.interrupts import interrupts_noted
from groundsim.core.manifest import Manifest, make_durable
from groundsim.core.result_folder import JOURNAL, SUMMARY, ResultFolder, locked
from groundsim.formats.packet_files import SkipWarnings
from groundsim.formats.results import Json, write_summary
from groundsim.ground.event_folders import EventFolders
from groundsim.ground.events import TriggeredEvent
from groundsim.ground.journal import Journal
from groundsim.ground.notices import Notice
from groundsim.ground.segment import GroundSegment, Settings
from groundsim.hil.stream import Lines
from groundsim.studies.ground.from_files import summary_of, warn

COMMAND = "ground PORT"
# The most of the journal that a restart takes in again.
_COMMIT_S, _COMMIT_BYTES = 5.0, 2 << 20


class LiveGround:
    """It publishes each notice when it is due, and each event when it closes.

    Every step can be done again with no harm, so the order of the writes is all that a crash needs:
    the journal, then an event's files, then the summary, and the index last.
    """

    def __init__(
        self,
        folder: ResultFolder,
        journal: Journal,
        settings: Settings,
        on_notice: Callable[[Path], None],
    ) -> None:
        self._folder = folder
        self._journal = journal
        self._on_notice = on_notice
        self._board = EventFolders(folder, warn)
        self._skips = SkipWarnings(warn)
        self._ground = GroundSegment(settings, journal.archive, self._board)
        self._events = {each["id"]: each for each in _earlier_events(folder.path) or ()}
        self._committed = 0.0, self._ground.tally.offset

    def catch_up(self) -> None:
        for data in self._journal.backlog():
            self._ground.receive_data(data, None)
            self._publish()
            self._journal.commit()
        self._ground.catch_up()
        self._publish()
        self._write_summary()

    def receive(self, elapsed_s: float, data: bytes | None) -> None:
        """`data` are in the journal already. None says that a line has closed."""
        if data is None:
            self._ground.stamps_ended(ticks(elapsed_s))
        self._ground.receive_data(data or b"", ticks(elapsed_s))
        has_closed = self._publish()
        offset = self._ground.tally.offset
        since_s, new_bytes = elapsed_s - self._committed[0], offset - self._committed[1]
        if has_closed or new_bytes > _COMMIT_BYTES or (new_bytes and since_s > _COMMIT_S):
            self._journal.commit()
            self._committed = elapsed_s, offset

    def finish(self) -> Json:
        self._ground.close()
        self._publish()
        self._write_summary()
        self._journal.commit()
        self._skips.finish()
        return self.summary

    @property
    def summary(self) -> Json:
        content = summary_of(self._events.values(), self._ground.tally, self._ground.skipped_bytes)
        merged = {each for event in self._events.values() for each in event.get("merged", ())}
        unlisted = sorted(self._board.all_ids - self._events.keys() - merged)
        return content | ({"open_events": unlisted} if unlisted else {})

    def _publish(self) -> bool:
        """Do all that is due, and say whether an event has closed."""
        has_closed = False
        for output in iter(self._ground.next_event, None):
            if isinstance(output, Skipped):
                self._skips.note(str(self._journal.path), output)
            elif isinstance(output, Notice):
                self._journal.make_durable()
                self._on_notice(self._board.publish(output))
                self._write_summary()
            elif isinstance(output, TriggeredEvent):
                self._board.keep(output)
                for alert in output.alerts:
                    self._events.pop(alert.event_id, None)
                self._events[output.id], has_closed = output.to_json(), True
                self._write_summary()
        return has_closed

    def _write_summary(self) -> None:
        if not self._ground.tally.packets:
            return
        if cause := self._folder.manifest.objection(SUMMARY):
            raise InputError(f"{self._folder.path / SUMMARY}: {cause}; move it away, and restart")
        with self._folder.scratch() as stage:
            write_summary(stage, self.summary)
            make_durable(stage / SUMMARY)
            self._folder.manifest.install({SUMMARY: stage / SUMMARY})


@contextlib.contextmanager
def live_folder(out: Path) -> Iterator[ResultFolder]:
    with locked(out, COMMAND) as folder:
        try:
            if (out / JOURNAL).is_file() and folder.manifest.commands in ([], ["ground"]):
                _adopt_format_1(folder)
            folder.take([SUMMARY])
            yield folder
        except (OSError, sqlite3.OperationalError) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(
                f"--out {out}: cannot write: {cause}; the same command will carry on from here"
            ) from None
        except (PacketError, sqlite3.DatabaseError) as error:
            raise InputError(
                f"{out / JOURNAL}: it or its index is damaged ({error}); move {SUMMARY} away, and "
                "the same command will read the whole journal again"
            ) from None


def _adopt_format_1(folder: ResultFolder) -> None:
    """Its live ground wrote no manifests. The summary is the last file that it wrote."""
    finished_s = 0.0
    if (folder.path / SUMMARY).exists():
        if _earlier_events(folder.path) is None:
            return
        finished_s = (folder.path / SUMMARY).stat().st_mtime
    EventFolders(folder, warn).adopt(finished_s)
    folder.manifest = Manifest(folder.manifest.path)
    folder.manifest.adopt([SUMMARY], finished_s)


def _earlier_events(out: Path) -> list[Json] | None:
    """None if the folder has no summary of a ground."""
    with contextlib.suppress(OSError, ValueError, TypeError, KeyError):
        summary = json.loads((out / SUMMARY).read_bytes())
        if {"grbnet", "skipped_bytes"} <= set(summary):
            return list(summary["events"])
    return None


def journal_of(folder: ResultFolder) -> "contextlib.closing[Journal]":
    """The summary is the only list of closed events, so without it all are closed again."""
    return contextlib.closing(Journal(folder.path, anew=not (folder.path / SUMMARY).exists()))


def from_ports(
    urls: Sequence[str],
    out: Path,
    settings: Settings,
    baud: int,
    reconnect: bool,
    on_notice: Callable[[Path], None],
) -> Json:
    """Work until all lines have closed, or until Ctrl-C. With no port, only finish the journal."""
    if len(set(urls)) < len(urls):
        raise RefusalError(f"the port {max(urls, key=urls.count)} is given twice")
    with (
        live_folder(out) as folder,
        interrupts_noted(SIGINT, SIGTERM) as interrupts,
        contextlib.closing(Lines(urls, baud, reconnect, warn)) as lines,
        journal_of(folder) as journal,
        contextlib.closing(lines),  # Its threads must end before the journal closes.
    ):
        lines.start(journal.append, lambda: bool(interrupts))
        ground = LiveGround(folder, journal, settings, on_notice)
        ground.catch_up()
        for elapsed_s, data in lines.chunks():
            ground.receive(elapsed_s, data)
        summary = ground.finish()
    if not summary["packets"]:
        hint = "is the baud rate right?" if summary["skipped_bytes"] else "the line was silent"
        source = ", ".join(urls) or out / JOURNAL
        raise InputError(f"{source}: no intact grbnet packet came before the stream ended; {hint}")
    return summary
