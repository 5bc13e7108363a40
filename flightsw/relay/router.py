"""A satellite's relay logic. The caller moves the frames and runs the timers.

Theory of operation
-------------------
Links come and go by a contact plan that every node knows, so this is a store-and-forward network.
The router never sends by itself. When a link is idle, the caller asks what it should carry, and
must then say how that went:

    take(contact) -> bundle -> acknowledged(bundle)    the peer has it
                            -> unanswered(bundle)      it is offered again

There are two kinds of traffic, and floods go first.

**Downlink** bundles wait in the `Store`, by priority. One leaves only on the first hop of the route
that reaches a station soonest (`routing.earliest_route`), and the next node works the route out
again. A bundle of burst data goes through these states at its origin:

    queued --take--> in flight --acknowledged by a satellite--> awaiting receipt --receipt--> gone
      ^                  | unanswered                                | overdue
      +------------------+-------------------------------------------+

An acknowledgement covers one hop only, and so does not survive a relay that dies with the bundle.
That is why the origin keeps its copy until the ground's receipt comes, and waits twice as long
after each repeat. Relays keep no copy, and nor does an origin that reaches a station.

**Floods** are triggers, telecommands, coincidence questions, receipts and notices of dead links.
Each node offers a flood once to every peer that is not known to have it, until it expires. A flood
is known by its origin and serial number, so it cannot loop. An answer to a question is a flood that
prefers the link on which the question came. It spreads only if that link is gone or stays busy.

The plan does not know of failures. After ten silences in a row a node floods a notice that its link
is down, and all route round that link for two minutes. Nodes can disagree for a moment, so a hop
limit ends any loop that results.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from flightsw.clock import ticks
from flightsw.packets.curves import Product
from flightsw.relay.bundles import LINK_DOWN, Bundle, Key, Purpose, receipted
from flightsw.relay.routing import Contact, Contacts, Plan, earliest_route
from flightsw.relay.store import Store

FLOOD_LIFE = ticks(90)
_SILENCES_TO_GIVE_UP = 10
_AVOID = ticks(120)
_MOST_HOPS = 40
_MOST_FLOODS = 2000
_ROUTE_LIFE = ticks(2)
_WAY_BACK_WAIT = ticks(2)
_FOR_THE_COMPUTER = (Purpose.REQUEST, Purpose.COMMAND, Purpose.CANDIDATE)
_RECEIPT_WAIT = {
    Product.TRIGGER: ticks(40),
    Product.QUICK_LOOK: ticks(40),
    Product.FULL_RECORD: ticks(240),
    Product.CONTINUOUS: ticks(240),
}


@dataclass
class _Flood:
    bundle: Bundle
    reached: set[int]
    received: int
    way_back: tuple[int, int] | None = None  # of an answer: the peer, and when that link was used
    finished: bool = False

    def wants(self, contact: Contact, now: int) -> bool:
        """Whether it should go to a peer that it has not reached, while it is spreading."""
        if self.way_back is None:
            return True
        peer, used = self.way_back
        stale = contact.start > used or now > self.received + _WAY_BACK_WAIT
        return contact.receiver == peer or peer in self.reached or stale


class Router:
    """`on_drop` is told of every packet that this node lets go of before passing it on, and why."""

    def __init__(
        self,
        node: int,
        plan: Plan,
        storage_bytes: int,
        overhead_bytes: int,
        on_drop: Callable[[Key, str], None],
    ) -> None:
        self._node = node
        self._plan = plan
        self._overhead = overhead_bytes
        self._on_drop = on_drop
        self.store = Store(storage_bytes)
        self._serial = self._flood_serial = self._first_expiry = 0
        self._floods: dict[Key, _Flood] = {}
        self._up_to_date: set[int] = set()  # the peers to which no flood is still to go
        self._ways_back: dict[int, tuple[int, int]] = {}  # by the satellite that asked
        self._silences: Counter[int] = Counter()
        self._avoid: dict[tuple[int, int], int] = {}
        # The cached route: until when it holds, for what packet size, and its first hop.
        self._route: tuple[int, int, Contact | None] = (0, 0, None)

    @property
    def next_key(self) -> Key:
        """What the next packet that is submitted will be known by."""
        return self._node, self._serial + 1

    def submit(self, packet: bytes, product: Product) -> None:
        """Send one of our own packets to the ground."""
        self._serial += 1
        self._keep(Bundle(Purpose.DOWNLINK, self._node, self._serial, packet, product))

    @property
    def holds_answers(self) -> bool:
        return any(each.way_back and not each.finished for each in self._floods.values())

    def flood(self, purpose: Purpose, payload: bytes, now: int, to: int | None = None) -> None:
        """Tell every satellite, or the one that an answer is for."""
        self._flood_serial += 1
        bundle = Bundle(purpose, self._node, self._flood_serial, payload, expires=now + FLOOD_LIFE)
        self._spread(bundle._replace(destination=to), set(), now)

    def take(self, contact: Contact, now: int) -> Bundle | None:
        """What to send on an idle link, if anything. `acknowledged` or `unanswered` must follow."""
        peer = contact.receiver
        if self._avoid and self._avoid.get((self._node, peer), 0) > now:
            return None
        may_lack = peer not in self._up_to_date and peer not in self._plan.stations
        if may_lack and (flooded := self._next_flood(contact, now)):
            return flooded
        bundle = self.store.peek() if self.store.held else None
        if (
            bundle is None
            or self._first_hop(bundle, now) != contact
            or not self._fits(bundle, contact, now)
        ):
            return None
        self.store.dequeue(bundle.key)
        return bundle

    def acknowledged(self, bundle: Bundle, peer: int, now: int) -> None:
        self._silences[peer] = 0
        held = self.store.held.get(bundle.key)
        if bundle.purpose is not Purpose.DOWNLINK or held is None or held.bundle.hops > bundle.hops:
            return  # the last case: it has already come back to us
        if (
            bundle.origin == self._node
            and bundle.product in _RECEIPT_WAIT
            and peer not in self._plan.stations
        ):
            held.resend_at = now + (_RECEIPT_WAIT[bundle.product] << min(held.resends, 4))
        else:
            self.store.remove(bundle.key)

    def unanswered(self, bundle: Bundle, peer: int, now: int) -> None:
        if bundle.purpose is Purpose.DOWNLINK and bundle.key in self.store.held:
            self.store.enqueue(bundle.key, front=True)
        elif bundle.purpose is not Purpose.DOWNLINK and bundle.key in self._floods:
            self._floods[bundle.key].reached.discard(peer)
            self._floods[bundle.key].finished = False
            self._up_to_date.clear()
        self._silences[peer] += 1
        if (
            self._silences[peer] >= _SILENCES_TO_GIVE_UP
            and self._avoid.get((self._node, peer), 0) <= now
        ):
            self._silences[peer] = 0
            notice = LINK_DOWN.build(
                {"sender": self._node, "receiver": peer, "until": now + _AVOID}
            )
            self.flood(Purpose.LINK_DOWN, notice, now)

    def receive(self, bundle: Bundle, peer: int, now: int) -> bool:
        """Take in a frame. True if it is new, and for the flight computer."""
        if bundle.purpose is not Purpose.DOWNLINK:
            is_new = self._spread(bundle, {peer}, now)
            if is_new and bundle.purpose is Purpose.CANDIDATE:
                self._ways_back[bundle.origin] = peer, now
            ours = bundle.purpose in _FOR_THE_COMPUTER or bundle.destination == self._node
            return is_new and ours
        if bundle.hops >= _MOST_HOPS and bundle.origin != self._node:
            self._on_drop(bundle.key, "hop_limit")
            return False
        onward = bundle._replace(hops=bundle.hops + 1)
        held = self.store.held.get(bundle.key)
        if held is not None and held.bundle.hops < onward.hops:
            held.bundle = onward
        self._keep(onward)
        return False

    def resend_overdue(self, now: int) -> None:
        """Queue again what the ground has not confirmed in time. Call this every few seconds."""
        for key, held in self.store.held.items():
            if held.resend_at is not None and held.resend_at <= now:
                held.resends += 1
                held.bundle = held.bundle._replace(hops=0)
                self.store.enqueue(key)

    def _next_flood(self, contact: Contact, now: int) -> Bundle | None:
        peer = contact.receiver
        waiting = False
        for flood in self._floods.values():
            if flood.finished or peer in flood.reached or flood.bundle.expires <= now:
                continue
            if flood.wants(contact, now) and self._fits(flood.bundle, contact, now):
                flood.reached.add(peer)
                if flood.way_back:
                    flood.finished = peer in (flood.way_back[0], flood.bundle.destination)
                return flood.bundle
            waiting = True
        if not waiting:
            self._up_to_date.add(peer)
        return None

    def _keep(self, bundle: Bundle) -> None:
        for key in self.store.add(bundle):
            self._on_drop(key, "storage_full")

    def _spread(self, bundle: Bundle, reached: set[int], now: int) -> bool:
        if known := self._floods.get(bundle.key):
            known.reached |= reached
            return False
        if bundle.expires <= now:
            return False
        if now >= self._first_expiry or len(self._floods) >= _MOST_FLOODS:
            self._forget_floods(now)
        self._first_expiry = min(self._first_expiry, bundle.expires)
        self._floods[bundle.key] = flood = _Flood(bundle, reached | {bundle.origin}, now)
        self._up_to_date.clear()
        if bundle.destination is not None:
            flood.way_back = self._ways_back.get(bundle.destination)
            flood.finished = bundle.destination == self._node
        elif bundle.purpose is Purpose.RECEIPT:
            for key in receipted(bundle.payload, self._node):
                self.store.remove(key)
        elif bundle.purpose is Purpose.LINK_DOWN:
            notice = LINK_DOWN.parse(bundle.payload)
            self._avoid[notice.sender, notice.receiver] = notice.until
            self._route = (0, 0, None)
        return True

    def _forget_floods(self, now: int) -> None:
        """Drop those that have expired, and the oldest if there are too many."""
        for key, flood in list(self._floods.items()):
            if flood.bundle.expires <= now or len(self._floods) >= _MOST_FLOODS:
                del self._floods[key]
        expiries = (each.bundle.expires for each in self._floods.values())
        self._first_expiry = min(expiries, default=now + FLOOD_LIFE)

    def _fits(self, bundle: Bundle, contact: Contact, now: int) -> bool:
        return now + contact.duration(len(bundle.payload) + self._overhead) <= contact.stop

    def _first_hop(self, bundle: Bundle, now: int) -> Contact | None:
        until, size, hop = self._route
        needed = len(bundle.payload) + self._overhead
        if (
            now >= until
            or not size / 2 <= needed <= 2 * size
            or (hop and not self._fits(bundle, hop, now))
        ):
            usable = self._plan.ahead(now)
            if any(until > now for until in self._avoid.values()):
                usable = Contacts(
                    contact
                    for contact in usable
                    if self._avoid.get((contact.sender, contact.receiver), 0)
                    <= max(now, contact.start)
                )
            found = earliest_route(usable, self._node, self._plan.stations, now, needed)
            hop = found[1][0] if found else None
            self._route = (now + _ROUTE_LIFE, needed, hop)
        return hop
