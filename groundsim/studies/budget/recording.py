"""An emulation that keeps what its flight computers send, so that it can be played again."""

from flightsw.messages import CrosslinkOut, PacketOut
from groundsim.emulator.network import Emulation
from groundsim.emulator.relay import Sent
from groundsim.emulator.world import World


class Recording(Emulation):
    def __init__(self, world: World) -> None:
        super().__init__(world)
        self.traffic: list[Sent] = []

    def _send(self, node: int, outgoing: PacketOut | CrosslinkOut) -> None:
        self.traffic.append(Sent(self.links.now, node, outgoing))
        super()._send(node, outgoing)
