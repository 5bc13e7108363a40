"""A scenario's contact plan: from its file, or from the geometry."""

import itertools
from pathlib import Path

import numpy as np

from flightsw.clock import TICKS_PER_S
from groundsim import limits
from groundsim.emulator.world import World
from groundsim.formats.ion import parse_contacts, write_contacts
from groundsim.formats.text import read_text
from groundsim.orbits.contacts import GeometricPlan, LinkRules, ListedPlan, Station, Timetable, light_ticks


def timetable(world: World) -> Timetable:
    network, count = world.scenario.network, len(world.satellites)
    stations = [Station(**station.model_dump()) for station in network.station]
    orbits = [satellite.orbit for satellite in world.satellites]
    if network.contact_plan is None:
        rules = LinkRules(**network.model_dump(include=set(LinkRules.__annotations__)))
        own_antennas = [node for node, satellite in enumerate(world.satellites) if satellite.own_antenna]
        return GeometricPlan(orbits, stations, rules, world.first_bin * world.bin_ticks, own_antennas)
    text = read_text(Path(network.contact_plan), limits.TEXT_FILE_BYTES)
    contacts = [
        each
        for each in parse_contacts(text, network.contact_plan, world.epoch_tick, len(world.node_names))
        if each.sender < count
    ]
    # The delay is that at the contact's start, or as near to it as the orbits are known.
    times, rows = np.unique(
        np.clip(
            [each.start / TICKS_PER_S for each in contacts], world.epoch_s, world.epoch_s + world.scenario.duration_s
        ),
        return_inverse=True,
    )
    positions = [orbit.state(times)[0] for orbit in orbits] + [station.position_km(times) for station in stations]
    timed = [
        each._replace(
            delay=light_ticks(float(np.linalg.norm(positions[each.sender][row] - positions[each.receiver][row])))
        )
        for each, row in zip(contacts, rows, strict=True)
    ]
    return ListedPlan(timed, range(count, len(world.node_names)))


def export_timetable(path: Path, world: World, until: int) -> None:
    contacts = itertools.takewhile(lambda contact: contact.start < until, timetable(world).opening(world.epoch_tick))
    write_contacts(path, contacts, world.node_names, world.epoch_tick)
