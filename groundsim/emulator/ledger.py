"""The emulator's accounting: what became of every packet, and what every link carried."""

from collections import Counter, defaultdict
from collections.abc import Container
from dataclasses import dataclass
from typing import NamedTuple

from flightsw.packets.curves import Product
from flightsw.relay.bundles import Key
from flightsw.relay.routing import Contact


@dataclass(slots=True)
class Entry:
    product: Product
    packet: bytes
    created: int
    delivered: int | None = None
    last_loss: str | None = None


class Arrival(NamedTuple):
    tick: int
    station: str
    packet: bytes


class Hop(NamedTuple):
    """Burst data on one link."""

    start: int
    stop: int
    sender: int
    receiver: int
    product: Product


class Ledger:
    def __init__(self) -> None:
        self.entries: dict[Key, Entry] = {}
        self.arrivals: list[Arrival] = []
        self.candidates = 0  # the questions that the satellites asked of each other
        self.hops: list[Hop] = []
        self.link_bytes: defaultdict[tuple[int, int], Counter[str]] = defaultdict(Counter)
        self.link_capacity: defaultdict[tuple[int, int], float] = defaultdict(float)
        self._latest_hop: dict[tuple[int, int, Product], int] = {}

    def note_loss(self, key: Key, reason: str) -> None:
        """One copy is gone. That is the packet's fate only if no other arrives or is still held."""
        self.entries[key].last_loss = reason

    def note_hop(self, contact: Contact, start: int, stop: int, product: Product) -> None:
        """Frames that follow each other closely make one hop."""
        link = (contact.sender, contact.receiver, product)
        at = self._latest_hop.get(link)
        if at is not None and start - self.hops[at].stop < 1_000_000:
            self.hops[at] = self.hops[at]._replace(stop=stop)
        else:
            self._latest_hop[link] = len(self.hops)
            self.hops.append(Hop(start, stop, *link))

    def fates(self, held: Container[Key]) -> dict[str, int]:
        """How many packets were made, delivered, still queued, or dropped for each reason."""
        fates = Counter({"made": len(self.entries), "delivered": 0, "queued": 0})
        for key, entry in self.entries.items():
            if entry.delivered is None and key not in held and entry.last_loss is None:
                raise RuntimeError(f"packet {key} vanished")
            fates[
                "delivered"
                if entry.delivered is not None
                else "queued"
                if key in held
                else f"dropped_{entry.last_loss}"
            ] += 1
        return dict(fates)
