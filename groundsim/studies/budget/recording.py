"""An emulation that keeps what its flight computers send, so that it can be played again."""

from flightsw.clock import ticks
from flightsw.messages import EVERYONE, CrosslinkOut, PacketOut
from flightsw.relay.bundles import Bundle, Purpose
from groundsim.emulator.network import Emulation
from groundsim.emulator.relay import Sent
from groundsim.emulator.world import World


class Recording(Emulation):
    def __init__(self, world: World) -> None:
        super().__init__(world)
        self.traffic: list[Sent] = []
        self.witnesses: list[int] = []  # for each candidate, the answers that came in time
        self._asked: dict[int, tuple[int, int]] = {}  # a node's latest candidate, and its tick

    def _send(self, node: int, outgoing: PacketOut | CrosslinkOut) -> None:
        self.traffic.append(Sent(self.links.now, node, outgoing))
        if isinstance(outgoing, CrosslinkOut) and outgoing.to == EVERYONE:
            self._asked[node] = len(self.witnesses), self.links.now
            self.witnesses.append(0)
        super()._send(node, outgoing)

    def _hear(self, node: int, bundle: Bundle) -> None:
        if bundle.purpose is Purpose.ANSWER:
            number, asked = self._asked[node]
            patience = ticks(self.world.scenario.coincidence.patience_s)
            self.witnesses[number] += self.links.now - asked <= patience
        super()._hear(node, bundle)
