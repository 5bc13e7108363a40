"""A scenario's contact plan: from its file, or from the geometry."""

import itertools
from pathlib import Path

import numpy as np

from flightsw.clock import TICKS_PER_S
from groundsim.core import limits
from groundsim.emulator.timeline import Timeline
from groundsim.formats.ion import parse_contacts, write_contacts
from groundsim.formats.text import read_text
from groundsim.orbits.contacts import (
    GeometricPlan,
    LinkRules,
    ListedPlan,
    Station,
    Timetable,
    light_ticks,
)
from groundsim.scenario.fleet import Fleet
from groundsim.scenario.model import Network


def timetable(network: Network, timeline: Timeline, fleet: Fleet) -> Timetable:
    stations = [Station(**station.model_dump()) for station in network.station]
    orbits = [satellite.orbit for satellite in fleet.satellites]
    if network.contact_plan is None:
        rules = LinkRules(**network.model_dump(include=set(LinkRules.__annotations__)))
        radios = [each.radio for each in fleet.satellites]
        return GeometricPlan(orbits, radios, stations, rules, timeline.first_tick)
    text = read_text(Path(network.contact_plan), limits.TEXT_FILE_BYTES)
    nodes = len(fleet.node_names)
    listed = parse_contacts(text, network.contact_plan, timeline.epoch_tick, nodes)
    contacts = [each for each in listed if each.sender < len(orbits)]
    # The delay is that at the contact's start, or as near to it as the orbits are known.
    starts_s = [each.start / TICKS_PER_S for each in contacts]
    known_s = np.clip(starts_s, timeline.epoch_s, timeline.epoch_s + timeline.duration_s)
    times, rows = np.unique(known_s, return_inverse=True)
    positions = [orbit.state(times)[0] for orbit in orbits]
    positions += [station.position_km(times) for station in stations]
    timed = []
    for each, row in zip(contacts, rows, strict=True):
        distance_km = np.linalg.norm(positions[each.sender][row] - positions[each.receiver][row])
        timed.append(each._replace(delay=light_ticks(float(distance_km))))
    return ListedPlan(timed, range(len(orbits), nodes))


def export_timetable(
    path: Path, network: Network, timeline: Timeline, fleet: Fleet, until: int
) -> None:
    contacts = timetable(network, timeline, fleet).opening(timeline.epoch_tick)
    opened = itertools.takewhile(lambda contact: contact.start < until, contacts)
    write_contacts(path, opened, fleet.node_names, timeline.epoch_tick)
