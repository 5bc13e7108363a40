"""An emulation that keeps what its flight computers send, so that it can be played again."""

from flightsw.messages import CrosslinkOut, PacketOut
from groundsim.emulator.network import Emulation
from groundsim.emulator.relay import SentPacket
from groundsim.emulator.world import World


class TrafficRecorder(Emulation):
    def __init__(self, world: World) -> None:
        super().__init__(world)
        self.traffic: list[SentPacket] = []

    def _send(self, node: int, outgoing: PacketOut | CrosslinkOut) -> None:
        self.traffic.append(SentPacket(self.links.now, node, outgoing))
        super()._send(node, outgoing)
