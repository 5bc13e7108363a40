"""The host's side of the serial protocol. It never waits without a deadline."""

import contextlib
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from flightsw.numeric import Ints
from flightsw.readout import protocol
from flightsw.readout.protocol import ADDRESSES, BinRecord, Frame, Kind, Status
from groundsim.core.errors import InputError
from groundsim.hil.ports import unopened_port

_ANSWER_S = 0.25
_FLUSH = bytes(260)  # ends whatever frame the board may think it is in the middle of


class BoardError(InputError):
    """The board is absent, silent, or not what it should be."""


@contextlib.contextmanager
def open_port(url: str, timeout_s: float) -> Iterator[Any]:
    try:
        port = unopened_port(url, protocol.BAUD, _ANSWER_S, timeout_s)
        port.open()
    except Exception as error:  # pyserial's URL handlers raise all sorts
        raise BoardError(f"cannot open the port {url}: {error}") from None
    try:
        yield port
    finally:
        with contextlib.suppress(OSError):
            port.close()


class Link:
    """One command at a time, repeated until it is answered.

    `transcript` is all that passed, in order.
    """

    def __init__(self, port: Any, name: str, timeout_s: float) -> None:
        self._port, self._name, self._timeout_s = port, name, timeout_s
        self._deframer, self._sequence, self._collecting = protocol.Deframer(), 0, False
        self.transcript: list[tuple[bool, bytes]] = []  # sent or not, and the bytes
        self.bins: list[BinRecord] = []
        self.retries = 0

    def identify(self, plates: int) -> None:
        identity = self._read("identity")
        if identity != protocol.IDENTITY:
            raise BoardError(
                f"{self._name}: the board calls itself {identity.to_bytes(4)!r}, "
                f"not {protocol.IDENTITY.to_bytes(4)!r}"
            )
        for name, wanted in (("plates", plates), ("clock_hz", protocol.CLOCK_HZ)):
            if (found := self._read(name)) != wanted:
                raise BoardError(
                    f"{self._name}: the board has {name} = {found}, but the scenario needs {wanted}"
                )

    def configure(self, registers: Mapping[str, int]) -> list[str]:
        """Stop the board, set the registers and read them back, and start it.

        Returns those that read back wrong.
        """
        for name, value in {"run": 0, **registers}.items():
            self._write(name, value)
        wrong = [
            f"{name} reads {found}, not {value}"
            for name, value in registers.items()
            if (found := self._read(name)) != value
        ]
        self._collecting = True
        self._write("run", 1)
        return wrong

    def stream(self, words: Ints, bins: int, progress: Callable[[float], None]) -> None:
        """Send the events and fetch the bins.

        The board's time stands still while it waits for either.
        """
        sent, deadline = 0, time.monotonic() + self._timeout_s
        while len(self.bins) < bins:
            payload = words[sent : sent + protocol.MOST_EVENTS].astype(">u4").tobytes()
            had = len(self.bins)
            reply = self._ask(Kind.EVENTS if payload else Kind.POLL, payload)
            if not reply.running:
                raise BoardError(f"{self._name}: the board was reset after {len(self.bins)} bins")
            taken = bool(payload) and reply.status == Status.DONE
            sent += protocol.MOST_EVENTS * taken
            if taken or len(self.bins) > had:
                deadline = time.monotonic() + self._timeout_s
                progress(len(self.bins) / bins)
            elif time.monotonic() > deadline:
                raise StalledError(
                    f"{self._name}: the board answers, "
                    f"but has sent no bin {len(self.bins)} for {self._timeout_s:g} s"
                )

    def _read(self, name: str) -> int:
        return int(self._ask(Kind.READ, protocol.READ.build({"address": ADDRESSES[name]})).value)

    def _write(self, name: str, value: int) -> None:
        self._ask(Kind.WRITE, protocol.WRITE.build({"address": ADDRESSES[name], "value": value}))

    def _ask(self, kind: Kind, payload: bytes) -> Any:
        self._sequence = (self._sequence + 1) % 256
        deadline, heard, flush = time.monotonic() + self._timeout_s, self._deframer.skipped, b""
        try:
            while time.monotonic() < deadline:
                self._transmit(
                    flush + Frame(kind, self._sequence, len(self.bins) % 256, payload).encode()
                )
                if (reply := self._await_reply()) is not None:
                    return reply
                self.retries, flush = self.retries + 1, _FLUSH
        except OSError as error:
            raise BoardError(
                f"{self._name}: the board has gone, after {len(self.bins)} bins ({error})"
            ) from None
        what = "only bytes that are no answer" if self._deframer.skipped > heard else "no answer"
        raise BoardError(
            f"{self._name}: {what} for {self._timeout_s:g} s, after {len(self.bins)} bins; "
            f"is it a grbnet board, at {protocol.BAUD} baud?"
        )

    def _transmit(self, data: bytes) -> None:
        self.transcript.append((True, data))
        self._port.write(data)

    def _await_reply(self) -> Any:
        """Ask for no more than the frame lacks, so that a closing port loses no whole frame."""
        deadline, reply = time.monotonic() + _ANSWER_S, None
        while reply is None and time.monotonic() < deadline:
            data = self._port.read(self._deframer.missing)
            self.transcript += [(False, data)] * bool(data)
            for frame in self._deframer.feed(data):
                if frame.kind == Kind.REPLY and frame.sequence == self._sequence:
                    reply = protocol.REPLY.parse(frame.payload)
                elif frame.kind == Kind.BIN and self._collecting:
                    keep_if_next(self.bins, frame)
        return reply


class StalledError(BoardError):
    """The link works, but the design behind it does not."""


def keep_if_next(bins: list[BinRecord], frame: Frame) -> None:
    record = BinRecord.decode(frame.payload)
    if record.index == len(bins):
        bins.append(record)
