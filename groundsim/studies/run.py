"""The whole chain, from the sky to notices, and its score against the truth."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from flightsw.clock import TICKS_PER_S, ticks
from flightsw.packets import codec, layouts
from flightsw.trigger.veto import Veto
from groundsim.emulator.network import Emulation
from groundsim.emulator.timetable import export_timetable
from groundsim.emulator.world import Readout, World
from groundsim.formats.results import SUMMARY, check_destination, file_names, staged, stamped, write_json
from groundsim.formats.scenario import scenario_text
from groundsim.formats.scenario_model import Scenario
from groundsim.ground.archive import Archive
from groundsim.ground.events import Event, Settings, find_events
from groundsim.ground.notices import Notice, pieces_of, replay_notices
from groundsim.ground.products import write_event
from groundsim.studies.progress import Progress, silent
from groundsim.vectors import from_radec, separation_deg


@dataclass(frozen=True)
class Outcome:
    """A finished run. `notices` has a list for each event, empty unless it was localised."""

    emulation: Emulation
    archive: Archive
    events: list[Event]
    notices: list[list[Notice]]

    def latency(self, number: int) -> dict[str, float | None]:
        """From an event's first trigger to its first notice, and to the last of its data."""
        event, notices = self.events[number], self.notices[number]
        complete = max((piece.received for piece in pieces_of(self.archive, event)), default=None)
        return {
            "first_notice_s": (notices[0].tick - event.trigger_tick) / TICKS_PER_S if notices else None,
            "full_data_s": None if complete is None else (complete - event.trigger_tick) / TICKS_PER_S,
        }

    def event_of(self, burst_number: int) -> int | None:
        """The event that a burst caused: of those triggered while it shone, the one placed nearest to it."""
        world = self.emulation.world
        burst, entry = world.bursts[burst_number], world.scenario.burst[burst_number]
        first_s, last_s = (
            burst.onset_s + burst.profile.time_s[0] - 1.5,
            burst.onset_s + burst.profile.quantile_s(0.999) + 6,
        )
        during = [
            number
            for number, event in enumerate(self.events)
            if any(first_s <= world.seconds(report.fired) <= last_s for report in event.reports)
        ]
        truth = from_radec(entry.ra_deg, entry.dec_deg)

        def rank(number: int) -> tuple[float, float]:
            found = self.events[number].localization
            if found is None:
                return 2, 0
            # The truth only tells overlapping bursts apart; a burst that made several events is judged by its
            # strongest.
            rivals = [from_radec(other.ra_deg, other.dec_deg) for other in world.scenario.burst]
            nearest = min(float(separation_deg(found.skymap.best, rival)) for rival in rivals)
            return float(separation_deg(found.skymap.best, truth)) > nearest, -found.significance

        return min(during, key=rank, default=None)

    def injected(self, burst_number: int) -> dict[str, Any]:
        world, number = self.emulation.world, self.event_of(burst_number)
        entry = world.scenario.burst[burst_number]
        truth, found = (
            from_radec(entry.ra_deg, entry.dec_deg),
            None if number is None else self.events[number].localization,
        )
        return {
            "time_s": entry.time_s,
            "ra_deg": entry.ra_deg,
            "dec_deg": entry.dec_deg,
            "peak_flux": entry.peak_flux,
            "t90_s": world.bursts[burst_number].profile.t90_s,
            "event": None if number is None else self.events[number].id,
            "miss_deg": float(separation_deg(found.skymap.best, truth)) if found else None,
            "timing_miss_deg": float(separation_deg(found.timing_map.best, truth))
            if found and found.timing_map
            else None,
            "credible_level": float(found.skymap.credible_level(truth)) if found else None,
        }


def emulate(world: World, progress: Progress = silent, readouts: Mapping[str, Readout] | None = None) -> Outcome:
    """Run the space segment, then the ground on the bytes that reached it."""
    emulation = Emulation(world, readouts)
    emulation.run(lambda share: progress("Emulating", share))
    archive, ground = Archive(), world.scenario.ground
    for arrival in emulation.ledger.arrivals:
        archive.add(arrival.packet, arrival.tick)
    progress("Localising", 0.0)
    settings = Settings(ground.method, ground.calibration_sigma)
    events, notices = find_events(archive, settings), []
    for number, event in enumerate(events):
        issued = replay_notices(archive, event, settings) if event.localization else []
        notices.append([notice._replace(tick=notice.tick + ticks(ground.processing_s)) for notice in issued])
        progress("Localising", (number + 1) / len(events))
    return Outcome(emulation, archive, events, notices)


def write_outcome(folder: Path, outcome: Outcome) -> dict[str, Any]:
    """Write the scenario, the telemetry and each event's files; return the summary."""
    world, ledger = outcome.emulation.world, outcome.emulation.ledger
    (folder / "scenario.toml").write_text(scenario_text(world.scenario), encoding="utf-8")
    export_timetable(folder / "contacts.ion", world, outcome.emulation.links.now)
    (folder / "telemetry").mkdir()
    stations = [station.name for station in world.scenario.network.station]
    for station, stem in zip(stations, file_names(stations), strict=True):
        if data := b"".join(arrival.packet for arrival in ledger.arrivals if arrival.station == station):
            (folder / "telemetry" / f"{stem.lower()}.ccsds").write_bytes(data)
    events = []
    for number, (event, notices) in enumerate(zip(outcome.events, outcome.notices, strict=True)):
        updates = [
            {"after_s": (notice.tick - event.trigger_tick) / TICKS_PER_S}
            | {key: notice.localization.summary()[key] for key in ("ra_deg", "dec_deg", "radius68_deg")}
            for notice in notices
        ]
        events.append(write_event(folder, event, notices) | outcome.latency(number) | {"notices": updates})
    reports, received = outcome.archive.reports, {arrival.packet for arrival in ledger.arrivals}
    return stamped(
        {
            "events": events,
            "injected": [outcome.injected(number) for number in range(len(world.bursts))],
            "satellites": [satellite.name for satellite in world.equipped],
            "triggers": sum(report.veto is Veto.NONE for report in reports),
            "vetoes": dict(Counter(report.veto.name.lower() for report in reports if report.veto is not Veto.NONE)),
            "telemetry_bytes": sum(len(arrival.packet) for arrival in ledger.arrivals),
            "commands": {
                kind.name: sum(codec.kind_of(packet) is kind for packet in received)
                for kind in (layouts.ACCEPTED, layouts.REJECTED)
            },
            "packets": outcome.emulation.fates(),
        }
    )


def run(scenario: Scenario, out: str | Path, *, progress: Progress = silent) -> dict[str, Any]:
    """Run a scenario and write its results to the folder `out`. Returns what `summary.json` holds."""
    from groundsim.report.run_page import write_run_page

    check_destination(Path(out))
    outcome = emulate(World(scenario), progress)
    progress("Writing", 0.0)
    with staged(Path(out), "run") as folder:
        summary = write_outcome(folder, outcome)
        write_run_page(folder / "report.html", outcome, summary)
        write_json(folder / SUMMARY, summary)
    progress("Writing", 1.0)
    return summary
