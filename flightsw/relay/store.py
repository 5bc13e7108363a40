"""A satellite's bounded packet store."""

from dataclasses import dataclass

from flightsw.packets.curves import Product
from flightsw.relay.bundles import Bundle, Key


@dataclass
class StoredBundle:
    bundle: Bundle
    resend_at: int | None = None  # set while the origin waits for the ground's receipt
    resends: int = 0


class Store:
    """Holds packets, and queues those that wait for a link by priority, then by arrival."""

    def __init__(self, capacity_bytes: int) -> None:
        self._capacity = capacity_bytes
        self._queues: dict[Product, dict[Key, None]] = {product: {} for product in Product}
        self.held: dict[Key, StoredBundle] = {}
        self.used_bytes = self.high_water_bytes = 0

    def add(self, bundle: Bundle) -> list[Key]:
        """Queue a packet, evicting the newest of lower priority if need be. Returns any losses."""
        if bundle.key in self.held:
            self.enqueue(bundle.key)
            return []
        missing = self.used_bytes + len(bundle.payload) - self._capacity
        victims = []
        if missing > 0:
            lesser = [
                held.bundle for held in self.held.values() if held.bundle.product > bundle.product
            ]
            lesser.sort(key=lambda other: other.product)
            while missing > 0 and lesser:
                missing -= len(lesser[-1].payload)
                victims.append(lesser.pop().key)
            if missing > 0:
                return [bundle.key]
        for key in victims:
            self.remove(key)
        self.held[bundle.key] = StoredBundle(bundle)
        self.used_bytes += len(bundle.payload)
        self.high_water_bytes = max(self.high_water_bytes, self.used_bytes)
        self.enqueue(bundle.key)
        return victims

    def enqueue(self, key: Key, front: bool = False) -> None:
        held = self.held[key]
        held.resend_at = None
        queue = self._queues[held.bundle.product]
        if front:
            self._queues[held.bundle.product] = {key: None} | queue
        else:
            queue[key] = None

    def peek(self) -> Bundle | None:
        """The packet that should go next."""
        for queue in self._queues.values():
            for key in queue:
                return self.held[key].bundle
        return None

    def dequeue(self, key: Key) -> None:
        self._queues[self.held[key].bundle.product].pop(key, None)

    def remove(self, key: Key) -> None:
        if key in self.held:
            self.dequeue(key)
            self.used_bytes -= len(self.held.pop(key).bundle.payload)
