"""A conversation with a processor, in which every answer is checked and recorded."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TypeVar

from flightsw.messages import MessageError, PacketOut
from flightsw.processor import messages
from flightsw.processor.messages import Hello, Identity, Message, Refusal
from groundsim.hil.ports import opened_port
from groundsim.hil.processor.link import Link, ProcessorError, RefusedError, named
from groundsim.hil.processor.recording import RECORDING, Playback, ProcessorRecording

_Answer = TypeVar("_Answer")
_LONGEST_ANSWER = 100_000  # messages


class Session:
    identity: Identity  # once it has begun

    def __init__(self, line: Link | Playback, name: str) -> None:
        self.line = line
        self._name = name
        self.recording = ProcessorRecording("")

    def begin(self, satellite: str) -> None:
        """Greet the processor, and start a new recording."""
        self.recording = ProcessorRecording(satellite)
        (answer, *_) = self.exchange(messages.encode(Hello(messages.VERSION)))
        # Every version's answer begins with these two bytes.
        if answer[0] == messages.IDENTITY and answer[1:2] != bytes([messages.VERSION]):
            raise self.failure(
                f"it speaks version {int.from_bytes(answer[1:2])} of the protocol, "
                f"and this grbnet has version {messages.VERSION}"
            )
        self.identity = self._expected(Identity, self._decoded(answer))

    def exchange(self, message: bytes) -> list[bytes]:
        self.line.send(message)
        self.recording.transcript.append((True, message))
        answer: list[bytes] = []
        while not (answer and messages.ends_answer(answer[-1])):
            answer.append(self.line.receive())
            if not answer[-1] or len(answer) > _LONGEST_ANSWER:
                raise self.nonsense("an answer is empty or endless")
            self.recording.transcript.append((False, answer[-1]))
        return answer

    def ask(self, message: Message) -> list[Message]:
        try:
            encoded = messages.encode(message)
        except MessageError as error:
            raise self.failure(str(error)) from None
        return [self._decoded(each) for each in self.exchange(encoded)]

    def ask_for(self, kind: type[_Answer], message: Message) -> _Answer:
        return self._expected(kind, self.ask(message)[0])

    def keep(self, folder: Path) -> None:
        """Save all that was received, for a run that cannot finish."""
        self.recording.save(folder / RECORDING)
        packets = []
        for sent, data in self.recording.transcript:
            with contextlib.suppress(MessageError):
                if not sent and isinstance(message := messages.decode(data), PacketOut):
                    packets.append(message.packet)
        for name, data in (
            ("processor.ccsds", b"".join(packets)),
            ("unread.bin", self.line.unread),
        ):
            if data:
                (folder / name).write_bytes(data)

    def failure(self, cause: str) -> ProcessorError:
        return ProcessorError(f"{named(self._name)}: {cause}")

    def nonsense(self, cause: str) -> ProcessorError:
        return self.failure(f"it talks nonsense: {cause}")

    def _decoded(self, data: bytes) -> Message:
        try:
            message = messages.decode(data)
        except MessageError as error:
            raise self.nonsense(str(error)) from None
        if isinstance(message, Refusal):
            reason = "".join(each if each.isprintable() else " " for each in message.reason)
            raise RefusedError(f"{named(self._name)} refuses: {reason}")
        return message

    def _expected(self, kind: type[_Answer], message: Message) -> _Answer:
        if not isinstance(message, kind):
            raise self.nonsense(f"{type(message).__name__} came where {kind.__name__} was due")
        return message


@contextlib.contextmanager
def connected(port: str, baud: int, timeout_s: float) -> Iterator[Session]:
    """`port` is a pyserial device or URL, or else a recording."""
    if Path(port).is_file():
        yield Session(Playback(Path(port)), port)
        return
    with opened_port(port, baud, 0, timeout_s) as opened:
        yield Session(Link(opened, port, timeout_s), port)
