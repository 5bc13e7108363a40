"""A whole flight computer behind a session."""

from flightsw.clock import ticks
from flightsw.config import FlightConfig
from flightsw.messages import (
    CrosslinkOut,
    Input,
    OrbitAttitude,
    OrbitAttitudeRequest,
    Output,
    PacketIn,
    PacketOut,
    Sleep,
    Time,
)
from flightsw.packets import codec
from flightsw.processor.boot import TriggerChoice, boot_fields
from flightsw.processor.messages import Boot, Booted
from groundsim.ground.contents import content_of
from groundsim.hil.processor.session import Session

_MOST_WAKINGS = 1000  # and requests for the orbit, at one tick
_ORBIT_KNOWN_FOR = ticks(86_400)


class RemoteComputer:
    """Answers that would stop the emulation's clock or mislead the scoring are refused here."""

    def __init__(self, session: Session, config: FlightConfig, trigger: TriggerChoice) -> None:
        self._session = session
        self._config = config
        self._now = config.watch_from
        self._wakings = 0
        session.ask_for(Booted, Boot(boot_fields(config, trigger)))

    def receive(self, message: Input) -> list[Output]:
        if isinstance(message, Time | PacketIn) and message.tick != self._now:
            self._now = message.tick
            self._wakings = 0
        self._wakings += isinstance(message, Time | OrbitAttitude)
        if self._wakings > _MOST_WAKINGS:
            raise self._session.nonsense("it never lets the time move on")
        return [self._checked(each) for each in self._session.ask(message)]

    def _checked(self, answer: object) -> Output:
        if isinstance(answer, PacketOut | CrosslinkOut):
            self._check_packet(answer.packet)
        elif isinstance(answer, OrbitAttitudeRequest):
            if abs(answer.tick - self._now) > _ORBIT_KNOWN_FOR:
                raise self._session.nonsense("it asks for the orbit of another day")
        elif not isinstance(answer, Sleep):
            raise self._session.nonsense(f"a flight computer sends no {type(answer).__name__}")
        return answer

    def _check_packet(self, data: bytes) -> None:
        try:
            packet = codec.decode(data)
            content_of(packet, data)
        except codec.PacketError as error:
            raise self._session.nonsense(str(error)) from None
        renamed = "name" in packet.fields and codec.name_of(packet) != self._config.name
        if renamed or packet.satellite != self._config.number:
            raise self._session.nonsense("it sends another satellite's packet")
