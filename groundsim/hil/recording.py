"""Recordings of a board's serial exchange, with the bytes of each write and read."""

import itertools
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from flightsw.numeric import Ints
from flightsw.readout import protocol
from flightsw.readout.frames import BAUD, REPLY, WRITE, Deframer, Kind, Status
from flightsw.readout.model import ReadoutModel
from flightsw.readout.protocol import BinRecord
from groundsim.formats.transcripts import Transcript, read_transcript, write_transcript
from groundsim.hil.grb1_recordings import model as grb1_model
from groundsim.hil.grb1_recordings import protocol as grb1_protocol
from groundsim.hil.ports import BITS_A_BYTE

RECORDING_FORMAT = 2  # format 1 names no protocol, as there was only GRB1


class BoardComparison(NamedTuple):
    """What a recording's bytes say, and what the model makes of the same registers and events."""

    words: Ints
    board: list[BinRecord]
    model: list[BinRecord]


@dataclass(frozen=True)
class BoardRecording:
    scenario: dict[str, Any]
    satellite: str
    first_bin: int
    bins: int
    transcript: Transcript
    protocol: str = "GRB2"

    def save(self, path: Path) -> None:
        header = {
            "format": RECORDING_FORMAT,
            "protocol": self.protocol,
            "scenario": self.scenario,
            "satellite": self.satellite,
            "first_bin": self.first_bin,
            "bins": self.bins,
        }
        runs = itertools.groupby(self.transcript, lambda entry: entry[0])
        joined = ((sent, b"".join(data for _, data in parts)) for sent, parts in runs)
        write_transcript(path, header, joined)

    @classmethod
    def load(cls, path: Path) -> "BoardRecording":
        with read_transcript(path, RECORDING_FORMAT, "`grbnet hil`") as (header, transcript):
            return cls(
                dict(header["scenario"]),
                str(header["satellite"]),
                int(header["first_bin"]),
                int(header["bins"]),
                transcript,
                {"GRB1": "GRB1", "GRB2": "GRB2"}[header.get("protocol", "GRB1")],
            )

    def replay(self, plates: int) -> BoardComparison:
        """All comes from the bytes alone, so a recording outlives any change to the simulator."""
        is_first = self.protocol == "GRB1"
        dialect = grb1_protocol if is_first else protocol
        layout = dialect.REGISTERS
        command = None
        registers = dict(layout.reset_values)
        events = bytearray()
        bins = list[BinRecord]()
        deframers = {sent: Deframer(dialect.BIN_LENGTHS) for sent in (True, False)}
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
                    dialect.keep_if_next(bins, frame)
                elif frame.kind == Kind.REPLY and command and frame.sequence == command.sequence:
                    if (
                        command.kind == Kind.EVENTS
                        and REPLY.parse(frame.payload).status == Status.DONE
                    ):
                        events += command.payload
                    command = None
        words = np.frombuffer(events, ">u4").astype(np.int64)
        model = (grb1_model.ReadoutModel if is_first else ReadoutModel)(plates, registers)
        return BoardComparison(words, bins[: self.bins], model.feed_events(words)[: self.bins])

    def link_use(self, duration_s: float) -> float:
        """The share of the busier direction that these bytes would fill in so long a time."""
        totals = [sum(len(data) for sent, data in self.transcript if sent == way) for way in (0, 1)]
        return max(totals) * BITS_A_BYTE / BAUD / duration_s
