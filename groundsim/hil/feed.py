"""Serves a run's packets over TCP, each at its time of arrival."""

import bisect
import contextlib
import itertools
import select
import socket
import threading
import time
import warnings
from collections.abc import Sequence

from flightsw.clock import TICKS_PER_S
from groundsim.core.errors import InputWarning
from groundsim.core.progress import Progress
from groundsim.emulator.ledger import Arrival
from groundsim.ground.clock import arrival_stamp
from groundsim.hil.serving import Address, listen, url_of
from groundsim.scenario.processors import FeedSettings

_LOOK_S = 0.05
_MOST_CLIENTS = 64
_PIECE_BYTES = 1 << 18


class Feed:
    """It listens from the start, and plays in a thread once the emulation is over.

    The stream is one string of bytes in which each client has a place of its own. So a slow client
    costs no memory and holds nobody up, and a late one first gets what it has missed.
    """

    def __init__(self, address: Address, settings: FeedSettings) -> None:
        self._listener = listen(address)
        self._settings = settings
        self._listener.setblocking(False)
        self.url = url_of(self._listener)
        self._thread = threading.Thread(target=self._play)
        self._stopping = threading.Event()
        self._places: dict[socket.socket, int] = {}
        self._data = memoryview(b"")
        self._due_s = [0.0]
        self._ends = [0]
        self._clients = 0
        self._share = 0.0

    def start(self, arrivals: Sequence[Arrival], first_tick: int, last_tick: int) -> None:
        """`last_tick` is when the ground's last timer has run out, and the feed closes."""
        settings = self._settings
        stamped = settings.speed != 1 if settings.stamps is None else settings.stamps
        parts = [arrival_stamp(each.tick) * stamped + each.packet for each in arrivals]
        ticks = itertools.accumulate(
            [first_tick, *(each.tick for each in arrivals), last_tick], max
        )
        self._due_s = [(each - first_tick) / TICKS_PER_S / settings.speed for each in ticks]
        parts.append(arrival_stamp(last_tick) * stamped)
        self._data = memoryview(b"".join(parts))
        self._ends += itertools.accumulate(map(len, parts))
        self._thread.start()

    def finish(self, progress: Progress) -> None:
        """Wait until it has ended."""
        while self._thread.is_alive():
            progress("Feeding", self._share)
            self._thread.join(_LOOK_S)
        progress("Feeding", 1.0)
        if not self._clients:
            warnings.warn(f"no client came to the feed at {self.url}", InputWarning, stacklevel=2)
        elif slow := len(self._behind(len(self._data))):
            text = f"{slow} of the feed's clients had not read everything when it closed"
            warnings.warn(text, InputWarning, stacklevel=2)

    def close(self) -> None:
        self._stopping.set()
        if self._thread.is_alive():
            self._thread.join()
        for each in (self._listener, *self._places):
            each.close()

    def _play(self) -> None:
        patience_s = self._settings.wait_s
        end_s = self._due_s[-1]
        deadline = time.monotonic() + patience_s
        while not (self._clients or self._stopping.is_set()) and time.monotonic() < deadline:
            self._serve(0, _LOOK_S)
        started = time.monotonic()
        while not self._stopping.is_set():
            now_s = time.monotonic() - started
            due = bisect.bisect(self._due_s, now_s)
            next_s = self._due_s[due] - now_s if due < len(self._due_s) else _LOOK_S
            self._serve(self._ends[due - 1], min(next_s, _LOOK_S))
            self._share = min(now_s / end_s, 0.99) if end_s else 0.0
            if now_s >= end_s and (not self._behind(len(self._data)) or now_s > end_s + patience_s):
                return

    def _behind(self, end: int) -> list[socket.socket]:
        return [client for client, place in self._places.items() if place < end]

    def _serve(self, end: int, timeout_s: float) -> None:
        """One round of taking new clients and sending up to `end`."""
        waiting = [self._listener] * (len(self._places) < _MOST_CLIENTS)
        new, ready, _ = select.select(waiting, self._behind(end), [], timeout_s)
        with contextlib.suppress(OSError):  # It comes once nobody else is waiting.
            while new and len(self._places) < _MOST_CLIENTS:
                client = self._listener.accept()[0]
                client.setblocking(False)
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._places[client], self._clients = 0, self._clients + 1
        for client in ready:
            place = self._places[client]
            try:
                with contextlib.suppress(BlockingIOError):
                    client.recv(_PIECE_BYTES)  # Unread input would turn the close into a reset.
                with contextlib.suppress(BlockingIOError):
                    self._places[client] += client.send(self._data[place:end][:_PIECE_BYTES])
            except OSError:
                del self._places[client]
                client.close()
