"""Contact plans in the language of ION's `ionadmin`.

Nodes count from 1: the satellites, then the stations.
"""

import itertools
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from flightsw.clock import TICKS_PER_S, ticks
from flightsw.relay.routing import Contact
from groundsim.core.errors import InputError
from groundsim.core.timescale import format_utc, parse_utc

_OTHER_COMMANDS = re.compile(r"[1sxvehqlimtw](\s|$)|a\s+range\s")
_LATEST_S = 1e9


def parse_contacts(text: str, source: str, epoch: int, nodes: int) -> list[Contact]:
    """The contacts, with no delay yet: ION's ranges are whole light-seconds.

    Relative times count from `epoch`.
    """
    contacts: list[tuple[Contact, int]] = []
    for number, line in enumerate(text.split("\n"), 1):
        line = line.partition("#")[0].strip().lower()
        words = line.split()
        try:
            if words[:1] == ["@"] and len(words) == 2:
                epoch = epoch if words[1] == "0" else _tick(words[1], epoch)
            elif words[:2] == ["a", "contact"]:
                contacts.append((_contact(words[2:], epoch, nodes), number))
            elif line and not _OTHER_COMMANDS.match(line):
                raise ValueError("expected `a contact START STOP FROM TO BYTES_PER_S`")
        except ValueError as error:
            raise InputError(f"{source}, line {number}: {error}") from None
    contacts = sorted(
        (each for each in contacts if each[0].sender != each[0].receiver),
        key=lambda each: (each[0][2:4], each[0]),
    )
    for (one, _), (other, number) in itertools.pairwise(contacts):
        if one[2:4] == other[2:4] and other.start < one.stop:
            raise InputError(
                f"{source}, line {number}: the contact overlaps another between the same nodes"
            )
    if not contacts:
        raise InputError(f"{source}: holds no contact")
    return [contact for contact, _ in contacts]


def _contact(words: list[str], epoch: int, nodes: int) -> Contact:
    if len(words) not in (5, 6):  # a sixth is the confidence
        raise ValueError("expected `a contact START STOP FROM TO BYTES_PER_S`")
    start, stop = _tick(words[0], epoch), _tick(words[1], epoch)
    sender, receiver, rate = int(words[2]), int(words[3]), float(words[4])
    if not (1 <= sender <= nodes and 1 <= receiver <= nodes):
        raise ValueError(
            f"nodes are numbered 1 to {nodes}: the satellites in order, then the stations"
        )
    if stop <= start or not 1 <= rate <= 1e12:
        raise ValueError("a contact must end after it starts, and carry at least 1 byte a second")
    return Contact(start, stop, sender - 1, receiver - 1, rate, 0)


def _tick(word: str, epoch: int) -> int:
    if not word.startswith("+"):
        return parse_utc(word)
    if not 0 <= float(word) <= _LATEST_S:
        raise ValueError(f"{word[:30]} is not a time within {_LATEST_S:g} s")
    return epoch + ticks(float(word))


def write_contacts(
    path: Path, contacts: Iterable[Contact], names: Sequence[str], epoch: int
) -> None:
    """Times are whole seconds from the epoch, rounded inwards."""
    with path.open("w", encoding="utf-8") as file:
        file.write(f"# Contact plan from grbnet. +0 is {format_utc(epoch)}.\n")
        file.writelines(f"# node {number} = {name!r}\n" for number, name in enumerate(names, 1))
        for contact in contacts:
            start = max(0, math.ceil((contact.start - epoch) / TICKS_PER_S))
            stop = (contact.stop - epoch) // TICKS_PER_S
            if stop > start:
                link = f"+{start} +{stop} {contact.sender + 1} {contact.receiver + 1}"
                file.write(
                    f"a contact {link} {int(contact.bytes_per_s)}\n"
                    f"a range {link} {math.ceil(contact.delay / TICKS_PER_S)}\n"
                )
