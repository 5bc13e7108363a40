"""An event's files: sky maps, notices and its observation."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from groundsim.formats.observation import write_observation
from groundsim.formats.results import write_json
from groundsim.formats.skymap_fits import write_skymap
from groundsim.ground.events import Event
from groundsim.ground.notices import Notice, gcn_notice
from groundsim.localize.locate import Localization


def write_maps(root: Path, stem: str, name: str, found: Localization) -> dict[str, Any]:
    """Write the map, and the timing map beside a joint one. Returns the summary with their paths."""
    summary = found.summary()
    for skymap, part, suffix in ((found.skymap, summary, ""), (found.timing_map, summary.get("timing"), "-timing")):
        if skymap is not None and part is not None:
            part["skymap"] = f"{stem}{suffix}.multiorder.fits"
            write_skymap(root / part["skymap"], skymap, name, found.peak_tick)
    return summary


def write_event(root: Path, event: Event, notices: Sequence[Notice]) -> dict[str, Any]:
    """Returns the event as the JSON results list it."""
    folder, summary = f"events/{event.id}", event.summary()
    if event.observation is not None:
        (root / folder).mkdir(parents=True)
        summary["observation"] = f"{folder}/observation.toml"
        write_observation(root / summary["observation"], event.observation)
    for number, notice in enumerate(notices, 1):
        tag = "" if number == len(notices) else f"-{number}"
        written = write_maps(root, f"{folder}/skymap{tag}", event.id, notice.localization)
        write_json(root / folder / f"notice{tag}.json", gcn_notice(event, notice, number, Path(written["skymap"]).name))
        if not tag:
            summary |= written | {"notice": f"{folder}/notice.json"}
    return summary
