"""The host's end of a processor's line; `flightsw.processor.frames` gives the rules."""

import select
import time
from typing import Any

from flightsw.processor import frames
from flightsw.processor.frames import MOST_DATA, Kind, Reply, Request
from groundsim.core.errors import InputError
from groundsim.hil.ports import BITS_A_BYTE

_ANSWER_S = 0.25
_POLL_S = 0.001
_LEAST_DATA = 32  # A line that damages 1% of its bytes carries the most in frames of about this.
_BUSY_TIMEOUTS = 30  # how long a processor that still answers may work on one message
_KEPT_BYTES = 4096


class ProcessorError(InputError):
    """The processor is absent, silent, or not what it should be."""


class RefusedError(ProcessorError):
    """It works, and has said why it will not go on."""


class Link:
    """Whole messages over a port that never blocks on reading.

    Frames are halved after each loss, and grow again slowly, so they suit the line.
    """

    def __init__(self, port: Any, name: str, timeout_s: float) -> None:
        self._port = port
        self._name = name
        self._timeout_s = timeout_s
        self._deframer = frames.Deframer()
        self._streams = frames.Streams()
        self._tag = 0
        self._size = float(MOST_DATA)
        self._is_open = False
        self.retries = 0
        self.unread = b""  # the latest bytes since the last good reply

    def send(self, message: bytes) -> None:
        self._streams.send(message)

    def receive(self) -> bytes:
        """The next message. Whatever is still to be sent goes first."""
        if not self._is_open:
            self._ask(Kind.OPEN)
            self._is_open = True
        streams = self._streams
        moved_at = time.monotonic()
        while (message := self._next_message()) is None:
            before = (streams.confirmed, streams.taken)
            reply = self._ask(Kind.DATA)
            if reply.offset != streams.taken or not streams.confirm(reply.taken):
                raise self._failure("it talks nonsense: a reply names an impossible offset")
            streams.take(reply.offset, reply.data)
            if before != (streams.confirmed, streams.taken):
                moved_at = time.monotonic()
            elif time.monotonic() - moved_at > (limit_s := _BUSY_TIMEOUTS * self._timeout_s):
                raise self._failure(f"it replies, but has got no further for {limit_s:g} s")
            else:
                time.sleep(_POLL_S)
        return message

    def _next_message(self) -> bytes | None:
        try:
            return next(self._streams.messages(), None)
        except ValueError as error:
            raise self._failure(f"it talks nonsense: {error}") from None

    def _ask(self, kind: Kind) -> Reply:
        streams = self._streams
        waited_s = 0.0
        while waited_s < self._timeout_s:
            self._tag, size = (self._tag + 1) % 256, int(self._size)
            data = bytes(streams.unconfirmed[:size]) if kind is Kind.DATA else b""
            request = Request(kind, self._tag, streams.confirmed, streams.taken, size, data)
            encoded = frames.encode(request)
            started = time.monotonic()
            patience_s = _ANSWER_S + 2 * max(len(encoded), size) * BITS_A_BYTE / self._port.baudrate
            try:
                self._port.write(encoded)
                reply = self._await_reply(started + patience_s)
            except OSError as error:
                raise self._failure(f"it has gone ({error})") from None
            if reply:
                self._size = min(self._size * 1.1, MOST_DATA)
                self.unread = b""
                if reply.kind == Kind.NOT_OPEN:
                    raise self._failure("it was reset")
                return reply
            self._size, self.retries = max(self._size / 2, _LEAST_DATA), self.retries + 1
            # The processor is not blamed if the host's own thread was held up.
            waited_s += min(time.monotonic() - started, patience_s)
        what = "only bytes that are no answer" if self.unread else "no answer"
        hint = "" if self._is_open else "; is it a processor, at this processor.baud?"
        raise self._failure(f"{what} for {self._timeout_s:g} s{hint}")

    def _await_reply(self, deadline: float) -> Reply | None:
        """None as soon as the request or its reply may have been damaged."""
        while (left_s := deadline - time.monotonic()) > 0:
            if not (data := self._read(left_s)):
                continue
            self.unread = (self.unread + data).lstrip(frames.END)[-_KEPT_BYTES:]
            found = self._deframer.feed(data)
            replies = [each for each in found if isinstance(each, Reply)]
            for reply in replies:
                if reply.kind != Kind.DAMAGED and reply.tag == self._tag:
                    return reply
            if None in found or any(each.kind == Kind.DAMAGED for each in replies):
                break
        return None

    def _read(self, timeout_s: float) -> bytes:
        try:
            descriptor = self._port.fileno()
        except (OSError, AttributeError):  # Some of pyserial's ports cannot be waited on.
            time.sleep(_POLL_S)
        else:
            select.select([descriptor], [], [], timeout_s)
        return bytes(self._port.read(4 * MOST_DATA))

    def _failure(self, cause: str) -> ProcessorError:
        return ProcessorError(f"{named(self._name)}: {cause}")


def named(port: str) -> str:
    """How every message speaks of a processor."""
    return f"the processor at {port}"
