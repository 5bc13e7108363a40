"""Contact plans in the language of ION's `ionadmin`.

Nodes count from 1: the satellites, then the stations.
"""

import itertools
import math
import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from flightsw.clock import TICKS_PER_S, ticks
from flightsw.relay.routing import Contact
from groundsim.core.errors import InputError, InputWarning
from groundsim.core.timescale import format_utc, parse_utc

# These start, stop, tune or query a node, or concern ranges, and leave the contacts as they are.
_OTHER_COMMANDS = re.compile(r"[1sxvehlimtwbr?](\s|$)|!|[acd]\s+range\s")
_USAGE = {
    "a": "a contact START STOP FROM TO BYTES_PER_S [CONFIDENCE]",
    "c": "c contact START FROM TO BYTES_PER_S [CONFIDENCE]",
    "d": "d contact START FROM TO",
}
_HYPOTHETICAL = ("0", "1970/01/01-00:00:00")  # as it is typed, and as ION exports it
_REGISTRATION = "-1"
_LATEST_S = 1e9


class _Entry(NamedTuple):
    contact: Contact
    confidence: float
    line: int


def parse_contacts(text: str, source: str, epoch: int, nodes: int) -> list[Contact]:
    """The contacts, with no delay yet: ION's ranges are whole light-seconds.

    `epoch` stands for the moment at which `ionadmin` would read the file.
    """
    plan = _Plan(epoch, nodes)
    for number, line in _commands(text):
        try:
            plan.obey(line, number)
        except ValueError as error:
            raise InputError(f"{source}, line {number}: {error}") from None
    entries = plan.finish()
    for one, other in itertools.pairwise(entries):
        if one.contact[2:4] == other.contact[2:4] and other.contact.start < one.contact.stop:
            first, second = sorted((one.line, other.line))
            raise InputError(f"{source}, line {second}: {_overlap(first)}")
    if not entries:
        raise InputError(f"{source}: holds no scheduled contact between two nodes")
    for doubt, lines in plan.doubts.items():
        more = f" and {len(lines) - 1} more" if len(lines) > 1 else ""
        warnings.warn(f"{source}, line {min(lines)}{more}: {doubt}", InputWarning, stacklevel=2)
    return [entry.contact for entry in entries]


def _commands(text: str) -> Iterator[tuple[int, str]]:
    """The lines that `ionadmin` would obey. A file for `ionstart` holds other programs' too."""
    ours = True
    for number, line in enumerate(text.lower().split("\n"), 1):
        if section := re.match(r"## (begin|end) (\w+(?:admin|config))\s*$", line):
            ours = section[1] == "end" or section[2] == "ionadmin"
        command = line.partition("#")[0].strip()
        if ours and command == "q":
            return
        if ours and command:
            yield number, command


def _overlap(line: int) -> str:
    return f"the contact overlaps that of line {line}, between the same nodes"


