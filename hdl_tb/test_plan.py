"""The test plan: each situation that the benches must have put the design in, and checked.

A bench calls `cover` with the condition that it saw, after its checks. `make hdl-checks` fails
unless every point was covered in the last `make benches`.
"""

from pathlib import Path

PLAN = {
    "shaper": {
        "longest": "both delay lines at their full length, with a full-scale step",
        "shortest": "both delay lines at a length of 1",
        "negative": "an output below zero",
    },
    "baseline": {
        "too_high": "it recovers from a start above the true level",
        "too_low": "it recovers from a start below the true level",
        "undershoot": "it holds through a long undershoot",
        "clipped": "the output stops at each of its two limits",
    },
    "detector": {
        "outcomes": "each outcome: every channel, piled up, particle and outside",
        "edges": "heights on and just under each edge, the threshold and the upper level",
        "dead_time": "pulses on and just before the end of both dead times",
        "pile_up": "a second pulse just over and just under the limit for pile-up",
        "tail": "a tall pulse's tail outlasts the dead time",
    },
    "veto": {
        "window": "pulses on and just beyond both ends of the window",
        "particle": "a particle survives the veto",
    },
    "timebase": {
        "pulled": "a slow and a fast oscillator are pulled back",
        "missing": "the pulse per second fails and returns",
        "stray": "stray pulses move no edge",
        "relocked": "the clock finds pulses that are far off, both early and late",
        "tolerance": "pulses on and just beyond both ends of the tolerance",
        "wide": "the seconds carry into their top bit",
    },
    "binner": {
        "saturated": "a counter stops at the limit",
        "lost": "a bin is lost, and the next says so",
        "upset": "an upset is reported although its own bin is lost",
    },
    "sender": {
        "full": "the store is full",
        "repeated": "bins come again until they are acknowledged",
        "wrapped": "the bins' numbers pass 255",
        "stale": "a command wants a bin that is not in the store",
    },
    "pulser": {
        "bands": "pulses are drawn in every band",
        "ceiling": "the level and the ADC both saturate",
        "longest": "an event has the longest delay",
    },
    "spectrum": {
        "last_slot": "heights beyond the last slot",
        "damaged": "a flipped bit is marked, and stays so",
        "wrapped": "a count passes its width",
    },
    "registers": {"bad_frames": "the count of bad frames stops at its width"},
    "tmr": {"repaired": "each bit of each copy is flipped and put right"},
    "frame_rx": {"timeout": "a frame pauses just within and just beyond the time-out"},
    "pins": {
        "waveforms": "real pulses on every plate's ADC pins",
        "defaults": "over two seconds with the registers as they are after a reset",
        "strays": "stray edges on the PPS pin at 1.3 and 1.6 s",
        "registers": "every register that shapes the counts has several values",
        "counters": "every pulse counter passes 16 bits, and the live time passes 23",
        "restart": "a stop in mid-bin, and a restart with other settings",
        "particle_start": "a start on a particle's pulse",
        "events_full": "the events' FIFO is filled to its last place",
        "store_full": "the host pauses for 60 ms with the handshake",
        "stray_sync": "one stray sync byte",
        "baud": "a host that is 2% fast, and one that is 2% slow",
    },
}
POINTS = {f"{block}.{name}" for block, points in PLAN.items() for name in points}
COVERED_FILE = "covered.txt"


def cover(point: str, seen: object = True, folder: Path = Path()) -> None:
    """A simulation runs in its result folder."""
    if point not in POINTS:
        raise KeyError(f"{point} is not in the test plan")
    if seen:
        folder.mkdir(parents=True, exist_ok=True)
        with (folder / COVERED_FILE).open("a") as file:
            print(point, file=file)


def uncovered(results: Path) -> list[str]:
    files = [*results.glob(f"verilator/*/{COVERED_FILE}"), *results.glob(f"board/*/{COVERED_FILE}")]
    return sorted(POINTS - {point for file in files for point in file.read_text().split()})
