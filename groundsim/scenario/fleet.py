"""The fleet that a scenario resolves to."""

import functools
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from flightsw.clock import TICKS_PER_S, ticks
from flightsw.packets.layouts import NAME_BYTES
from groundsim.core import limits
from groundsim.core.errors import InputError, InputWarning, suggest
from groundsim.core.timescale import format_utc, parse_utc
from groundsim.formats.attitude_files import read_quaternions
from groundsim.formats.orbit_files import read_orbits
from groundsim.orbits.constellation import choose, nominal_orbits
from groundsim.orbits.contacts import Radio
from groundsim.orbits.motion import Elements, Lunar, Orbit, walker_slot
from groundsim.orbits.names import plain_name, short_names
from groundsim.scenario import model
from groundsim.scenario.detector import DetectorKeys
from groundsim.spacecraft.attitude import ATTITUDES, Attitude, TabulatedAttitude, yaw_steering
from groundsim.spacecraft.detector.detector import Detector
from groundsim.spacecraft.model import Clock, RelaySatellite, Spacecraft


@dataclass(frozen=True)
class Fleet:
    """The nodes of the network. They are numbered from 0: the satellites, then the stations."""

    satellites: list[RelaySatellite]  # the constellation's, then the further spacecraft
    in_constellation: int
    stations: list[str]

    @functools.cached_property
    def equipped(self) -> list[Spacecraft]:
        return [each for each in self.satellites if isinstance(each, Spacecraft)]

    @property
    def detectors(self) -> list[Detector]:
        """Each kind once."""
        return list(dict.fromkeys(each.detector for each in self.equipped))

    @property
    def node_names(self) -> list[str]:
        return [satellite.name for satellite in self.satellites] + self.stations

    def find(self, name: str | None, key: str) -> Spacecraft:
        """An equipped satellite by name, or the first. `key` is where the scenario names it."""
        for satellite in self.equipped:
            if name is None or satellite.name.lower() == name.lower():
                return satellite
        hint = suggest(name or "", (each.name for each in self.equipped))
        raise InputError(f"{key} = {name!r}: no such satellite has detectors{hint}")


def build_fleet(scenario: model.Scenario) -> Fleet:
    """It reads and checks the files of orbits, attitudes and responses."""
    constellation, network = scenario.constellation, scenario.network
    epoch_s = parse_utc(scenario.epoch) / TICKS_PER_S
    satellites: list[RelaySatellite] = []

    def add(
        name: str, orbit: Orbit, radio: Radio, attitude: Attitude, keys: DetectorKeys | None
    ) -> None:
        if keys is None:
            satellites.append(RelaySatellite(name, orbit, radio))
            return
        clock = Clock(keys.clock_sigma_s)
        satellites.append(Spacecraft(name, orbit, radio, attitude, keys.built(), clock))

    radio = Radio(network.crosslink_bytes_per_s, network.downlink_bytes_per_s)
    orbits, equipped = (
        (nominal_orbits(), constellation.equipped)
        if constellation.orbits is None
        else _from_file(constellation.orbits, "", constellation.equipped, scenario, epoch_s)
    )
    chosen = _choose(orbits, equipped, epoch_s, "constellation")
    for name, orbit in orbits.items():
        if name in chosen or network.unequipped_relay:
            add(name, orbit, radio, yaw_steering, scenario.detector if name in chosen else None)
    in_constellation = len(satellites)
    for number, craft in enumerate(scenario.spacecraft):
        orbits, equipped = (
            (_further(craft, epoch_s), craft.equipped)
            if craft.kind != "file"
            else _from_file(craft.orbits or "", craft.name or "", craft.equipped, scenario, epoch_s)
        )
        chosen = _choose(orbits, equipped, epoch_s, f"spacecraft[{number}]")
        radio = Radio(
            craft.crosslink_bytes_per_s or network.crosslink_bytes_per_s,
            craft.downlink_bytes_per_s or network.downlink_bytes_per_s,
            craft.kind == "lunar" if craft.own_antenna is None else craft.own_antenna,
        )
        attitude = _attitude(craft.attitude, f"spacecraft[{number}]", scenario, epoch_s)
        keys = scenario.detector_of(number)
        if "response" in craft.detector:
            keys.check_response(f"spacecraft[{number}].detector")
        for name in (each for each in orbits if each in chosen):
            add(name, orbits[name], radio, attitude, keys)
    names = [each.name.lower() for each in satellites] + [
        each.name.lower() for each in scenario.network.station
    ]
    for name in {name for name in names if names.count(name) > 1}:
        raise InputError(
            f"two satellites or stations are named {name!r}; give the spacecraft another `name`"
        )
    count = sum(isinstance(each, Spacecraft) for each in satellites)
    if not count or len(satellites) > limits.SATELLITES:
        raise InputError(
            f"constellation.equipped and spacecraft select {count} satellites "
            f"of {len(satellites)}; the limits are 1 and {limits.SATELLITES}"
        )
    stations = [each.name for each in network.station]
    return Fleet(satellites, in_constellation, stations)


