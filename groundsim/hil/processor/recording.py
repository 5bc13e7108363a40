"""The messages that passed between the host and a processor, and their playback."""

from dataclasses import dataclass, field
from pathlib import Path

from flightsw.processor import messages
from groundsim.formats.transcripts import Transcript, read_transcript, write_transcript
from groundsim.hil.processor.link import ProcessorError

RECORDING = "processor.jsonl.gz"
_FORMAT = 1


@dataclass(frozen=True)
class ProcessorRecording:
    satellite: str
    transcript: Transcript = field(default_factory=list)

    def save(self, path: Path) -> None:
        header = {"format": _FORMAT, "device": "processor", "satellite": self.satellite}
        write_transcript(path, header, self.transcript)

    @classmethod
    def load(cls, path: Path) -> "ProcessorRecording":
        with read_transcript(path, _FORMAT, "a processor") as (header, transcript):
            if header["device"] != "processor" or not all(data for _, data in transcript):
                raise ValueError("another device, or an empty message")
            return cls(str(header["satellite"]), transcript)


class Playback:
    """It stands in for the link, for as long as the host says what it said in the recording."""

    retries, unread = 0, b""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._transcript = ProcessorRecording.load(path).transcript
        self._at = 0

    def send(self, message: bytes) -> None:
        if message == messages.encode(messages.Hello(messages.VERSION)):
            self._at = 0
        if self._next() != (True, message):
            raise ProcessorError(
                f"{self._path}: message {self._at} is not what this run sends; "
                "use the scenario.toml and the grbnet with which it was recorded"
            )

    def receive(self) -> bytes:
        sent, message = self._next()
        if sent:
            raise ProcessorError(f"{self._path}: the answer before message {self._at} is missing")
        return message

    def _next(self) -> tuple[bool, bytes]:
        if self._at == len(self._transcript):
            raise ProcessorError(f"{self._path}: the recording ends after {self._at} messages")
        self._at += 1
        return self._transcript[self._at - 1]
