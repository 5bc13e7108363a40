"""The versions of the board's protocol. A board names its own in the register `identity`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flightsw.numeric import Ints
from flightsw.readout import model, protocol, pulser
from flightsw.readout.frames import Deframer, Frame, RegisterMap
from flightsw.readout.grb1 import model as grb1_model
from flightsw.readout.grb1 import protocol as grb1_protocol

BinRecord = protocol.BinRecord | grb1_protocol.BinRecord
Model = model.ReadoutModel | grb1_model.ReadoutModel


class Tallies(NamedTuple):
    """Each is [bin, plate], and `counts` has the channel as a third axis."""

    counts: Ints
    piled: Ints
    particles: Ints
    live_samples: Ints


@dataclass(frozen=True)
class Version:
    name: str
    channels: int
    registers: RegisterMap
    bin_lengths: Sequence[int]
    decode: Callable[[bytes], BinRecord]
    model: Callable[[int, Mapping[str, int]], Model]
    delays: Callable[[Ints], Ints]  # in samples, before each of the pulser's words
    is_bin: Callable[[Frame, int], bool]  # whether a frame holds the bin of that number

    def deframer(self) -> Deframer:
        return Deframer(self.bin_lengths)

    def keep_if_next(self, bins: list[BinRecord], frame: Frame) -> None:
        """With the handshake, a bin comes again until the host has asked for a later one."""
        if self.is_bin(frame, len(bins)):
            bins.append(self.decode(frame.payload))

    def due_bins(self, words: Ints, bin_samples: int) -> Ints:
        """The bin in which the board plays each word."""
        return np.cumsum(self.delays(words)) // bin_samples

    def tallies(self, records: Sequence[BinRecord], plates: int) -> Tallies:
        table = np.array([each.tallies() for each in records], np.int32)
        table = table.reshape(len(records), plates, self.channels + 3)
        return Tallies(
            table[:, :, : self.channels], *np.moveaxis(table[:, :, self.channels :], 2, 0)
        )


GRB1 = Version(
    "GRB1",
    1,
    grb1_protocol.REGISTERS,
    grb1_protocol.BIN_LENGTHS,
    grb1_protocol.BinRecord.decode,
    grb1_model.ReadoutModel,
    lambda words: words >> 16,
    lambda frame, number: grb1_protocol.BIN.parse(frame.payload)["index"] == number,
)
GRB2 = Version(
    "GRB2",
    protocol.CHANNELS,
    protocol.REGISTERS,
    protocol.BIN_LENGTHS,
    protocol.BinRecord.decode,
    model.ReadoutModel,
    pulser.delays_of,
    lambda frame, number: frame.sequence == number % 256,
)
VERSIONS = {each.name: each for each in (GRB1, GRB2)}


def version_of(identity: int) -> Version | None:
    return VERSIONS.get(identity.to_bytes(4).decode("latin-1"))
