"""Our flight software as a processor: the bytes of a message in, those of its answer out."""

from collections.abc import Callable

from flightsw.computer import FlightComputer
from flightsw.messages import Input
from flightsw.processor import messages
from flightsw.processor.boot import TriggerChoice, flight_config_of
from flightsw.processor.messages import Boot, Booted, Hello, Identity, Message, Refusal
from flightsw.trigger.interface import AlgorithmFactory

_LONGEST_REASON = 255


class Service:
    """`link` finds the code of the trigger that a boot asks for."""

    def __init__(self, name: str, link: Callable[[TriggerChoice], AlgorithmFactory]) -> None:
        self._name = name
        self._link = link
        self._computer: FlightComputer | None = None

    def answer(self, data: bytes) -> list[bytes]:
        try:
            return [messages.encode(each) for each in self._answer(messages.decode(data))]
        except Exception as error:  # Whatever one host sends, the next must still be served.
            reason = (str(error) or repr(error)).encode(errors="replace")[:_LONGEST_REASON]
            return [messages.encode(Refusal(reason.decode(errors="ignore")))]

    def _answer(self, message: Message) -> list[Message]:
        if isinstance(message, Hello):
            self._computer = None
            return [Identity(messages.VERSION, False, 0, 0, self._name)]
        if isinstance(message, Boot):
            self._computer = FlightComputer(flight_config_of(message.config, self._link))
            return [Booted()]
        if self._computer is None or not isinstance(message, Input):
            raise ValueError(f"a {type(message).__name__} message is out of place")
        return list(self._computer.receive(message))
