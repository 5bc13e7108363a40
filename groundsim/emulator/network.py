"""The whole space segment, run from the first bin until the links have drained."""

from collections.abc import Callable, Mapping

import simpy

from flightsw.clock import ticks
from flightsw.computer import PARAMETERS, Outgoing
from flightsw.packets import codec, layouts
from flightsw.relay.bundles import Bundle, Purpose
from flightsw.relay.router import Router
from groundsim.emulator.faults import FOREVER
from groundsim.emulator.ledger import Entry, Ledger
from groundsim.emulator.links import Links, Process
from groundsim.emulator.payload import Payload
from groundsim.emulator.timetable import timetable
from groundsim.emulator.world import Readout, World

_STEP = ticks(10)


class Emulation:
    """`readouts` puts other readouts, such as a board, in place of some satellites' own."""

    def __init__(self, world: World, readouts: Mapping[str, Readout] | None = None) -> None:
        scenario = world.scenario
        self.world, self.ledger = world, Ledger()
        self.env = simpy.Environment(world.first_bin * world.bin_ticks)
        plan, overhead = timetable(world), scenario.network.overhead_bytes
        self.routers = [
            Router(node, plan, scenario.downlink.storage_bytes, overhead, self.ledger.note_loss)
            for node in range(len(world.satellites))
        ]
        self.links = Links(
            self.env,
            plan,
            self.routers,
            world.node_names[len(self.routers) :],
            overhead,
            world.faults,
            self.ledger,
            self._hear,
        )
        self.payloads = {
            node: Payload(
                self.env,
                world,
                node,
                self.routers[node].store,
                (readouts or {}).get(satellite.name) or world.readout(satellite),
                self._send,
            )
            for node, satellite in enumerate(world.satellites)
            if satellite.equipped
        }

        for node in range(len(self.routers)):
            for first, last in world.faults.downtimes(node):
                if last == FOREVER:
                    self.env.process(self._lose(node, first))
        encoders = {node: codec.Encoder(node) for node in self.payloads}
        for number, command in sorted(enumerate(scenario.command), key=lambda pair: pair[1].time_s):
            named = command.satellite and world.find(command.satellite, f"command[{number}].satellite")
            for node in (node for node in self.payloads if not named or world.satellites[node] is named):
                packet = encoders[node].encode(
                    layouts.SET_PARAMETER, 0, count=1, parameter=PARAMETERS[command.parameter], value=command.value
                )
                self.env.process(self._command(world.epoch_tick + ticks(command.time_s), packet))

    def run(self, progress: Callable[[float], None] = lambda share: None) -> None:
        world, start = self.world, self.links.now
        watch_end = world.stop_bin * world.bin_ticks
        deadline = watch_end + ticks(world.scenario.network.drain_s)
        while self.links.now <= deadline and self._busy():
            self.env.run(min(self.links.now + _STEP, deadline + 1))
            progress(min(1.0, (self.links.now - start) / (watch_end - start)))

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
        return any(self.ledger.entries[key].delivered is None for router in self.routers for key in router.store.held)

    def _send(self, node: int, outgoing: Outgoing) -> None:
        router = self.routers[node]
        self.ledger.entries[router.next_key] = Entry(outgoing.product, outgoing.packet, self.links.now)
        router.submit(outgoing.packet, outgoing.product)
        if outgoing.asks_for_data:
            router.flood(Purpose.REQUEST, outgoing.packet, self.links.now)
        self.links.wake(node)

    def _hear(self, node: int, bundle: Bundle) -> None:
        if node in self.payloads:
            self.payloads[node].hear(bundle)
