"""Our own flight software as the other end of that line."""

import contextlib
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from pathlib import Path

from flightsw.processor import frames
from flightsw.processor.boot import TriggerChoice
from flightsw.processor.frames import MOST_DATA, Kind, Reply, Request
from flightsw.processor.service import Service
from flightsw.trigger.interface import AlgorithmFactory
from groundsim import __version__
from groundsim.core.errors import InputError
from groundsim.emulator.algorithms import BUILT_IN, algorithm_factory, source_files
from groundsim.hil.serving import Exchange

_REPLY_WITHIN_S = 0.1
_LONGEST_NAME = 50  # characters of up to 4 bytes, in a field of 255


def our_service(algorithm: str | None) -> Service:
    """With `algorithm` in place of the scenario's trigger.

    Anyone who can reach the port could name code to run, so only built-in names are taken from it.
    """
    if algorithm:
        source_files(algorithm)

    def link(choice: TriggerChoice) -> AlgorithmFactory:
        if not algorithm and choice.algorithm.lower() not in BUILT_IN:
            raise InputError(
                "it runs no code that is named over the line; "
                f"start it with --algorithm {choice.algorithm}"
            )
        return algorithm_factory(algorithm or choice.algorithm, choice.parameters, choice.band_kev)

    # The results show this name, and their scenario would not tell of another trigger.
    with_algorithm = f" with {Path(algorithm).name[-_LONGEST_NAME:]}" if algorithm else ""
    return Service(f"grbnet {__version__}{with_algorithm}", link)


@contextlib.contextmanager
def exchange_with(service: Service) -> Iterator[Exchange]:
    with ThreadPoolExecutor(1) as worker:
        yield _Responder(service, worker).exchange


class _Responder:
    """The service works in a thread, so that the host still gets replies while kernels compile."""

    def __init__(self, service: Service, worker: Executor) -> None:
        self._service = service
        self._worker = worker
        self._deframer = frames.Deframer()
        self._streams: frames.Streams | None = None
        self._answers: deque[Future[list[bytes]]] = deque()

    def exchange(self, data: bytes) -> bytes:
        return b"".join(
            frames.encode(self._reply(each) if each else Reply(Kind.DAMAGED))
            for each in self._deframer.feed(data)
            if not isinstance(each, Reply)
        )

    def _reply(self, request: Request) -> Reply:
        if request.kind == Kind.OPEN:
            self._streams = frames.Streams()
            self._answers.clear()
        if (streams := self._streams) is None:
            return Reply(Kind.NOT_OPEN, request.tag)
        streams.take(request.offset, request.data)
        try:
            for message in streams.messages():
                self._answers.append(self._worker.submit(self._service.answer, message))
        except ValueError:
            self._streams = None
        while self._answers and wait([self._answers[0]], _REPLY_WITHIN_S).done:
            for message in self._answers.popleft().result():
                streams.send(message)
        size = min(request.room, MOST_DATA) * streams.confirm(request.wanted)
        data = bytes(streams.unconfirmed[:size])
        return Reply(Kind.DONE, request.tag, streams.taken, request.wanted, data)
