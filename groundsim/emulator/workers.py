"""Satellites in other processes, so that one emulation uses several cores.

Nearly all the time goes into the major frames, and those of all satellites begin at the same tick.
A worker is told of that tick first. It then searches its satellites' frames while this process does
its own, and draws their next ones while this process runs the links. All other messages are passed
on in order, so the packets are the same.
"""

import contextlib
import multiprocessing
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import numpy as np
import simpy

from flightsw.bins import Bins
from flightsw.computer import MAJOR_FRAME_BINS
from flightsw.messages import Input, Output, StoreStatus
from groundsim.core.crashes import cause_of_death
from groundsim.core.errors import InputError
from groundsim.emulator.links import Process
from groundsim.emulator.payload import READOUT_FIRST, Alarm, Flown, Payload
from groundsim.emulator.timeline import Timeline

_OWN_SHARE = 0.85  # of an even one, since this process also runs the links


def can_fork() -> bool:
    """The worker of someone's pool may have no children."""
    return sys.platform == "linux" and not multiprocessing.current_process().daemon


@contextlib.contextmanager
def shared_out(
    env: simpy.Environment, timeline: Timeline, payloads: Mapping[int, Payload], processes: int
) -> Iterator[None]:
    """Move most of these payloads to workers."""
    kept = int(len(payloads) * _OWN_SHARE / processes)
    moved = np.array_split(list(payloads)[kept:], processes - 1)
    shares = [each.tolist() for each in moved if each.size]
    firsts = range(timeline.first_bin, timeline.stop_bin, MAJOR_FRAME_BINS)
    workers: list[_Worker] = []

    def announce() -> Process:
        for first in firsts[1:]:
            yield Alarm(env, first * timeline.bin_ticks, READOUT_FIRST - 1)
            for worker in workers:
                worker.begin_frame()

    try:
        for nodes in shares:
            workers.append(_Worker({node: payloads[node].flown for node in nodes}))
            workers[-1].begin_frame()
            for node in nodes:
                frames = (_placeholder(first, timeline.stop_bin) for first in firsts)
                payloads[node].fly(Flown(_Proxy(workers[-1], node), frames))
        env.process(announce())
        yield
    finally:
        for worker in workers:
            worker.close()


class _Worker:
    """A forked process that takes over some satellites, by their node."""

    def __init__(self, satellites: Mapping[int, Flown]) -> None:
        context = multiprocessing.get_context("fork")
        self._pipe, far_end = context.Pipe()
        self._process = context.Process(
            target=_serve, args=(far_end, self._pipe, satellites), daemon=True
        )
        self._process.start()
        far_end.close()
        self._answers: dict[int, list[Output]] = {}
        self._held: list[tuple[int, Input]] = []
        self._begun = False
        self._failure: BaseException | None = None

    def begin_frame(self) -> None:
        self._send([])
        self._begun = True

    def tell(self, node: int, message: Input) -> list[Output]:
        if self._failure:  # SimPy runs the tick's other satellites before it raises an error.
            raise self._failure
        try:
            if isinstance(message, StoreStatus):  # It changes nothing until the next message.
                self._held.append((node, message))
                return []
            if not isinstance(message, Bins):
                self._send([*self._held, (node, message)])
                self._held = []
                return list(self._reply())
            if not self._answers:
                if not self._begun:  # An interrupt has struck the announcement.
                    self.begin_frame()
                self._answers, self._begun = self._reply(), False
            return self._answers.pop(node)
        except BaseException as error:
            self._failure = error
            raise

    def close(self) -> None:
        self._process.kill()
        self._process.join()
        self._pipe.close()

    def _send(self, request: list[tuple[int, Input]]) -> None:
        """Messages by node, of which the last is answered; or none, to begin the next frame."""
        with contextlib.suppress(OSError):  # The missing reply will say why.
            self._pipe.send(request)

    def _reply(self) -> Any:
        try:
            reply, warned = self._pipe.recv()
        except (EOFError, OSError):
            raise InputError(cause_of_death()) from None
        for warning in warned:
            warnings.warn(warning, stacklevel=2)
        if isinstance(reply, BaseException):
            raise reply
        return reply


class _Proxy(NamedTuple):
    """Stands for a flight computer in a worker."""

    worker: _Worker
    node: int

    def receive(self, message: Input) -> list[Output]:
        return self.worker.tell(self.node, message)


def _placeholder(first: int, stop_bin: int) -> Bins:
    """Stands for a frame whose counts are in a worker."""
    nothing = np.zeros((min(MAJOR_FRAME_BINS, stop_bin - first), 0), np.int32)
    return Bins(first, nothing[:, :, None], nothing, nothing)


def _serve(pipe: Connection, parents_end: Connection, satellites: Mapping[int, Flown]) -> None:
    parents_end.close()  # Otherwise this process would not notice that its parent has gone.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    share = _Share(satellites)
    with warnings.catch_warnings(record=True) as warned, contextlib.suppress(EOFError, OSError):
        while True:
            try:
                share.draw_ahead(until=pipe.poll)
                reply = share.answer(pipe.recv())
            except (Exception, SystemExit) as error:  # If the parent has gone, sending fails too.
                reply = error
            pipe.send((reply, [each.message for each in warned]))
            warned.clear()


class _Share:
    """A worker's satellites. Their counts depend on no message, so they can be drawn early."""

    def __init__(self, satellites: Mapping[int, Flown]) -> None:
        self._satellites = satellites
        self._drawn: dict[int, Bins | None] = {}  # None after the last frame

    def draw_ahead(self, until: Callable[[], bool]) -> None:
        for node, each in self._satellites.items():
            if node not in self._drawn and not until():
                self._drawn[node] = next(each.frames, None)

    def answer(self, request: list[tuple[int, Input]]) -> object:
        satellites = self._satellites
        if request:
            return [satellites[node].computer.receive(message) for node, message in request][-1]
        return {
            node: each.computer.receive(self._drawn.pop(node, None) or next(each.frames))
            for node, each in satellites.items()
        }
