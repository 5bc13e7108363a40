"""The virtual board's speed, and where the default `grbnet hil` spends its time.

About 2 minutes.
"""

import json
import tempfile
import time

from flightsw.readout.protocol import CLOCK_HZ
from groundsim.emulator.world import World
from groundsim.hil.link import Link, open_port
from groundsim.hil.stimulus import board_events, board_registers
from groundsim.scenario.loading import load_scenario
from hdl_tb.board import server
from hdl_tb.board.virtual import VirtualBoard
from tools.measure import command, table

BINS = 200


def main() -> None:
    world = World(load_scenario(settings=["detector.response=cosine"]))
    analyser = world.truth.hardware(world.fleet.equipped[1]).analyser
    board, inside_s = VirtualBoard(4), [0.0]
    first_bin = world.timeline.epoch_tick // world.timeline.bin_ticks
    words = board_events(
        world.truth.scene(world.fleet.equipped[1]),
        analyser,
        world.plate_streams(world.fleet.equipped[1], "board"),
        first_bin,
        BINS,
    )

    def timed(data: bytes) -> bytes:
        start = time.perf_counter()
        answer = board.exchange(data)
        inside_s[0] += time.perf_counter() - start
        return answer

    with server.on_socket(timed) as url, open_port(url, 5) as port:
        link, start = Link(port, url, 5), time.perf_counter()
        link.configure(board_registers(analyser, world.timeline.bin_ticks, first_bin))
        link.stream(words, BINS, lambda share: None)
        wall_s, clocks, rtl_s = time.perf_counter() - start, board.clocks, inside_s[0]
    samples = BINS * 0.003 * CLOCK_HZ
    header = [
        "M cycles/s",
        "clock against real time",
        "detector time against real time",
        "time in the RTL",
        "cycles a sample",
    ]
    table(
        header,
        [
            [
                clocks / rtl_s / 1e6,
                f"{clocks / rtl_s / CLOCK_HZ:.0%}",
                f"{samples / CLOCK_HZ / wall_s:.1%}",
                f"{rtl_s / wall_s:.0%}",
                clocks / samples,
            ]
        ],
    )
    with tempfile.TemporaryDirectory() as out:
        seconds, peak, output = command("hil", "--out", out, "--json", "--set=format=1")
    result = json.loads(output)
    table(
        ["default hil (s)", "peak MB", "bins", "mismatches"],
        [[seconds, round(peak), result["bins_compared"], result["mismatches"]]],
    )


if __name__ == "__main__":
    main()
