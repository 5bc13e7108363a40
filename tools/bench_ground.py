"""The live ground's memory for 1, 2 and 10 hours of continuous telemetry. About 6 minutes.

Ten minutes of 12 satellites are emulated once, and sent again and again with later time stamps
over a loopback socket, as fast as the ground takes them. One burst an hour keeps its triggers.
"""

import json
import socket
import tempfile
import threading
from collections.abc import Iterator

from flightsw.clock import ticks
from flightsw.packets import codec, layouts
from groundsim.emulator.network import Emulation
from groundsim.emulator.world import World
from groundsim.scenario.loading import load_scenario
from tools.measure import command, manual_table

STRETCH_S = 599.808  # a whole number of packets
STRETCHES_AN_HOUR = 6


def telemetry(packets: list[codec.Packet], hours: int) -> Iterator[bytes]:
    encoders = {packet.satellite: codec.Encoder(packet.satellite) for packet in packets}
    for number in range(hours * STRETCHES_AN_HOUR):
        later = number * ticks(STRETCH_S)
        for packet in packets:
            if packet.kind is not layouts.TRIGGER or number % STRETCHES_AN_HOUR == 0:
                times = {
                    key: at + later for key, at in packet.fields.items() if key.endswith("_tick")
                }
                encoder = encoders[packet.satellite]
                yield encoder.encode(packet.kind, packet.tick + later, **packet.fields | times)


def measure(packets: list[codec.Packet], hours: int) -> list[object]:
    with socket.create_server(("127.0.0.1", 0)) as server, tempfile.TemporaryDirectory() as out:

        def serve() -> None:
            with server.accept()[0] as client, client.makefile("wb") as line:
                line.writelines(telemetry(packets, hours))

        threading.Thread(target=serve, daemon=True).start()
        url = f"socket://127.0.0.1:{server.getsockname()[1]}"
        _, peak_mb, output = command("ground", url, "--out", out, "--json")
    result = json.loads(output)
    localized = sum(event["localized"] for event in result["events"])
    return [hours, float(result["packets"]), localized, round(peak_mb)]


def main() -> None:
    settings = [f"duration_s={STRETCH_S}", "downlink.policy=continuous", "particle=[]"]
    emulation = Emulation(World(load_scenario(settings=["format=1", *settings])))
    emulation.run()
    packets = [codec.decode(each.packet) for each in emulation.ledger.arrivals]
    header = ["Hours of telemetry", "Packets", "Bursts localised", "Peak memory (MB)"]
    manual_table("live ground", header, (measure(packets, hours) for hours in (1, 2, 10)))


if __name__ == "__main__":
    main()
