"""The live ground's memory and restart after 2 to 24 hours of telemetry. About 15 minutes.

Ten minutes of 12 satellites are emulated once, and sent again and again with later time stamps
over a loopback socket, as fast as the ground takes them. One burst an hour keeps its triggers.
The last burst is sent to a second ground, which is killed while that event is open. A third is then
timed from its start until it has finished the event.
"""

import contextlib
import json
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from flightsw.clock import ticks
from flightsw.packets import codec, layouts
from groundsim.core.result_folder import JOURNAL
from groundsim.emulator.network import Emulation
from groundsim.emulator.world import World
from groundsim.scenario.loading import load_scenario
from tools.measure import command, manual_table

STRETCH_S = 599.808  # a whole number of packets
STRETCHES_AN_HOUR = 6


def telemetry(packets: list[codec.Packet], stretches: range) -> Iterator[bytes]:
    encoders = {packet.satellite: codec.Encoder(packet.satellite) for packet in packets}
    for number in stretches:
        later = number * ticks(STRETCH_S)
        has_burst = (number + 1) % STRETCHES_AN_HOUR == 0
        for packet in packets:
            if packet.kind is not layouts.TRIGGER or has_burst:
                times = {
                    key: at + later for key, at in packet.fields.items() if key.endswith("_tick")
                }
                encoder = encoders[packet.satellite]
                yield encoder.encode(packet.kind, packet.tick + later, **packet.fields | times)


@contextlib.contextmanager
def served(data: Iterable[bytes], then: Callable[[], object] = lambda: None) -> Iterator[str]:
    with socket.create_server(("127.0.0.1", 0)) as server:

        def serve() -> None:
            with server.accept()[0] as client, client.makefile("wb") as line:
                line.writelines(data)
                line.flush()
                then()

        (thread := threading.Thread(target=serve, daemon=True)).start()
        yield f"socket://127.0.0.1:{server.getsockname()[1]}"
        thread.join()


def measure(packets: list[codec.Packet], hours: int) -> list[object]:
    stretches = range(hours * STRETCHES_AN_HOUR)
    with tempfile.TemporaryDirectory() as out:
        with served(telemetry(packets, stretches[:-1])) as url:
            peak_mb = command("ground", url, "--out", out, "--json")[1]
        journal, last = Path(out, JOURNAL), b"".join(telemetry(packets, stretches[-1:]))
        size = journal.stat().st_size + len(last)

        def kill() -> None:
            while journal.stat().st_size < size:
                time.sleep(0.01)
            doomed.kill()

        with served([last], kill) as url:
            doomed = subprocess.Popen(
                [sys.executable, "-m", "groundsim", "ground", url, "--out", out]
            )
            doomed.wait()
        with served([]) as url:
            restart_s, _, output = command("ground", url, "--out", out, "--json")
    result = json.loads(output)
    localized = sum(event["localized"] for event in result["events"])
    return [hours, float(result["packets"]), size / 1e6, localized, round(peak_mb), restart_s]


def main() -> None:
    settings = [f"duration_s={STRETCH_S}", "downlink.policy=continuous", "particle=[]"]
    emulation = Emulation(World(load_scenario(settings=["format=1", *settings])))
    emulation.run()
    packets = [codec.decode(each.packet) for each in emulation.ledger.arrivals]
    header = ["Hours of telemetry", "Packets", "Journal (MB)", "Bursts localised"]
    header += ["Peak memory (MB)", "Restart (s)"]
    manual_table("live ground", header, (measure(packets, hours) for hours in (2, 6, 24)))


if __name__ == "__main__":
    main()
