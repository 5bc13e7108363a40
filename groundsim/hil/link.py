"""The host's side of the serial protocol. It never waits without a deadline."""

import contextlib
import math
import time
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from flightsw.numeric import Ints
from flightsw.readout import frames
from flightsw.readout.frames import EVENT_ROOM, MOST_EVENTS, Frame, Kind, Status
from flightsw.readout.protocol import (
    GRB1_UPGRADE,
    IDENTITY,
    REGISTERS,
    BinRecord,
    keep_if_next,
    new_deframer,
)
from groundsim.core.errors import InputError
from groundsim.hil.ports import opened_port

_ANSWER_S = 0.25
# After a command that gained nothing, the host pauses for about as long as a few bins take, so that
# polling fills neither the link nor the processor.
_SHORTEST_PAUSE_S, _LONGEST_PAUSE_S, _MOST_BINS_A_PAUSE = 0.002, 0.064, 4
_FLUSH = bytes(260)  # ends whatever frame the board may think it is in the middle of


class TimeSource(Protocol):
    """The wall's clock, or that of a simulated board."""

    def monotonic(self) -> float: ...

    def sleep(self, time_s: float, /) -> None: ...


class BoardError(InputError):
    """The board is absent, silent, or not what it should be."""


def open_port(url: str, timeout_s: float) -> contextlib.AbstractContextManager[Any]:
    return opened_port(url, frames.BAUD, _ANSWER_S, timeout_s)


class Link:
    """One command at a time, repeated until it is answered.

    `transcript` is all that passed, in order. No try counts for more than `_ANSWER_S` against the
    time-out, so that the board is not blamed when the host's own thread was held up.
    """

    def __init__(self, port: Any, name: str, timeout_s: float, clock: TimeSource = time) -> None:
        self._port = port
        self._name = name
        self._timeout_s = timeout_s
        self._clock = clock
        self._deframer = new_deframer()
        self._sequence = 0
        self._collecting = False
        self.transcript: list[tuple[bool, bytes]] = []  # sent or not, and the bytes
        self.bins: list[BinRecord] = []
        self.retries = 0
        self.abandoned = False  # another thread sets it to end `stream`

    def identify(self, plates: int) -> None:
        identity = self.read("identity")
        if identity != IDENTITY:
            word = identity.to_bytes(4)
            cause = GRB1_UPGRADE if word == b"GRB1" else "this grbnet knows only GRB2"
            raise BoardError(f"{self._name}: the board calls itself {word!r}, and {cause}")
        for name, wanted in (("plates", plates), ("clock_hz", frames.CLOCK_HZ)):
            if (found := self.read(name)) != wanted:
                raise BoardError(
                    f"{self._name}: the board has {name} = {found}, but the scenario needs {wanted}"
                )

    def configure(self, registers: Mapping[str, int]) -> list[str]:
        """Stop the board, set the registers and read them back, and start it.

        Returns those that read back wrong.
        """
        for name, value in {"run": 0, **registers}.items():
            self.write(name, value)
        wrong = [
            f"{name} reads {found}, not {value}"
            for name, value in registers.items()
            if (found := self.read(name)) != value
        ]
        self.bins = []
        self._collecting = True
        self.write("run", 1)
        return wrong

    def stream(self, words: Ints, due_bins: Ints, bins: int) -> None:
        """Send the events, each of which the board plays in its `due_bins`, and fetch the bins.

        The board's time stands still while it waits for either. Events are sent when there must
        be room for them, or when the next bin cannot end without them.

        A "no room" may be a late answer to an earlier try, so refused events keep their sequence
        number until they are confirmed. The board then knows if it already has them.
        """
        sent = 0
        refused = False
        idle_s = 0.0
        pause_s = _SHORTEST_PAUSE_S
        while (had := len(self.bins)) < bins and not self.abandoned:
            started = self._clock.monotonic()
            waiting = sent - np.searchsorted(due_bins, had)
            offered = sent < len(words) and (
                refused or waiting + MOST_EVENTS <= EVENT_ROOM or due_bins[sent] <= had + 1
            )
            payload = words[sent : sent + MOST_EVENTS * offered].astype(">u4").tobytes()
            reply = self._ask(Kind.EVENTS if offered else Kind.POLL, payload, again=refused)
            if not reply.running:
                raise BoardError(f"{self._name}: the board was reset after {len(self.bins)} bins")
            taken = offered and reply.status == Status.DONE
            was_refused = refused
            refused = offered and not taken
            sent += MOST_EVENTS * taken
            if taken or len(self.bins) > had:
                idle_s = 0.0
                if len(self.bins) > had + _MOST_BINS_A_PAUSE or (taken and was_refused):
                    pause_s = max(pause_s / 2, _SHORTEST_PAUSE_S)
            elif idle_s > self._timeout_s:
                raise StalledError(
                    f"{self._name}: the board answers, "
                    f"but has sent no bin {len(self.bins)} for {self._timeout_s:g} s"
                )
            else:
                pause_s = min(2 * pause_s, _LONGEST_PAUSE_S) if idle_s else pause_s
                self._clock.sleep(pause_s)
                idle_s += min(self._clock.monotonic() - started, _ANSWER_S)

    def read(self, name: str) -> int:
        address = REGISTERS.addresses[name]
        return int(self._ask(Kind.READ, frames.READ.build({"address": address})).value)

    def write(self, name: str, value: int) -> None:
        address = REGISTERS.addresses[name]
        self._ask(Kind.WRITE, frames.WRITE.build({"address": address, "value": value}))

    def poll(self) -> None:
        self._ask(Kind.POLL, b"")

    def _ask(self, kind: Kind, payload: bytes, again: bool = False) -> Any:
        self._sequence = (self._sequence + (not again)) % 256
        skipped_before = self._deframer.skipped
        flush = b""
        try:
            for _ in range(math.ceil(self._timeout_s / _ANSWER_S)):
                self._transmit(
                    flush + Frame(kind, self._sequence, len(self.bins) % 256, payload).encode()
                )
                if (reply := self._await_reply()) is not None:
                    return reply
                self.retries = self.retries + 1
                flush = _FLUSH
        except OSError as error:
            raise BoardError(
                f"{self._name}: the board has gone, after {len(self.bins)} bins ({error})"
            ) from None
        what = (
            "only bytes that are no answer"
            if self._deframer.skipped > skipped_before
            else "no answer"
        )
        hint = f"; is it a grbnet board, at {frames.BAUD} baud?"
        raise BoardError(
            f"{self._name}: {what} for {self._timeout_s:g} s"
            + (f", after {len(self.bins)} bins" if self.bins else hint)
        )

    def _transmit(self, data: bytes) -> None:
        self.transcript.append((True, data))
        self._port.write(data)

    def _await_reply(self) -> Any:
        """Ask for no more than the frame lacks, so that a closing port loses no whole frame."""
        deadline = self._clock.monotonic() + _ANSWER_S
        reply = None
        while reply is None and self._clock.monotonic() < deadline:
            data = self._port.read(self._deframer.missing)
            self.transcript += [(False, data)] * bool(data)
            for frame in self._deframer.feed(data):
                if frame.kind == Kind.REPLY and frame.sequence == self._sequence:
                    reply = frames.REPLY.parse(frame.payload)
                elif frame.kind == Kind.BIN and self._collecting:
                    keep_if_next(self.bins, frame)
        return reply


class StalledError(BoardError):
    """The link works, but the design behind it does not."""
