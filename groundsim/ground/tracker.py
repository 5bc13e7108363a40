"""Follows episodes from their first trigger to a finished event, and issues their notices.

An episode is fitted whenever one of its timers runs out. Episodes that follow each other closely
and come from one place are one burst: they form a group, which is fitted as a whole. The groups are
worked out afresh after every fit, since later data can join or split them. An alert stays with the
episode for which it was opened; if a group has several, the oldest speaks and the others are
retracted. A group is closed when none of its episodes has had a packet for the hold time.
"""

from collections.abc import Collection, Iterable, Iterator

from flightsw.clock import ticks
from groundsim.core.timescale import format_utc
from groundsim.ground.episodes import Episode, Episodes
from groundsim.ground.events import TriggeredEvent
from groundsim.ground.fitting import Fit, Fitter, same_burst
from groundsim.ground.notices import Alert, Circumstances, Notice

Group = tuple[Episode, ...]
_GROUPS_TRIED = 4  # other bursts may lie between the episodes of one burst
_CONTINUES_WITHIN = ticks(120)  # as far as an episode's own record reaches by default
_LONGEST_GROUP = ticks(1000)  # longer than nearly every burst, and it bounds the memory


class Tracker:
    """With `delay` None nothing is urgent, and each event gets one notice when it is closed.

    Otherwise a notice is dated `delay` ticks after the moment at which it was due.
    """

    def __init__(
        self,
        fitter: Fitter,
        hold: int,
        delay: int | None,
        taken: Iterable[str],
        circumstances: Circumstances,
    ) -> None:
        self.episodes = Episodes()
        self._fitter, self._hold, self._delay = fitter, hold, delay
        self._groups: dict[Group, Fit] = {}
        self._ids, self._circumstances = set(taken), circumstances

    def advance(self, now: int) -> Iterator[Notice | TriggeredEvent]:
        """Do all that fell due before `now`, in order."""
        while self.episodes.open:
            episode = min(self.episodes.open, key=self._deadline)
            tick = self._deadline(episode)
            if tick >= now:
                return
            if self._fit_due(episode) is None:
                yield from self.close(tick - self._hold, tick)
            else:
                due = [*self._announced_before(episode), episode]
                yield from self._review(due, tick, episode.take_timer())

    def close(self, heard_by: int, now: int) -> Iterator[Notice | TriggeredEvent]:
        """Finish the groups that have had no packet since the tick `heard_by`."""
        # Their neighbours are brought up to date too, as those may prove to be the same burst.
        current = [
            each
            for each in self.episodes.open
            if each.heard <= heard_by or self._fit_due(each) is None
        ]
        yield from self._review(current, now, quick_look=False)
        for group, fit in list(self._groups.items()):
            heard = max(each.heard for each in group)
            for episode in group:
                episode.heard = heard
            if heard <= heard_by:
                yield from self._finish(group, fit)

    def _announced_before(self, episode: Episode) -> list[Episode]:
        """The episode that this one may continue, whose last fit may know only its start."""
        for group, fit in reversed(self._groups.items()):
            adjoins = 0 < episode.reports[0].fired - group[-1].reports[-1].fired < _CONTINUES_WITHIN
            if adjoins and fit.localization and episode.confirmed:
                return [group[-1]]
        return []

    def _fit_due(self, episode: Episode) -> int | None:
        return None if self._delay is None else episode.due

    def _deadline(self, episode: Episode) -> int:
        due = self._fit_due(episode)
        return episode.heard + self._hold if due is None else due

    def _review(self, due: Collection[Episode], now: int, quick_look: bool) -> Iterator[Notice]:
        for episode in due:
            episode.fit = self._fitter.fit(
                episode.reports, episode.first, episode.last, episode.fit
            )
        earlier, self._groups = self._groups, {}
        for group in self._grouped():
            if group in earlier and not any(each in due for each in group):
                self._groups[group] = earlier[group]
                continue
            fit = group[0].fit
            if fit is None or len(group) > 1:
                reports = [report for each in group for report in each.reports]
                fit = self._fitter.fit(reports, group[0].first, group[-1].last, earlier.get(group))
            self._groups[group] = fit
            if self._delay is not None:
                yield from self._announce(group, fit, now + self._delay, quick_look)

    def _grouped(self) -> list[Group]:
        groups: list[list[tuple[Episode, Fit]]] = []
        for episode in self.episodes.open:
            if (fit := episode.fit) is None:
                continue
            placed = [group for group in groups if group[0][1].localization]
            for group in reversed(placed[-_GROUPS_TRIED:]):
                length = episode.reports[-1].fired - group[0][0].reports[0].fired
                if length <= _LONGEST_GROUP and same_burst(group[-1][1], fit):
                    group.append((episode, fit))
                    break
            else:
                groups.append([(episode, fit)])
        return [tuple(episode for episode, _ in group) for group in groups]

    def _announce(self, group: Group, fit: Fit, tick: int, quick_look: bool) -> Iterator[Notice]:
        alerts = _alerts(group)
        if not alerts and fit.localization:
            alerts = [Alert(self._new_id(fit), self._circumstances)]
            group[0].alerts += alerts
        for duplicate in alerts[1:]:
            yield from duplicate.retract(fit, tick, f"it is part of the event {alerts[0].event_id}")
        if alerts:
            yield from alerts[0].follow(fit, tick, quick_look)

    def _finish(self, group: Group, fit: Fit) -> Iterator[Notice | TriggeredEvent]:
        if self._delay is None:
            yield from self._announce(group, fit, fit.selection.last_received or 0, False)
        del self._groups[group]
        for episode in group:
            self.episodes.close(episode)
        alerts = _alerts(group)
        yield TriggeredEvent(
            alerts[0].event_id if alerts else self._new_id(fit),
            fit.localization,
            fit.reason,
            fit.selection,
            self._fitter.observation(fit.selection),
            tuple(alerts),
        )

    def _new_id(self, fit: Fit) -> str:
        """The first trigger's UTC as YYMMDD-hhmmss, with a number behind it if that is taken."""
        utc = format_utc(fit.selection.trigger_tick, 0)
        name = stamp = utc[2:-1].replace("-", "").replace(":", "").replace("T", "-")
        number = 1
        while name in self._ids:
            number += 1
            name = f"{stamp}-{number}"
        self._ids.add(name)
        return name


def _alerts(group: Group) -> list[Alert]:
    """A group's alerts, the one that speaks for it first."""
    alerts = (alert for episode in group for alert in episode.alerts)
    return sorted(alerts, key=lambda alert: (not alert.standing, alert.notices[0].tick))