class _Plan:
    """The contacts as the commands leave them. Those of all regions make one network."""

    def __init__(self, epoch: int, nodes: int) -> None:
        self._epoch = self._reference = epoch
        self._nodes = nodes
        self._region = 1
        # By region, sender and receiver, and then by start.
        self._links: dict[tuple[int, int, int], dict[int, _Entry]] = defaultdict(dict)
        self.doubts: dict[str, list[int]] = defaultdict(list)  # the lines that each concerns

    def obey(self, line: str, number: int) -> None:
        match line.split():
            case ["@", "0"]:
                self._reference = self._epoch
            case ["@", time]:
                self._reference = _tick(time, self._reference)
            case ["^", region] if region.isdecimal():
                self._region = int(region)
            case ["a", "contact", start, stop, sender, receiver, *values] if 0 < len(values) < 3:
                if start in _HYPOTHETICAL or (stop == "0" and start != _REGISTRATION):
                    self.doubts["a hypothetical contact has no time, and is left out"] += [number]
                elif link := self._link(start, sender, receiver):
                    self._add(link, start, stop, values, number)
            case ["c", "contact", start, sender, receiver, *values] if 0 < len(values) < 3:
                for known, old in self._named(start, sender, receiver, number):
                    rate, confidence = _rate_and_confidence(values, old.confidence)
                    changed = old.contact._replace(bytes_per_s=rate)
                    known[changed.start] = _Entry(changed, confidence, number)
            case ["d", "contact", start, sender, receiver]:
                for known, old in self._named(start, sender, receiver, number):
                    del known[old.contact.start]
            case ["r", *_] if "ionadmin" in line:
                self.doubts["the command is not run, so its contacts are missing"] += [number]
            case _ if not _OTHER_COMMANDS.match(line):
                raise ValueError(f"expected `{_USAGE.get(line.split()[0], _USAGE['a'])}`")

    def finish(self) -> list[_Entry]:
        """The contacts that take place, in the order of their nodes and times."""
        entries: dict[Contact, _Entry] = {}  # two regions may list the same contact
        for entry in (each for known in self._links.values() for each in known.values()):
            if entry.confidence == 0:
                self.doubts["a contact with a confidence of 0 is left out"] += [entry.line]
                continue
            if entry.confidence < 1:
                doubt = "the confidence is below 1, but the contact is emulated as certain"
                self.doubts[doubt] += [entry.line]
            entries.setdefault(entry.contact, entry)
        if entries and all(contact.stop <= self._epoch for contact in entries):
            doubt = f"every contact ends before the epoch, {format_utc(self._epoch, 0)}"
            self.doubts[doubt] = [each.line for each in entries.values()]
        return sorted(entries.values(), key=lambda each: (each.contact[2:4], each.contact))

    def _link(self, start: str, sender: str, receiver: str) -> tuple[int, int, int] | None:
        """None for a node's contact with itself, which registers it or is a loopback."""
        if sender == receiver:
            return None
        if start == _REGISTRATION:
            raise ValueError("a registration contact must be from a node to itself")
        if not all(
            each.isdecimal() and 0 < int(each) <= self._nodes for each in (sender, receiver)
        ):
            raise ValueError(
                f"nodes are numbered 1 to {self._nodes}: the satellites in order, then the stations"
            )
        ends = int(sender) - 1, int(receiver) - 1
        return None if ends[0] == ends[1] else (self._region, *ends)

    def _add(
        self, link: tuple[int, int, int], start: str, stop: str, values: list[str], number: int
    ) -> None:
        rate, confidence = _rate_and_confidence(values, 1.0)
        first = _tick(start, self._reference)
        last = _tick(stop, self._reference)
        if last <= first:
            raise ValueError("a contact must end after it starts")
        entry = _Entry(Contact(first, last, link[1], link[2], rate, 0), confidence, number)
        if (known := self._links[link].setdefault(first, entry)).contact != entry.contact:
            raise ValueError(_overlap(known.line))

    def _named(
        self, start: str, sender: str, receiver: str, number: int
    ) -> list[tuple[dict[int, _Entry], _Entry]]:
        """The contacts that a command names, each with the table that holds it."""
        if start in _HYPOTHETICAL or not (link := self._link(start, sender, receiver)):
            return []
        known = self._links[link]
        if start == "*":
            return [(known, entry) for entry in known.values()]
        if entry := known.get(_tick(start, self._reference)):
            return [(known, entry)]
        self.doubts["no contact starts at that time, so nothing changes"] += [number]
        return []


def _rate_and_confidence(values: list[str], usual_confidence: float) -> tuple[float, float]:
    rate = float(values[0])
    confidence = float(values[1]) if values[1:] else usual_confidence
    if not 1 <= rate <= 1e12:
        raise ValueError("a contact must carry at least 1 byte a second")
    if not 0 <= confidence <= 1:
        raise ValueError("the confidence must lie between 0 and 1")
    return rate, confidence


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
