"""The versions of the board's protocol. A board names its own in the register `identity`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from flightsw.readout import model, protocol
from flightsw.readout.frames import Deframer, Frame, RegisterMap
from flightsw.readout.grb1 import model as grb1_model
from flightsw.readout.grb1 import protocol as grb1_protocol

BinRecord = protocol.BinRecord | grb1_protocol.BinRecord
Model = model.ReadoutModel | grb1_model.ReadoutModel


@dataclass(frozen=True)
class Version:
    name: str
    channels: int
    registers: RegisterMap
    bin_lengths: Sequence[int]
    decode: Callable[[bytes], BinRecord]
    model: Callable[[int, Mapping[str, int]], Model]

    def deframer(self) -> Deframer:
        return Deframer(self.bin_lengths)

    def keep_if_next(self, bins: list[BinRecord], frame: Frame) -> None:
        """With the handshake, a bin comes again until the host has asked for a later one."""
        record = self.decode(frame.payload)
        if isinstance(record, grb1_protocol.BinRecord):
            is_next = record.index == len(bins)
        else:
            is_next = frame.sequence == len(bins) % 256
        if is_next:
            bins.append(record)


GRB1 = Version(
    "GRB1",
    1,
    grb1_protocol.REGISTERS,
    grb1_protocol.BIN_LENGTHS,
    grb1_protocol.BinRecord.decode,
    grb1_model.ReadoutModel,
)
GRB2 = Version(
    "GRB2",
    protocol.CHANNELS,
    protocol.REGISTERS,
    protocol.BIN_LENGTHS,
    protocol.BinRecord.decode,
    model.ReadoutModel,
)
VERSIONS = {each.name: each for each in (GRB1, GRB2)}


def version_of(identity: int) -> Version | None:
    return VERSIONS.get(identity.to_bytes(4).decode("latin-1"))
