"""The scenario's faults, as the links and the payloads meet them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flightsw.clock import ticks
from flightsw.numeric import Floats
from groundsim.core.errors import InputError, suggest
from groundsim.core.seeds import child_seed, stream
from groundsim.emulator.timeline import Timeline
from groundsim.scenario.fleet import Fleet
from groundsim.scenario.injections import Fault
from groundsim.sky import faults as plate_faults
from groundsim.sky.scene import Source
from groundsim.spacecraft.model import Spacecraft

FOREVER = 1 << 62
_REBOOT_S = 10.0


class _FaultInterval(NamedTuple):
    first: int
    last: int
    nodes: frozenset[int]  # all must be ends of a link for it to apply
    fault: Fault


class Faults:
    """Building one checks every name in the faults."""

    def __init__(
        self, faults: Sequence[Fault], timeline: Timeline, fleet: Fleet, seed: int
    ) -> None:
        self._timeline = timeline
        self._fleet = fleet
        self._seed = seed
        self._episodes = [self._episode(number, fault) for number, fault in enumerate(faults)]
        self._on_links = [
            each
            for each in self._episodes
            if each.fault.kind in ("packet_loss", "bit_errors", "link_outage")
        ]
        self._outages = [
            each
            for each in self._episodes
            if each.fault.kind in ("station_outage", "satellite_outage", "reboot")
        ]
        self._streams: dict[tuple[int, int], np.random.Generator] = {}

    @property
    def spans_s(self) -> list[tuple[float, float]]:
        """From when to when each fault lasts, from the epoch."""
        seconds = self._timeline.seconds
        return [(seconds(each.first), seconds(each.last)) for each in self._episodes]

    def is_up(self, node: int, now: int) -> bool:
        return not self._outages or not any(
            node in each.nodes and each.first <= now < each.last for each in self._outages
        )

    def carries(self, sender: int, receiver: int, size: int, now: int) -> bool:
        """Whether a frame arrives intact.

        One with a wrong bit fails its check, and is as good as lost.
        """
        if not self._episodes:
            return True
        intact = float(self.is_up(sender, now) and self.is_up(receiver, now))
        for first, last, nodes, fault in self._on_links:
            if first <= now < last and nodes <= {sender, receiver}:
                chance = 1.0 if fault.probability is None else fault.probability
                intact *= (1 - chance) ** (8 * size if fault.kind == "bit_errors" else 1)
        if intact in (0.0, 1.0):
            return bool(intact)
        if (sender, receiver) not in self._streams:
            self._streams[sender, receiver] = stream(self._seed, "link", sender, receiver)
        return self._streams[sender, receiver].random() < intact

    def downtimes(self, node: int) -> list[tuple[int, int]]:
        """From which tick to which a satellite is off, in order and without overlaps."""
        merged: list[tuple[int, int]] = []
        for first, last in sorted(
            (each.first, each.last) for each in self._outages if node in each.nodes
        ):
            if merged and first <= merged[-1][1]:
                merged[-1] = merged[-1][0], max(merged[-1][1], last)
            else:
                merged.append((first, last))
        return merged

    def clock_offset_s(self, satellite: Spacecraft, time_s: float) -> float:
        tick = self._timeline.tick_at(time_s)
        return sum(
            each.fault.offset_s or 0.0
            for each in self._of(satellite)
            if each.first <= tick < each.last
        )

    def sources(self, satellite: Spacecraft, diffuse_per_s: Floats) -> list[Source]:
        """`diffuse_per_s` [plate] sets the size of the plates' faults."""
        found = []
        for first, last, _, fault in self._of(satellite):
            plate = satellite.response.names.index(fault.plate) if fault.plate else 0
            where = (
                plate,
                self._timeline.seconds(first),
                self._timeline.seconds(last),
                float(diffuse_per_s[plate]),
            )
            source: Source | None = None
            if fault.kind == "dead_plate":
                source = plate_faults.DeadPlate(*where)
            elif fault.kind == "noisy_plate":
                source = plate_faults.NoisyPlate(
                    *where, fault.factor or 1.0, child_seed(self._seed, satellite.name, plate)
                )
            elif fault.kind == "trigger_storm":
                source = plate_faults.TriggerStorm(*where, fault.every_s or 15.0)
            found += [source] if source else []
        return found

    def _of(self, satellite: Spacecraft) -> list[_FaultInterval]:
        node = self._fleet.node_names.index(satellite.name)
        return [
            each
            for each in self._episodes
            if node in each.nodes or (not each.nodes and each.fault.kind == "trigger_storm")
        ]

    def _episode(self, number: int, fault: Fault) -> _FaultInterval:
        fleet = self._fleet
        nodes = set()
        count = len(fleet.satellites)
        for key, low, high in (
            ("satellite", 0, count),
            ("station", count, None),
            ("peer", 0, None),
        ):
            if (name := getattr(fault, key)) is not None:
                known = fleet.node_names[low:high]
                if name.lower() not in map(str.lower, known):
                    raise InputError(
                        f"fault[{number}].{key} = {name!r}: "
                        f"there is none of that name{suggest(name, known)}"
                    )
                nodes.add(low + [each.lower() for each in known].index(name.lower()))
        struck = (
            fleet.satellites[each] for each in range(count) if each in nodes or not fault.satellite
        )
        for each in struck:
            if (
                fault.plate
                and isinstance(each, Spacecraft)
                and fault.plate not in each.response.names
            ):
                raise InputError(
                    f"fault[{number}].plate = {fault.plate!r}: "
                    f"{each.name} has only {', '.join(each.response.names)}"
                )
        first = self._timeline.tick_at(fault.time_s)
        duration_s = fault.duration_s or (_REBOOT_S if fault.kind == "reboot" else math.inf)
        return _FaultInterval(
            first,
            FOREVER if duration_s == math.inf else first + ticks(duration_s),
            frozenset(nodes),
            fault,
        )
