"""What the commands with a flight processor share."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from flightsw.computer import FlightComputer
from flightsw.config import FlightConfig
from flightsw.messages import Processor
from flightsw.processor.boot import TriggerChoice
from flightsw.trigger.interface import AlgorithmFactory
from groundsim.core.errors import InputError, InputWarning
from groundsim.emulator.algorithms import in_band
from groundsim.emulator.payload import Boot
from groundsim.formats.results import NOT_JSON
from groundsim.hil.processor.computer import RemoteComputer
from groundsim.hil.processor.recording import RECORDING, ProcessorRecording
from groundsim.hil.processor.session import Session, connected
from groundsim.hil.processor.trigger import RemoteTrigger
from groundsim.scenario.model import Scenario


@dataclass(frozen=True)
class ProcessorReport:
    transcript: ProcessorRecording = field(metadata=NOT_JSON)
    satellite: str
    name: str
    trigger_only: bool
    messages: int
    retries: int
    recording: str = RECORDING

    @classmethod
    def of(cls, session: Session) -> "ProcessorReport":
        recording, identity = session.recording, session.identity
        counts = len(recording.transcript), session.line.retries
        return cls(recording, recording.satellite, identity.name, identity.trigger_only, *counts)


@contextlib.contextmanager
def attached(
    port: str | Path | None, scenario: Scenario, rescue: Callable[[], Path]
) -> Iterator[Session | None]:
    """The processor at `port`, if any. If the block fails, `rescue()` gets its messages."""
    if port is None:
        yield None
        return
    settings = scenario.processor
    with connected(str(port), settings.baud, settings.timeout_s) as session:
        try:
            yield session
        except (InputError, KeyboardInterrupt) as error:
            received = any(not sent for sent, _ in session.recording.transcript)
            if Path(port).is_file() or not (received or session.line.unread):
                raise
            session.keep(rescue())
            words = f"what was received is in {rescue()}"
            if isinstance(error, KeyboardInterrupt):
                warnings.warn(f"interrupted; {words}", InputWarning, stacklevel=2)
            if isinstance(error, KeyboardInterrupt) or str(error).endswith(words):
                raise
            raise type(error)(f"{error}; {words}") from None


def remote_trigger(session: Session, scenario: Scenario) -> AlgorithmFactory:
    factory = functools.partial(RemoteTrigger, session, scenario.trigger.parameters)
    return in_band(factory, scenario.trigger.band_kev)


def boot_with(session: Session, scenario: Scenario, satellite: str) -> Boot:
    """Boots the processor for that satellite, and our own computer for the others."""
    session.begin(satellite)
    trigger = scenario.trigger

    def boot(config: FlightConfig) -> Processor:
        if config.name != satellite:
            return FlightComputer(config)
        if session.identity.trigger_only:
            return FlightComputer(replace(config, algorithm=remote_trigger(session, scenario)))
        choice = TriggerChoice(trigger.algorithm, trigger.parameters, trigger.band_kev)
        return RemoteComputer(session, config, choice)

    return boot
