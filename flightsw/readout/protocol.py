"""The bins, events and registers of protocol GRB2. The RTL's copy is generated from them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from construct import BitsInteger, BitStruct, Int8ub, Int16ub, Int24ub, Int32ub, Struct

from flightsw.numeric import Ints
from flightsw.readout.frames import (
    ADC_BITS,
    CLOCK_HZ,
    MOST_PLATES,
    Deframer,
    Frame,
    RegisterMap,
    identifying,
    register,
)

IDENTITY = int.from_bytes(b"GRB2")  # the last character is the version of this protocol
GRB1_UPGRADE = (
    "the protocol GRB1 is no longer supported; `grbnet init --hdl DIR` writes the GRB2 design, "
    "and the manual's page on the board's protocol describes it"
)
CHANNELS = 4
BANDS = 8  # of height, from which the pulser draws
POLE_BITS = 12
GAIN_BITS = 16
FRACTION_BITS = 4  # below an ADC step in the pulser and the shaper, and below a keV after them
CHANCE_BITS = 24
VETO_DELAY = 16  # samples; longer than any veto window
SPECTRUM_SLOTS = 256
STORED_BINS = 16
FRAME_TIMEOUT_CLOCKS = 65_535  # 5.5 ms, so that a USB adapter may pause within a frame
# What the detector says of a pulse. 0 is no pulse, and 1 to CHANNELS are the channels.
PILED, PARTICLE, OUTSIDE = 5, 6, 7
# The values of a setting's `plate` that stand for all plates.
BAND_LOW, BAND_WIDTH = 6, 7

EVENT = BitStruct(
    "setting" / BitsInteger(1) * "0",
    "delay" / BitsInteger(15) * "samples after the event before",
    "plate" / BitsInteger(3) * "0 to 4; 6 only lets time pass, and 7 is a pulse per second",
    "height" / BitsInteger(13) * "ADC steps",
)
SETTING = BitStruct(
    "setting" / BitsInteger(1) * "1; it takes the place of an event, and acts at once",
    "spare" / BitsInteger(1) * "0",
    "plate" / BitsInteger(3) * "0 to 4; 6 sets the band's lowest height, and 7 its width",
    "band" / BitsInteger(3) * "of height, 0 to 7",
    "value"
    / BitsInteger(CHANCE_BITS)
    * "a sample's chance in 2^24 of a pulse in this band or a lower one; or ADC steps, to 13 bits",
)
BIN = Struct(
    "second" / Int32ub * "the whole seconds of system time at the bin's start",
    "sample" / Int24ub * "samples from that second to the bin's start",
    "saturated" / Int8ub * "a bit for each plate whose counter had to stop",
    "unsettled" / Int8ub * "a bit for each plate that was searching for its baseline",
    "pps_missing" / Int8ub * "1 if no pulse per second has confirmed the time for a second",
    "pps_stray" / Int8ub * "1 if a pulse per second came when none was due",
    "overflow" / Int8ub * "1 if bins before this one were lost to a full store",
    "upset" / Int8ub * "1 if a flipped bit was found and put right",
)
PLATE = Struct(
    *(
        f"counts_{channel}" / Int16ub * f"pulses in channel {channel} that were not vetoed"
        for channel in range(CHANNELS)
    ),
    "piled" / Int16ub * "pulses that would have counted, but were rejected as piled up",
    "particles" / Int16ub * "pulses over the upper level",
    "live" / Int24ub * "samples in which a pulse could have been counted",
)
BIN_LENGTHS = [BIN.sizeof() + (1 + plate) * PLATE.sizeof() for plate in range(MOST_PLATES)]

# The values at reset are those for CsI at one ADC step a keV; a test compares them.
REGISTERS = RegisterMap(
    5,
    *identifying(IDENTITY),
    register("spectrum_count", 32, 0, "of `spectrum_slot`; the top bit marks damage; read only"),
    register("run", 1, 0, "0 holds the counting in reset, and clears the spectrum and both FIFOs"),
    register(
        "use_pulser", 1, 0, "samples come from the pulser, and time passes only as its events allow"
    ),
    register(
        "handshake", 1, 0, "bins go before each reply until the host has them; else once, unasked"
    ),
    register("plate_mask", MOST_PLATES, 31, "a bit for each plate that may count and veto"),
    register("pole", POLE_BITS, 3769, "what is left of a pulse after one sample, in 4096ths"),
    register("ramp", 5, 8, "samples in the trapezoid's rise; 0 means 32"),
    register("span", 6, 20, "samples in its rise and flat top; 0 means 64"),
    register("peaking", 6, 13, "samples from a pulse's start to the reading of its height"),
    register("inspect", 6, 29, "samples from its start to the test for pile-up; over `peaking`"),
    register("reject", 1, 1, "whether piled-up pulses are rejected"),
    register("half_life", 6, 8, "samples in which a pulse's tail falls to half; 0 means 64"),
    register("dead", 10, 32, "least samples from a pulse's start to the next one's"),
    register("particle_dead", 10, 120, "the same for a particle"),
    *(
        register(f"gain_{plate}", GAIN_BITS, 6000, "keV for 65536 of the trapezoid, in ADC steps")
        for plate in range(MOST_PLATES)
    ),
    *(
        register(f"threshold_{plate}", ADC_BITS, 20, "keV at which a pulse starts")
        for plate in range(MOST_PLATES)
    ),
    *(
        register(f"edge_{number}", ADC_BITS, kev, "keV; a channel holds its lower edge")
        for number, kev in enumerate((25, 50, 100, 300, 1000))
    ),
    register("upper_level", ADC_BITS, 1000, "the least keV of a particle"),
    register("veto", 1, 1, "whether the coincidence veto is on"),
    register("veto_reach", 4, 11, "pulses in two plates that start this close are both vetoed"),
    register("count_limit", 16, 0xFFFF, "where the pulse counters stop"),
    register("bin_samples", 24, 36_000, "samples in a bin, from 8 to `second_samples`"),
    register("second_samples", 24, CLOCK_HZ, "samples in a second"),
    register("pps_tolerance", 16, 1200, "samples by which a pulse per second may be off"),
    register("pps_delay", 8, 53, "samples for which it waits for the pulses, at least 1"),
    register("first_second", 32, 0, "the system time at which `run` is set, to half a second"),
    register("first_sample", 24, 0, "the samples beyond it; together they must be a bin's start"),
    register("pedestal", ADC_BITS, 256, "the pulser's baseline"),
    register("seed", 32, 0, "of the pulser's random numbers"),
    register("spectrum_plate", 3, 0, "whose heights go into the spectrum"),
    register("spectrum_shift", 3, 2, "a slot is 2^this keV wide; the last takes all above"),
    register("spectrum_slot", 8, 0, "the slot that `spectrum_count` shows"),
)


class BinRecord(NamedTuple):
    second: int
    sample: int
    saturated: int
    unsettled: int
    pps_missing: int
    pps_stray: int
    overflow: int
    upset: int
    plates: tuple[tuple[int, ...], ...]  # the fields of PLATE

    @classmethod
    def decode(cls, payload: bytes) -> "BinRecord":
        head = BIN.parse(payload)
        parsed = PLATE[(len(payload) - BIN.sizeof()) // PLATE.sizeof()].parse(
            payload[BIN.sizeof() :]
        )
        plates = tuple(tuple(each[field.name] for field in PLATE.subcons) for each in parsed)
        return cls._make([*(head[field.name] for field in BIN.subcons), plates])

    def fields(self, names: tuple[str, ...]) -> dict[str, int]:
        by_plate = {
            f"{field.name} {name}": value
            for name, plate in zip(names, self.plates, strict=False)
            for field, value in zip(PLATE.subcons, plate, strict=True)
        }
        sums = {
            f"counts {name}": sum(plate[:CHANNELS])
            for name, plate in zip(names, self.plates, strict=False)
        }
        return by_plate | sums | {field.name: getattr(self, field.name) for field in BIN.subcons}


class BinTable(NamedTuple):
    """Records as arrays. Each is [bin, plate], and `counts` has the channel as a third axis."""

    counts: Ints
    piled: Ints
    particles: Ints
    live_samples: Ints

    @classmethod
    def of(cls, records: Sequence[BinRecord], plates: int) -> "BinTable":
        table = np.array([each.plates for each in records], np.int32)
        table = table.reshape(len(records), plates, CHANNELS + 3)
        return cls(table[:, :, :CHANNELS], *np.moveaxis(table[:, :, CHANNELS:], 2, 0))


def new_deframer() -> Deframer:
    return Deframer(BIN_LENGTHS)


def keep_if_next(bins: list[BinRecord], frame: Frame) -> None:
    """With the handshake, a bin comes again until the host has asked for a later one."""
    if frame.sequence == len(bins) % 256:
        bins.append(BinRecord.decode(frame.payload))
