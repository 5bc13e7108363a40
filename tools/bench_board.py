"""The virtual board's speed, the default `grbnet hil`, and a board's use of its link in real time.

About 3 minutes.
"""

import json
import tempfile
import time

from flightsw.readout.frames import CLOCK_HZ
from flightsw.readout.pulser import due_bins
from groundsim.scenario.loading import load_scenario
from groundsim.studies.hil import study as hil
from hdl_tb.board.host import DirectHost
from hdl_tb.board.virtual import VirtualBoard
from tools.measure import command, draw_ns, manual_table, percent

BACKGROUND = ["burst=[]", "hil.particles=false", "hil.duration_s=0.6"]
CASES = {
    "background": (BACKGROUND, 0.001),
    "background, slow adapter": (BACKGROUND, 0.016),
    "background, each pulse sent": ([*BACKGROUND, "hil.pulses=sent"], 0.001),
    "the default, with its burst and particles": ([], 0.001),
}


def rehearsal(settings: list[str], latency_s: float) -> list[object]:
    """The board's clock is the only one, as if the host took no time but the adapter's latency."""
    host = DirectHost(VirtualBoard(4), latency_s)
    world, recording = hil.planned(load_scenario(settings=settings))
    registers, words = hil.stimulus(world, recording)
    host.link.configure(registers)
    host.link.transcript, clocks, started = (
        recording.transcript,
        host.board.clocks,
        time.process_time(),
    )
    due = due_bins(words, registers["bin_samples"])
    host.link.stream(words, due, recording.bins)
    clocks = host.board.clocks - clocks
    data_s = recording.bins * world.fleet.find(recording.satellite, "").detector.bin_s
    speed = clocks / (time.process_time() - started) / 1e6
    return [1e3 * latency_s, clocks / CLOCK_HZ / data_s, percent(recording.link_use(data_s)), speed]


def main() -> None:
    header = [
        "Pulses",
        "Latency (ms)",
        "Time over real time",
        "Link use",
        "Virtual board (M cycles/s)",
    ]
    manual_table("board", header, ([name, *rehearsal(*case)] for name, case in CASES.items()))
    rows = []
    for _ in range(2):
        with tempfile.TemporaryDirectory() as out:
            seconds, peak, output = command("hil", "--out", f"{out}/hil", "--json")
            result = json.loads(output)
            alone_s = command("run", "--out", f"{out}/alone")[0]
        counts = result["bins_compared"], result["mismatches"]
        rows.append([seconds, seconds / alone_s, draw_ns(), round(peak), *counts])
    header = ["Default `hil` (s)", "Over `run`", "A draw (ns)", "Memory (MB)", "Bins", "Mismatches"]
    manual_table("hil", header, rows[1:])  # The first one warms up.


if __name__ == "__main__":
    main()
