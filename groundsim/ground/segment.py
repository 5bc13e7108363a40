"""The ground segment as a state machine without I/O: bytes in, notices and events out.

    ground = GroundSegment(Settings())
    ground.receive_data(data, now)      # `data` may be empty, to say that time has passed
    while (output := ground.next_event()) is not None:
        ...
    ground.close()                      # then call `next_event` again for what was still open

Bytes become packets in the scanner. Packets wait in the archive, still compressed, and triggers
open episodes in the tracker, whose timers decide when to fit and to speak. A notice is made from
what had arrived when it fell due, and from nothing later.

Memory is bounded. A packet is evicted once it has been held for `hold_s`, unless an open event
needs it, and an event is closed once it has had no packet for that long. If the archive outgrows
`most_bytes` even so, its older half is given up early.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

from flightsw.clock import ticks
from flightsw.packets import codec
from flightsw.packets.layouts import IDLE_APID
from flightsw.packets.scanner import Found, PacketScanner, Skipped
from flightsw.trigger.veto import Veto
from groundsim.core.errors import InputError
from groundsim.core.limits import DEFAULT_HOLD_S, DURATION_S, LEAST_HOLD_S
from groundsim.core.methods import CALIBRATION_SIGMA, Method
from groundsim.core.timescale import format_utc
from groundsim.core.urls import checked_base_url
from groundsim.formats.response_files import ResponseFile
from groundsim.ground.archive import Archive, CurvePacket, TriggerReport, content_of
from groundsim.ground.clock import PacketClock, stamped_tick
from groundsim.ground.episodes import Episode
from groundsim.ground.events import TriggeredEvent
from groundsim.ground.fitting import Fitter
from groundsim.ground.notices import Circumstances, Notice
from groundsim.ground.tracker import Tracker

_EVICTIONS_A_HOLD = 20


@dataclass(frozen=True)
class Settings:
    """`clock` says what the `now` of `receive_data` is.

    With "arrival" it is the system time at which the bytes arrived. With "stopwatch" it counts
    from any moment, and the packets supply the date. With "archive" it is when the packets were
    made; nobody is waiting then, so each event gets only its last notice.
    """

    method: Method | None = None
    calibration_sigma: float = CALIBRATION_SIGMA
    hold_s: float = DEFAULT_HOLD_S
    processing_s: float = 0.0  # added to each notice's date
    clock: Literal["arrival", "stopwatch", "archive"] = "arrival"
    most_bytes: int = 512 << 20
    base_url: str | None = None  # where the result folder is published
    # True if the caller knows of errors that the fit does not allow for. It changes no fit.
    hidden_errors: bool = False
    responses: tuple[ResponseFile, ...] = ()  # the users' files that calibration packets may name

    def __post_init__(self) -> None:
        if not 0 <= self.calibration_sigma <= 1:
            sigma = self.calibration_sigma
            raise InputError(f"the calibration sigma, {sigma}, must lie between 0 and 1")
        if not LEAST_HOLD_S <= self.hold_s <= DURATION_S:
            limits = f"{LEAST_HOLD_S:g} and {DURATION_S:g} s"
            raise InputError(f"the hold time, {self.hold_s:g} s, must lie between {limits}")
        try:
            if self.base_url is not None:
                checked_base_url(self.base_url)
        except ValueError as error:
            raise InputError(f"the base URL, {self.base_url!r}, {error}") from None

    @property
    def circumstances(self) -> Circumstances:
        allowed_for = self.calibration_sigma > 0 and not self.hidden_errors
        return Circumstances(self.clock != "archive", self.base_url, allowed_for)


class Remark(NamedTuple):
    """Data were given up, and the user should know."""

    text: str


Output = TriggerReport | Notice | TriggeredEvent | Skipped | Remark


class GroundSegment:
    """`taken` are event ids that must not be used again."""

    def __init__(self, settings: Settings, taken: Iterable[str] = ()) -> None:
        self._settings, self._hold = settings, ticks(settings.hold_s)
        self._scanner, self._archive = PacketScanner(), Archive()
        self._clock = PacketClock() if settings.clock == "stopwatch" else None
        self._stamped = False  # whether the stream itself gives the times of arrival
        fitter = Fitter(
            self._archive, settings.method, settings.calibration_sigma, settings.responses
        )
        delay = None if settings.clock == "archive" else ticks(settings.processing_s)
        self._tracker = Tracker(fitter, self._hold, delay, taken, settings.circumstances)
        self._work: deque[Iterator[Output]] = deque()
        self._now = self._evicted_at = self._closed_up_to = 0
        self._warned_of: Episode | None = None
        self.packets = 0  # intact packets of ours, duplicates included
        self.late_packets = 0  # those that came after their event was closed

    @property
    def held_bytes(self) -> int:
        return self._archive.size_bytes

    def receive_data(self, data: bytes, now: int) -> None:
        """Take the next bytes of the stream. `now` is in ticks, and must not go back."""
        self._work.append(self._receive(data, now))

    def close(self) -> None:
        """The stream has ended. Every open event is finished with what there is."""
        self._work.append(self._close())

    def next_event(self) -> Output | None:
        """Work until there is something to report; None once all that was received is done."""
        while self._work:
            if (output := next(self._work[0], None)) is not None:
                return output
            self._work.popleft()
        return None

    def _receive(self, data: bytes, now: int) -> Iterator[Output]:
        if not self._stamped:
            yield from self._advance(now)
        self._scanner.receive_data(data)
        yield from self._scan(now)

    def _close(self) -> Iterator[Output]:
        self._scanner.close()
        yield from self._scan(None)
        yield from self._tracker.close(self._now, self._now)

    def _scan(self, now: int | None) -> Iterator[Output]:
        for item in iter(self._scanner.next_event, None):
            if isinstance(item, Skipped):
                yield item
            elif item.apid != IDLE_APID:
                yield from self._take(item, now)
            elif (tick := stamped_tick(item.data)) and self._settings.clock == "stopwatch":
                self._clock, self._stamped = None, True
                yield from self._advance(tick)

    def _take(self, item: Found, now: int | None) -> Iterator[Output]:
        if item.data in self._archive:
            self.packets += 1
            return
        try:
            packet = codec.decode(item.data)
            content = content_of(packet, item.data)
        except codec.PacketError as error:
            yield Skipped(item.offset, len(item.data), str(error))
            return
        self.packets += 1
        if self._clock and now is not None and not packet.kind.telecommand:
            self._clock.observe(packet.satellite, packet.tick, now)
            yield from self._advance(now)
        self._archive.add(item.data, content, self._now)
        if isinstance(content, TriggerReport):
            yield content
            if content.veto is Veto.NONE:
                yield from self._take_trigger(content)
        elif isinstance(content, CurvePacket):
            yield from self._take_curve(content)
        if self._archive.size_bytes > self._settings.most_bytes:
            yield from self._make_room()

    def _take_trigger(self, report: TriggerReport) -> Iterator[Remark]:
        episodes = self._tracker.episodes
        episode = episodes.add(report, self._now)
        if episode is None:
            yield from self._late(next(each for each in episodes.closed if each.reaches(report)))
        elif len(episode.reports) == 1:  # the others' quick looks may have overtaken the trigger
            for packet in self._archive.curves(episode.first, episode.last):
                episode.note_curve(packet, self._now)

    def _take_curve(self, packet: CurvePacket) -> Iterator[Remark]:
        episodes = self._tracker.episodes
        wanting = [each for each in episodes.open if each.covers(packet)]
        for episode in wanting:
            episode.note_curve(packet, self._now)
        if wanting or packet.start >= self._closed_up_to:
            return
        if closed := next((each for each in episodes.closed if each.covers(packet)), None):
            yield from self._late(closed)

    def _late(self, episode: Episode) -> Iterator[Remark]:
        self.late_packets += 1
        if episode is not self._warned_of:
            self._warned_of = episode
            yield Remark(
                f"data for the trigger at {format_utc(episode.reports[0].fired, 3)} "
                "came after its event was closed, and are not used; "
                f"the hold time is {self._settings.hold_s:g} s"
            )

    def _advance(self, now: int) -> Iterator[Output]:
        self._now = max(self._now, self._clock.now(now) if self._clock else now)
        yield from self._noting_closures(self._tracker.advance(self._now))
        if self._now - self._evicted_at >= self._hold // _EVICTIONS_A_HOLD:
            self._evicted_at = self._now
            needed = [(each.first, each.last) for each in self._tracker.episodes.open]
            self._archive.evict(self._now - self._hold, needed)

    def _make_room(self) -> Iterator[Output]:
        yield Remark(
            f"more than {self._settings.most_bytes >> 20} MB of packets arrived "
            "within the hold time, so the older half is given up early"
        )
        received_by = self._archive.median_received()
        yield from self._noting_closures(self._tracker.close(received_by, self._now))
        self._archive.evict(received_by)

    def _noting_closures(self, outputs: Iterator[Notice | TriggeredEvent]) -> Iterator[Output]:
        for output in outputs:
            if isinstance(output, TriggeredEvent):
                self._closed_up_to = max(self._closed_up_to, output.selection.last)
            yield output