def _choose(
    orbits: dict[str, Orbit], equipped: str | Sequence[str], epoch_s: float, table: str
) -> set[str]:
    try:
        return set(choose(orbits, equipped, epoch_s))
    except InputError as error:
        raise InputError(f"{table}.equipped: {error}") from None


def _attitude(name: str, table: str, scenario: model.Scenario, epoch_s: float) -> Attitude:
    if name in ATTITUDES:
        return ATTITUDES[name]
    path = Path(name)
    if not path.is_file():
        hint = suggest(path.name, ATTITUDES) or f"; the laws are {', '.join(ATTITUDES)}"
        raise InputError(f"{table}.attitude: there is no file {path}{hint}")
    attitude = TabulatedAttitude(*read_quaternions(path, epoch_s))
    if not attitude.covers(epoch_s, epoch_s + scenario.duration_s):
        first, last = (format_utc(ticks(each), 0) for each in attitude.span_s)
        raise InputError(
            f"{path}: epoch = {scenario.epoch} with a span of {scenario.duration_s:g} s "
            f"is outside the attitude file, which covers {first} to {last}"
        )
    return attitude


def _further(craft: model.SpacecraftKeys, epoch_s: float) -> dict[str, Orbit]:
    if craft.kind == "lunar":
        return {craft.name or "Moon": Lunar(craft.radius_km or 20_000.0)}
    total, planes, phasing = map(int, (craft.walker or "").split("/"))
    return {
        f"{craft.name or 'W'}{plane + 1}-{slot + 1}": walker_slot(
            craft.radius_km or 0.0,
            craft.inclination_deg,
            plane / planes,
            (slot * planes + plane * phasing) / total,
            epoch_s,
        )
        for plane in range(planes)
        for slot in range(total // planes)
    }


def _from_file(
    path: str, prefix: str, equipped: str | list[str], scenario: model.Scenario, epoch_s: float
) -> tuple[dict[str, Orbit], str | list[str]]:
    """The orbits that cover the scenario, and `equipped` in their names."""
    read = read_orbits(Path(path), epoch_s)
    numbers = [each.number if isinstance(each, Elements) else "" for each in read.values()]
    in_file = dict(zip(short_names([prefix + name for name in read], numbers), read, strict=True))
    listed = {name: read[own] for name, own in in_file.items()}
    if not isinstance(equipped, str):
        spellings = {name: _spellings(own, read[own], prefix) for name, own in in_file.items()}
        equipped = [_meant(word, spellings, path) for word in equipped]
    # A multi-system SP3 file holds GPS and others too; they count only when named.
    galileo = {name for name, own in in_file.items() if re.fullmatch(r"E\d\d", own)}
    mixed = galileo and any(re.fullmatch(r"[GRCJ]\d\d", name) for name in read)
    named = set() if isinstance(equipped, str) else {name.lower() for name in equipped}
    wanted = [name for name in listed if not mixed or name in galileo or name.lower() in named]
    orbits = {
        name: listed[name]
        for name in wanted
        if listed[name].covers(epoch_s, epoch_s + scenario.duration_s)
    }
    missing = [
        name for name in wanted if name not in orbits and (not orbits or name.lower() in named)
    ]
    if missing:
        raise InputError(
            f"{path}: epoch = {scenario.epoch} with a span of {scenario.duration_s:g} s "
            f"is outside the orbit file{' for ' + missing[0] if orbits else ''}, "
            f"which covers {listed[missing[0]].coverage}"
        )
    if len(orbits) < len(wanted) and not named:
        left_out = ", ".join(name for name in wanted if name not in orbits)
        warnings.warn(
            f"{path}: it does not cover the scenario's time for {left_out}, so they are left out",
            InputWarning,
            stacklevel=2,
        )
    return orbits, equipped


def _meant(word: str, spellings: dict[str, set[str]], path: str) -> str:
    """The name of the satellite that a word stands for, or the word itself if there is none."""
    meant = [name for name in spellings if name.lower() == word.lower()] or [
        name for name, known in spellings.items() if word.lower() in known
    ]
    if len(meant) > 1:
        raise InputError(f"{path}: {word!r} could be any of {', '.join(meant[:8])}")
    return meant[0] if meant else word


def _spellings(name: str, orbit: Orbit, prefix: str) -> set[str]:
    """What a scenario may call a satellite: its name or title, whole or cut, or its number."""
    words = {name}
    if isinstance(orbit, Elements):
        words |= {orbit.title, plain_name(orbit.title), orbit.number, orbit.number.lstrip("0")}
    whole = {(start + word).lower() for word in words if word for start in ("", prefix)}
    return whole | {word[:NAME_BYTES] for word in whole}
