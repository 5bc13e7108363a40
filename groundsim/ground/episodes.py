"""Episodes: chains of triggers that are close in time, and the stretch of data that each owns."""

from collections import deque
from dataclasses import dataclass, field

from flightsw.clock import ticks
from flightsw.packets.curves import Product
from groundsim.ground.archive import CurvePacket, TriggerReport
from groundsim.ground.fitting import COINCIDENCE, Fit, onset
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
_BEFORE, _AFTER = ticks(60), ticks(180)  # the most data that an episode takes round its triggers
_LONGEST_CHAIN = ticks(600)  # so that a storm of triggers cannot keep one episode open for ever
_REMEMBERED = 1000  # closed episodes, by which late packets are recognised


@dataclass(eq=False)
class Episode:
    """Times are ticks. `first` and `last` are on the satellites' clock, the others the ground's."""

    reports: list[TriggerReport]  # in time order
    heard: int  # when its last packet arrived
    first: int = 0
    last: int = 0
    quick_look_due: int | None = None
    record_due: int | None = None
    fit: Fit | None = None
    alerts: list[Alert] = field(default_factory=list)
    _waiting_since: int = 0
    _quick_fits: int = 0

    @property
    def confirmed(self) -> bool:
        """Only a coincidence of triggers is surely a burst."""
        return len({report.satellite for report in self.reports}) > 1

    @property
    def due(self) -> int | None:
        """When it wants its next fit. A quick look is always due before the records."""
        return self.record_due if self.quick_look_due is None else self.quick_look_due

    def reaches(self, report: TriggerReport) -> bool:
        start, end = self.reports[0].fired, self.reports[-1].fired
        near = start - COINCIDENCE <= report.fired <= end + COINCIDENCE
        return near and max(end, report.fired) - min(start, report.fired) <= _LONGEST_CHAIN

    def covers(self, packet: CurvePacket) -> bool:
        return packet.stop > self.first and packet.start < self.last

    def note_change(self, now: int) -> None:
        self.heard, self.record_due = now, now + RECORD_LULL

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
    """The open episodes in time order, and the latest closed ones."""

    def __init__(self) -> None:
        self.open: list[Episode] = []
        self.closed: deque[Episode] = deque(maxlen=_REMEMBERED)

    def add(self, report: TriggerReport, now: int) -> Episode | None:
        """Chain an accepted trigger, and return its episode; None if that is already closed."""
        joined = [each for each in self.open if each.reaches(report)]
        if not joined:
            if any(each.reaches(report) for each in self.closed):
                return None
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

    def close(self, episode: Episode) -> None:
        self.open.remove(episode)
        self.closed.append(Episode(episode.reports, episode.heard, episode.first, episode.last))

    def _share_out_data(self, changed: Episode, now: int) -> None:
        """Keep each episode's data clear of its confirmed neighbours.

        The quiet time after a neighbour is split evenly with it. Before a neighbour, the data run
        up to half a second short of its onset.
        """
        confirmed = [each.reports for each in (*self.closed, *self.open) if each.confirmed]
        reach = 2 * _BEFORE + _AFTER + _LONGEST_CHAIN
        for episode in self.open:
            if abs(episode.reports[0].fired - changed.reports[0].fired) > reach:
                continue
            start, fired = onset(episode.reports), episode.reports[0].fired
            end = episode.reports[-1].fired
            earlier = [
                (each[-1].fired + start) // 2 for each in confirmed if each[-1].fired < fired
            ]
            later = [
                max(onset(each) - ticks(0.5), end + ticks(1))
                for each in confirmed
                if each[0].fired > end
            ]
            bounds = max([start - _BEFORE, *earlier]), min([end + _AFTER, *later])
            if bounds != (episode.first, episode.last):
                episode.first, episode.last = bounds
                episode.note_change(now)
