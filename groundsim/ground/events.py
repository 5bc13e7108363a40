"""An event as the ground leaves it, once no more data for it are expected."""

from dataclasses import dataclass
from pathlib import Path

from groundsim.core.observation import Observation
from groundsim.core.timescale import format_utc
from groundsim.formats.observation import write_observation
from groundsim.formats.results import Json
from groundsim.ground.fitting import Selection
from groundsim.ground.notices import Alert, Notice
from groundsim.localize.event import Event

_FILES = ("notice*.json", "skymap*.multiorder.fits", "observation.toml")
EVENT_FILES = tuple(f"events/??????-??????{more}/{each}" for more in ("", "-*") for each in _FILES)


@dataclass(frozen=True, eq=False, repr=False)
class TriggeredEvent(Event):
    """An event with its triggers, its light curves and all that was said about it."""

    selection: Selection
    observation: Observation | None
    alerts: list[Alert]  # its own, then those of episodes that proved to be part of it

    @property
    def trigger_tick(self) -> int:
        return self.selection.trigger_tick

    @property
    def _map_stem(self) -> str:
        return f"events/{self.id}/skymap"

    def to_json(self) -> Json:
        content = super().to_json() | {
            "trigger_utc": format_utc(self.trigger_tick),
            "triggered": sorted({each.satellite for each in self.selection.reports}),
        }
        content["satellites_with_data"] = (
            len(self.observation.satellites) if self.observation else 0
        )
        if modes := self.selection.modes:
            content["flight_modes"] = {name: mode.name.lower() for name, mode in modes}
        if self.observation is not None:
            content["observation"] = f"events/{self.id}/observation.toml"
        if self.alerts[0].notices:
            content["notice"] = f"events/{self.id}/notice.json"
        if len(self.alerts) > 1:
            content["merged"] = [each.event_id for each in self.alerts[1:]]
        return content

    def write(self, folder: str | Path) -> None:
        for alert in self.alerts:
            for notice in alert.notices:
                if isinstance(notice, Notice):
                    (own := Path(folder, "events", alert.event_id)).mkdir(
                        parents=True, exist_ok=True
                    )
                    notice.write(own, as_latest=notice is alert.notices[-1])
        self.write_data(Path(folder))

    def write_data(self, folder: Path) -> None:
        """The final maps, which may differ a little from the last notice's, and the curves."""
        super().write(folder)
        if self.observation is not None:
            path = folder / "events" / self.id / "observation.toml"
            path.parent.mkdir(parents=True, exist_ok=True)
            write_observation(path, self.observation)
