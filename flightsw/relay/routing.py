"""Contact plans, and the route through one that arrives first."""

import functools
import heapq
import math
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
        return round(size * TICKS_PER_S / self.bytes_per_s) or 1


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
    delivered = math.inf  # by the best route so far
    while queue:
        time, node, route = heapq.heappop(queue)
        if node in targets:
            return time, route
        if time > best[node]:
            continue
        for contact in contacts.leaving[node]:
            start, stop, _, receiver, _, delay = contact
            to_beat = best.get(receiver, math.inf)
            if start >= to_beat or time >= to_beat or start >= delivered:
                continue  # most contacts come too late to matter, and this is the quick way to tell
            sent = max(time, start) + contact.duration(size)
            if sent <= stop and (arrival := sent + delay) < to_beat:
                best[receiver] = arrival
                delivered = min(delivered, arrival) if receiver in targets else delivered
                heapq.heappush(queue, (arrival, receiver, [*route, contact]))
    return None
