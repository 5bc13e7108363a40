"""Recordings of a board's serial exchange, with the bytes of each write and read."""

import itertools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from flightsw.numeric import Ints
from flightsw.readout.frames import BAUD, REPLY, WRITE, Kind, Status
from flightsw.readout.versions import GRB1, VERSIONS, BinRecord, Version
from groundsim.formats.transcripts import Transcript, read_transcript, write_transcript
from groundsim.hil.ports import BITS_A_BYTE

RECORDING_FORMAT = 2  # format 1 names no protocol, as there was only GRB1


@dataclass(frozen=True)
class Recording:
    version: Version
    scenario: dict[str, Any]
    satellite: str
    first_bin: int
    bins: int
    transcript: Transcript

    def save(self, path: Path) -> None:
        header = {
            "format": RECORDING_FORMAT,
            "protocol": self.version.name,
            "scenario": self.scenario,
            "satellite": self.satellite,
            "first_bin": self.first_bin,
            "bins": self.bins,
        }
        runs = itertools.groupby(self.transcript, lambda entry: entry[0])
        joined = ((sent, b"".join(data for _, data in parts)) for sent, parts in runs)
        write_transcript(path, header, joined)

    @classmethod
    def load(cls, path: Path) -> "Recording":
        with read_transcript(path, RECORDING_FORMAT, "`grbnet hil`") as (header, transcript):
            return cls(
                GRB1 if header["format"] == 1 else VERSIONS[header["protocol"]],
                dict(header["scenario"]),
                str(header["satellite"]),
                int(header["first_bin"]),
                int(header["bins"]),
                transcript,
            )

    def replay(self) -> tuple[dict[str, int], Ints, list[BinRecord]]:
        """The registers that were set, the events that the board took, and the bins that it sent.

        All come from the bytes alone, so a recording outlives any change to the sky simulator.
        """
        layout, command = self.version.registers, None
        registers, events, bins = dict(layout.reset_values), bytearray(), list[BinRecord]()
        deframers = {sent: self.version.deframer() for sent in (True, False)}
        names = dict(enumerate(layout.addresses))
        for sent, data in self.transcript:
            for frame in deframers[sent].feed(data):
                if sent:
                    command = frame
                    if (
                        frame.kind == Kind.WRITE
                        and (write := WRITE.parse(frame.payload)).address in names
                    ):
                        registers[names[write.address]] = write.value % (
                            1 << layout.bits[names[write.address]]
                        )
                elif frame.kind == Kind.BIN and registers["run"]:
                    self.version.keep_if_next(bins, frame)
                elif frame.kind == Kind.REPLY and command and frame.sequence == command.sequence:
                    if (
                        command.kind == Kind.EVENTS
                        and REPLY.parse(frame.payload).status == Status.DONE
                    ):
                        events += command.payload
                    command = None
        return registers, np.frombuffer(events, ">u4").astype(np.int64), bins

    def link_use(self, duration_s: float) -> float:
        """The share of the busier direction that these bytes would fill in so long a time."""
        totals = [sum(len(data) for sent, data in self.transcript if sent == way) for way in (0, 1)]
        return max(totals) * BITS_A_BYTE / BAUD / duration_s
