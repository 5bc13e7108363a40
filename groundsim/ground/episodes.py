"""Episodes: chains of triggers that are close in time, and the stretch of data that each owns."""

from dataclasses import dataclass, field

from flightsw.clock import ticks
from flightsw.packets.curves import Product
from groundsim.ground.archive import Archive
from groundsim.ground.chains import (
    AFTER,
    BEFORE,
    LONGEST_CHAIN,
    chained,
    is_coincidence,
    onset,
    reaches,
)
from groundsim.ground.contents import CurvePacket, TriggerReport
from groundsim.ground.fitting import Fit
from groundsim.ground.notices import Alert

# The ground fits once quick looks have stopped coming for a lull, or when it has waited for its
# whole patience. The lull outlasts the 2 s in which crosslinks point, and the 2.3 s between the
# packets of one quick look.
LULL = ticks(2.5)
_PATIENCE = ticks(20)
_MOST_QUICK_FITS = 6
_QUICK_LOOK_REACH = ticks(10)  # a quick look that starts later than this is another episode's
_CONTEXT_SAMPLE = ticks(0.1)  # only the background before a quick look has wider samples
# Records take minutes, and pause while links change. A shorter lull would fit them many times.
RECORD_LULL = ticks(15)


@dataclass(eq=False)
class Episode:
    """Times are ticks. `first` and `last` are on the satellites' clock, the others the ground's."""

    reports: list[TriggerReport]  # in time order
    last_arrival: int  # when its last packet arrived
    first: int = 0
    last: int = 0
    quick_look_due: int | None = None
    record_due: int | None = None
    fit: Fit | None = None
    alerts: list[Alert] = field(default_factory=list)
    restored: bool = False  # whether it was taken up again, after a restart or after it had closed
    _waiting_since: int = 0
    _quick_fits: int = 0

    @property
    def due(self) -> int | None:
        """When it wants its next fit. A quick look is always due before the records."""
        return self.record_due if self.quick_look_due is None else self.quick_look_due

    def covers(self, packet: CurvePacket) -> bool:
        return packet.stop > self.first and packet.start < self.last

    def note_change(self, now: int) -> None:
        self.last_arrival = now
        self.record_due = now + RECORD_LULL

    def note_context(self, now: int) -> None:
        """A pose, a calibration or a mode has come. Those come all the time, and delay nothing."""
        if self.due is None:
            self.record_due = now + RECORD_LULL

    def rewind(self, now: int) -> None:
        """The clock was wrong, and has stepped back. No timer may have further to run for that."""
        self.last_arrival, self._waiting_since = (
            min(self.last_arrival, now),
            min(self._waiting_since, now),
        )
        if self.quick_look_due is not None:
            self.quick_look_due = min(self.quick_look_due, now + LULL)
        if self.record_due is not None:
            self.record_due = min(self.record_due, now + RECORD_LULL)

    def note_curve(self, packet: CurvePacket, now: int) -> None:
        self.note_change(now)
        if (
            packet.product is Product.QUICK_LOOK
            and packet.stop - packet.start < _CONTEXT_SAMPLE * packet.samples
            and packet.start < self.reports[-1].fired + _QUICK_LOOK_REACH
            and self._quick_fits < _MOST_QUICK_FITS
        ):
            if self.quick_look_due is None:
                self._waiting_since = now
            self.quick_look_due = min(now + LULL, self._waiting_since + _PATIENCE)

    def take_timer(self) -> bool:
        """Stop the timer that is due, and say whether it was the quick look's."""
        if self.quick_look_due is None:
            self.record_due = None
            return False
        self.quick_look_due = None
        self._quick_fits += 1
        return True


class Episodes:
    """The open episodes, in time order. The archive has the triggers of the closed ones."""

    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self.open: list[Episode] = []

    def add(self, report: TriggerReport, now: int) -> Episode:
        """Chain an accepted trigger, and return its episode."""
        joined = [each for each in self.open if reaches(each.reports, report)]
        if not joined:
            joined = [Episode([], now)]
            self.open += joined
        episode = joined[0]
        for other in joined[1:]:  # the trigger bridges two episodes
            episode.reports += other.reports
            episode.alerts += other.alerts
            self.open.remove(other)
        episode.reports = sorted({*episode.reports, report})
        episode.note_change(now)
        self.open.sort(key=lambda each: each.reports[0])
        self._share_out_data(episode, now)
        return episode

    def _share_out_data(self, changed: Episode, now: int) -> None:
        """End each episode's data half a second short of its next confirmed neighbour's onset.

        They run back across an earlier one, whose source may still be on. The background then
        comes from before both.
        """
        reach = 2 * BEFORE + AFTER + LONGEST_CHAIN
        at = changed.reports[0].fired
        closed = chained(self._archive.closed_triggers(at - 2 * reach, at + 2 * reach))
        neighbours = (*closed, *(each.reports for each in self.open))
        confirmed = [each for each in neighbours if is_coincidence(each)]
        for episode in self.open:
            if abs(episode.reports[0].fired - at) > reach:
                continue
            end = episode.reports[-1].fired
            later = [
                max(onset(each) - ticks(0.5), end + ticks(1))
                for each in confirmed
                if each[0].fired > end
            ]
            bounds = onset(episode.reports) - BEFORE, min([end + AFTER, *later])
            if bounds != (episode.first, episode.last):
                episode.first, episode.last = bounds
                episode.note_change(now)
