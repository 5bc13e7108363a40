"""The whole space segment, run from the first bin until the links have drained."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import simpy

from flightsw.clock import ticks
from flightsw.computer import FlightComputer
from flightsw.messages import EVERYONE, CrosslinkOut, PacketOut
from flightsw.packets import codec, layouts
from flightsw.relay.bundles import Bundle, Purpose
from flightsw.relay.router import Router
from flightsw.telecommands import PARAMETERS
from groundsim.detector.illumination import Readout
from groundsim.emulator.faults import FOREVER
from groundsim.emulator.fleet import Fleet
from groundsim.emulator.flight_config import coincidence_configs, flight_config
from groundsim.emulator.ledger import Entry, Ledger
from groundsim.emulator.links import Links, Process
from groundsim.emulator.payload import Boot, Payload
from groundsim.emulator.timeline import Timeline
from groundsim.emulator.timetable import timetable
from groundsim.emulator.world import World
from groundsim.scenario.injections import Command

_STEP = ticks(10)


class Emulation:
    """`readouts` puts other readouts, such as a board, in place of some satellites' own.

    `boot` starts a flight computer.
    """

    def __init__(
        self,
        world: World,
        readouts: Mapping[str, Readout] | None = None,
        boot: Boot = FlightComputer,
    ) -> None:
        scenario, timeline, fleet = world.scenario, world.timeline, world.fleet
        self._watch_end = timeline.stop_bin * timeline.bin_ticks
        self._deadline = self._watch_end + ticks(scenario.network.drain_s)
        self.world, self.ledger = world, Ledger()
        self.env = simpy.Environment(timeline.first_bin * timeline.bin_ticks)
        plan = timetable(scenario.network, timeline, fleet)
        overhead = scenario.network.overhead_bytes
        self.routers = [
            Router(node, plan, scenario.downlink.storage_bytes, overhead, self.ledger.note_loss)
            for node in range(len(fleet.satellites))
        ]
        self.links = Links(
            self.env,
            plan,
            self.routers,
            fleet.stations,
            overhead,
            world.faults,
            self.ledger,
            self._hear,
        )
        self.payloads: dict[int, Payload] = {}
        coincidence = coincidence_configs(scenario, timeline, fleet.equipped)
        for node, satellite in enumerate(fleet.satellites):
            if not satellite.equipped:
                continue
            config = flight_config(
                scenario, timeline, node, satellite, coincidence.get(satellite.name)
            )
            payload = Payload(
                self.env, satellite, config, boot, self.routers[node].store, self._send
            )
            instrument = world.instrument(satellite)
            if readouts and satellite.name in readouts:
                instrument = replace(instrument, readout=readouts[satellite.name])
            downtimes, block_bins = world.faults.downtimes(node), scenario.detector.block_bins
            self.env.process(payload.read_out(instrument, timeline, downtimes, block_bins))
            self.payloads[node] = payload
        for node in range(len(self.routers)):
            for first, last in world.faults.downtimes(node):
                if last == FOREVER:
                    self.env.process(self._lose(node, first))
        self._schedule_commands(scenario.command, timeline, fleet)

    def run(self, progress: Callable[[float], None] = lambda share: None) -> None:
        start = self.links.now
        while self.links.now <= self._deadline and self._busy():
            self.env.run(min(self.links.now + _STEP, self._deadline + 1))
            progress(min(1.0, (self.links.now - start) / (self._watch_end - start)))

    def _schedule_commands(
        self, commands: Sequence[Command], timeline: Timeline, fleet: Fleet
    ) -> None:
        encoders = {node: codec.Encoder(node) for node in self.payloads}
        for number, command in sorted(enumerate(commands), key=lambda pair: pair[1].time_s):
            key = f"command[{number}].satellite"
            named = command.satellite and fleet.find(command.satellite, key)
            for node, encoder in encoders.items():
                if not named or fleet.satellites[node] is named:
                    parameter = PARAMETERS[command.parameter]
                    packet = encoder.encode(
                        layouts.SET_PARAMETER, 0, count=1, parameter=parameter, value=command.value
                    )
                    self.env.process(self._command(timeline.tick_at(command.time_s), packet))

    def fates(self) -> dict[str, int]:
        return self.ledger.fates({key for router in self.routers for key in router.store.held})

    def _lose(self, node: int, tick: int) -> Process:
        yield self.env.timeout(max(0, tick - self.links.now))
        store = self.routers[node].store
        for key in list(store.held):
            store.remove(key)
            self.ledger.note_loss(key, "satellite_lost")

    def _command(self, tick: int, packet: bytes) -> Process:
        yield self.env.timeout(max(0, tick - self.links.now))
        yield from self.links.insist(packet)

    def _busy(self) -> bool:
        if self.links.in_flight or any(payload.busy for payload in self.payloads.values()):
            return True
        return any(
            self.ledger.entries[key].delivered is None
            for router in self.routers
            for key in router.store.held
        )

    def _send(self, node: int, outgoing: PacketOut | CrosslinkOut) -> None:
        router, now = self.routers[node], self.links.now
        if isinstance(outgoing, PacketOut):
            self.ledger.entries[router.next_key] = Entry(outgoing.priority, outgoing.packet, now)
            router.submit(outgoing.packet, outgoing.priority)
            if outgoing.broadcast:
                router.flood(Purpose.REQUEST, outgoing.packet, now)
        elif outgoing.to == EVERYONE:
            self.ledger.candidates += 1
            router.flood(Purpose.CANDIDATE, outgoing.packet, now)
        else:
            router.flood(Purpose.ANSWER, outgoing.packet, now, outgoing.to)
        self.links.wake(node)

    def _hear(self, node: int, bundle: Bundle) -> None:
        if node in self.payloads:
            self.payloads[node].hear(bundle.payload)
