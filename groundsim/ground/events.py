"""From triggers to events: group them, confirm them in the other satellites' data, and localise."""

import math
from dataclasses import dataclass, replace
from typing import Any

from flightsw.clock import TICKS_PER_S, ticks
from flightsw.trigger.veto import Veto
from groundsim.formats.results import file_names
from groundsim.ground.archive import NEVER, Archive, Report
from groundsim.localize.locate import Localization, locate
from groundsim.localize.methods import Method
from groundsim.localize.observation import NotLocalizedError, Observation
from groundsim.localize.skymap import circle_radius_deg
from groundsim.orbits.timescale import format_utc
from groundsim.vectors import separation_deg

_SAME_EPISODE = ticks(3)  # the light time, and the spread with which a slow rise crosses the thresholds
_BEFORE, _AFTER = ticks(60), ticks(180)
_PEAK_WITHIN = ticks(60)
_SAME_PLACE = 0.998
_LONGEST_PAUSE_S = 15.0


@dataclass(frozen=True)
class Settings:
    method: Method | None = None
    calibration_sigma: float = 0.03


@dataclass(frozen=True)
class Event:
    """Triggers that belong together, and the ticks between which the data are theirs."""

    reports: tuple[Report, ...]
    first: int
    last: int
    id: str = ""
    observation: Observation | None = None
    localization: Localization | None = None
    reason: str = ""

    @property
    def trigger_tick(self) -> int:
        return self.reports[0].fired

    def summary(self) -> dict[str, Any]:
        triggers = {
            "trigger_utc": format_utc(self.trigger_tick),
            "triggered": sorted({each.satellite for each in self.reports}),
        }
        outcome = self.localization.summary() if self.localization else {"reason": self.reason}
        return {"id": self.id, "localized": self.localization is not None} | outcome | triggers


def find_events(archive: Archive, settings: Settings) -> list[Event]:
    """Episodes of a long burst trigger apart; neighbours that come from one place are joined and fitted again."""
    groups: list[list[Event]] = []
    for episode in _episodes(archive):
        event = examine(archive, episode, settings)
        home = next((group for group in reversed(groups[-4:]) if _same_burst(group[-1], event)), None)
        if home is None:
            groups.append([event])
        else:
            home.append(event)
    events = []
    for group in groups:
        reports = tuple(report for event in group for report in event.reports)
        events.append(
            group[0] if len(group) == 1 else examine(archive, Event(reports, group[0].first, group[-1].last), settings)
        )
    stamps = (
        format_utc(event.trigger_tick, 0)[2:-1].replace("-", "").replace(":", "").replace("T", "-") for event in events
    )
    return [replace(event, id=name) for event, name in zip(events, file_names(stamps), strict=True)]


def examine(archive: Archive, event: Event, settings: Settings, until: int = NEVER) -> Event:
    """Localise an event from what had arrived by `until`. One satellite's word is never enough."""
    epoch = event.trigger_tick // 1000 * 1000
    views = archive.views(epoch, event.first, event.last, until)
    search = (_onset(event.reports) - _SAME_EPISODE, event.reports[-1].fired + _PEAK_WITHIN)
    search_s = ((search[0] - epoch) / TICKS_PER_S, (search[1] - epoch) / TICKS_PER_S)
    observation = Observation(epoch, tuple(views), search_s, settings.calibration_sigma) if views else None
    event = replace(event, observation=observation, localization=None)
    if observation is None or len(views) < 2:
        return replace(
            event, reason=f"too few satellites: data from {len(views)}, and it takes two to confirm and triangulate"
        )
    try:
        return replace(event, localization=locate(observation, settings.method))
    except NotLocalizedError as refusal:
        return replace(event, reason=str(refusal))


def _onset(reports: tuple[Report, ...] | list[Report]) -> int:
    return min(report.fired - report.window for report in reports)


def _episodes(archive: Archive) -> list[Event]:
    chains: list[list[Report]] = []
    for report in sorted(each for each in archive.reports if each.veto is Veto.NONE):
        if chains and report.fired - chains[-1][-1].fired <= _SAME_EPISODE:
            chains[-1].append(report)
        else:
            chains.append([report])
    # Only a coincidence of triggers is surely a burst, and so a reason to keep its data from its neighbours.
    certain = [chain for chain in chains if len({report.satellite for report in chain}) > 1]
    episodes = []
    for chain in chains:
        onset, end = _onset(chain), chain[-1].fired
        earlier = [(other[-1].fired + onset) // 2 for other in certain if other[-1].fired < chain[0].fired]
        later = [max(_onset(other) - ticks(0.5), end + ticks(1)) for other in certain if other[0].fired > end]
        episodes.append(Event(tuple(chain), max([onset - _BEFORE, *earlier]), min([end + _AFTER, *later])))
    return episodes


def _same_burst(earlier: Event, later: Event) -> bool:
    one, other = earlier.localization, later.localization
    if one is None or other is None:
        return False
    pause_s = (later.trigger_tick - earlier.trigger_tick) / TICKS_PER_S + other.window_s[0] - one.window_s[1]
    longest_s = max(_LONGEST_PAUSE_S, *(each.window_s[1] - each.window_s[0] for each in (one, other)))
    agree = (
        min(one.skymap.credible_level(other.skymap.best), other.skymap.credible_level(one.skymap.best)) < _SAME_PLACE
    )
    near = separation_deg(one.skymap.best, other.skymap.best) < 2.5 * math.hypot(
        *(circle_radius_deg(each.skymap.area_deg2(0.68)) for each in (one, other))
    )
    return pause_s < longest_s and bool(agree or near)
