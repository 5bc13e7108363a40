"""The bins and registers of protocol GRB1."""

from collections.abc import Iterable, Sequence

from construct import Int8ub, Int16ub, Int24ub, Int32ub, Struct

from flightsw.readout.frames import (
    ADC_BITS,
    CLOCK_HZ,
    MOST_PLATES,
    Frame,
    RegisterMap,
    identifying,
    register,
)
from flightsw.readout.protocol import CHANNELS, BinRecord

IDENTITY = int.from_bytes(b"GRB1")
DECAY_SHIFT = 3  # a pulse loses an eighth of itself each sample; one ADC step is one keV
BASELINE_FRACTION_BITS = 8
VETO_DELAY = 16  # samples; longer than any peaking time or veto window

BIN = Struct(
    "index" / Int32ub * "bins since `run` was set",
    "saturated" / Int8ub * "a bit for each plate whose counter had to stop",
    "pps_missing" / Int8ub * "1 if the last pulse per second did not come",
    "overflow" / Int8ub * "1 once a bin was lost to a full FIFO",
)
PLATE = Struct(
    "counts" / Int16ub * "pulses in the window that were not vetoed",
    "particles" / Int16ub * "pulses over the upper level",
    "live" / Int24ub * "samples in which a pulse could have been counted",
)
BIN_LENGTHS = [BIN.sizeof() + (1 + plate) * PLATE.sizeof() for plate in range(MOST_PLATES)]

REGISTERS = RegisterMap(
    4,
    *identifying(IDENTITY),
    register("run", 1, 0, "0 holds the counting and both FIFOs in reset"),
    register(
        "use_pulser", 1, 0, "samples come from the pulser, and time passes only as its events allow"
    ),
    register(
        "handshake",
        1,
        0,
        "a bin is sent before each reply until the host has it; else once, unasked",
    ),
    register("threshold", ADC_BITS, 20, "a step this high starts a pulse"),
    register("window_low", ADC_BITS, 25, "the lowest height that counts"),
    register("window_high", ADC_BITS, 150, "the lowest height that is too high to count"),
    register("upper_level", ADC_BITS, 1000, "the lowest height of a particle"),
    register("peaking", 4, 12, "samples whose steps add up to a pulse, 1 to 15"),
    register("dead", 10, 32, "samples from a pulse's start to the first that can start another"),
    register("particle_dead", 10, 120, "the same for a particle"),
    register("veto", 1, 1, "whether the coincidence veto is on"),
    register(
        "veto_reach",
        4,
        6,
        "pulses in two plates that start at most this many samples apart are vetoed",
    ),
    register("count_limit", 16, 0xFFFF, "where the two pulse counters stop"),
    register("bin_samples", 20, 36_000, "samples in a bin, at least 8"),
    register("second_samples", 24, CLOCK_HZ, "samples in a second"),
    register("second_step", 20, 12_000, "second_samples modulo bin_samples"),
    register(
        "pps_tolerance", 16, 1200, "a pulse per second is missing once it is this many samples late"
    ),
    register("first_count", 24, 0, "samples from the last whole second to the first sample"),
    register("first_phase", 20, 0, "how far into its bin that second fell"),
    register("pedestal", ADC_BITS, 256, "the pulser's baseline"),
)


def converted(
    index: int, saturated: int, pps_missing: int, overflow: int, plates: Iterable[Sequence[int]]
) -> BinRecord:
    """As today's record, with the one channel first. It has no time, so `sample` is its index."""
    unused = (0,) * CHANNELS  # the other channels, and the pulses rejected as piled up
    rows = tuple((counts, *unused, particles, live) for counts, particles, live in plates)
    return BinRecord(0, index, saturated, 0, pps_missing, 0, overflow, 0, rows)


def keep_if_next(bins: list[BinRecord], frame: Frame) -> None:
    head = BIN.parse(frame.payload)
    payload = frame.payload
    if head["index"] == len(bins):
        parts = (
            PLATE.parse(payload[at:]) for at in range(BIN.sizeof(), len(payload), PLATE.sizeof())
        )
        plates = ((each.counts, each.particles, each.live) for each in parts)
        bins.append(converted(len(bins), head.saturated, head.pps_missing, head.overflow, plates))
