"""What travels on a link: a space packet or a relay message, with its addressing."""

import enum
import functools
import itertools
from collections.abc import Iterable
from typing import NamedTuple

from construct import GreedyRange, Int8ub, Int16ub, Int32ub, Int64ub, Struct

from flightsw.packets.curves import Product


class Purpose(enum.IntEnum):
    DOWNLINK = 0  # a packet on its way to any station; all others are flooded to every satellite
    REQUEST = 1  # a trigger packet, asking for data
    COMMAND = 2
    RECEIPT = 3  # the ground names what it has received
    LINK_DOWN = 4
    CANDIDATE = 5
    ANSWER = 6  # for one satellite, so it is flooded only if it cannot go back the question's way


Key = tuple[int, int]


class Bundle(NamedTuple):
    purpose: Purpose
    origin: int
    serial: int
    payload: bytes
    product: Product = Product.TRIGGER  # lower goes first
    expires: int = 0  # the tick at which a flood stops spreading
    hops: int = 0
    destination: int | None = None  # of an answer

    @property
    def key(self) -> Key:
        return self.origin, self.serial


RECEIPT = GreedyRange(Struct("origin" / Int8ub, "first" / Int32ub, "count" / Int16ub))
LINK_DOWN = Struct("sender" / Int16ub, "receiver" / Int16ub, "until" / Int64ub)
_LONGEST_RUN = 0xFFFF


def receipt_for(keys: Iterable[Key]) -> bytes:
    """Name packets as runs of serial numbers."""
    runs = []
    for (origin, _), members in itertools.groupby(
        enumerate(sorted(set(keys))), lambda pair: (pair[1][0], pair[1][1] - pair[0])
    ):
        serials = [key[1] for _, key in members]
        for at in range(0, len(serials), _LONGEST_RUN):
            runs.append(
                {
                    "origin": origin,
                    "first": serials[at],
                    "count": min(_LONGEST_RUN, len(serials) - at),
                }
            )
    return bytes(RECEIPT.build(runs))


def receipted(payload: bytes, origin: int) -> list[Key]:
    """One satellite's packets in a receipt."""
    runs = [serials for owner, serials in _runs(payload) if owner == origin]
    return [(origin, serial) for serials in runs for serial in serials]


@functools.lru_cache(maxsize=16)  # Every satellite reads the same receipt.
def _runs(payload: bytes) -> list[tuple[int, range]]:
    runs = RECEIPT.parse(payload)
    return [(run.origin, range(run.first, run.first + run["count"])) for run in runs]
