"""Contact plans, and the route through one that arrives first."""

import functools
import heapq
from collections import defaultdict
from collections.abc import Container
from typing import NamedTuple, Protocol

from flightsw.clock import TICKS_PER_S


class Contact(NamedTuple):
    """A time in which one node can send to another. Times are ticks."""

    start: int
    stop: int
    sender: int
    receiver: int
    bytes_per_s: float
    delay: int

    def duration(self, size: int) -> int:
        """Ticks that it takes to send so many bytes."""
        return max(1, round(size * TICKS_PER_S / self.bytes_per_s))


class Contacts(tuple[Contact, ...]):
    """Many routes are sought through the same contacts, so their index is kept."""

    @functools.cached_property
    def leaving(self) -> defaultdict[int, list[Contact]]:
        by_sender = defaultdict(list)
        for contact in self:
            by_sender[contact.sender].append(contact)
        return by_sender


class Plan(Protocol):
    """The contact plan that a satellite holds."""

    @property
    def stations(self) -> Container[int]: ...

    def ahead(self, now: int) -> Contacts:
        """The contacts that are open or soon will be."""
        ...


def earliest_route(
    contacts: Contacts, source: int, targets: Container[int], now: int, size: int
) -> tuple[int, list[Contact]] | None:
    """When a packet of `size` bytes can first reach a target, and by which contacts.

    Waiting never helps a packet, so Dijkstra's search over nodes is exact.
    """
    best = {source: now}
    queue: list[tuple[int, int, list[Contact]]] = [(now, source, [])]
    while queue:
        time, node, route = heapq.heappop(queue)
        if node in targets:
            return time, route
        if time > best[node]:
            continue
        for contact in contacts.leaving[node]:
            if contact.receiver in best and best[contact.receiver] <= contact.start:
                continue  # most contacts come too late to matter, and this is the quick way to tell
            sent = max(time, contact.start) + contact.duration(size)
            arrival = sent + contact.delay
            if sent <= contact.stop and arrival < best.get(contact.receiver, arrival + 1):
                best[contact.receiver] = arrival
                heapq.heappush(queue, (arrival, contact.receiver, [*route, contact]))
    return None
