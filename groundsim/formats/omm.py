"""CCSDS Orbit Mean-Elements Messages (OMM), as CSV, JSON, XML or `KEY = value` lines."""

import csv
import datetime
import json
import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from xml.etree import ElementTree

from groundsim.core.errors import InputError
from groundsim.core.timescale import format_utc, parse_utc
from groundsim.orbits.motion import Elements

_Messages = Iterator[tuple[str, Mapping[str, object]]]  # where each stands, and its fields
_RANGES = {
    "MEAN_MOTION": (1e-3, 20.0),
    "ECCENTRICITY": (0.0, 0.9999),
    "INCLINATION": (0.0, 180.0),
    "RA_OF_ASC_NODE": (-360.0, 360.0),
    "ARG_OF_PERICENTER": (-360.0, 360.0),
    "MEAN_ANOMALY": (-360.0, 360.0),
    "BSTAR": (-1e3, 1e3),
}
# Elements of another theory or frame would give a plausible orbit in the wrong place. The lists of
# CelesTrak leave these keys out, and mean the first value.
_REQUIRED = {
    "CENTER_NAME": ("EARTH",),
    "REF_FRAME": ("TEME",),
    "TIME_SYSTEM": ("UTC",),
    "MEAN_ELEMENT_THEORY": ("SGP4", "SGP/SGP4", "SDP4", "TLE"),
    "EPHEMERIS_TYPE": ("0", "2", "3", "SGP4", "SDP4"),
}
# The sgp4 package wants these too. They have no part in the orbit, and it cannot hold a long
# catalogue number.
_UNUSED = {"CLASSIFICATION_TYPE": "U", "OBJECT_ID": ""} | dict.fromkeys(
    ("EPHEMERIS_TYPE", "ELEMENT_SET_NO", "REV_AT_EPOCH", "NORAD_CAT_ID"), "0"
)
_UNUSED |= {"MEAN_MOTION_DOT": "0", "MEAN_MOTION_DDOT": "0"}


def is_omm(text: str) -> bool:
    return bool(re.search(r"\bMEAN_ANOMALY\b", text, re.IGNORECASE))


def parse_omm(text: str, path: Path) -> list[Elements]:
    """Every element set, in the file's order."""
    first = text.lstrip()[0]
    sets = []
    keyed = re.search(r"^ *MEAN_ANOMALY *=", text, re.MULTILINE)
    reader = _xml if first == "<" else _json if first in "[{" else _kvn if keyed else _csv
    for place, message in reader(text, path):
        fields = {
            key.strip().upper(): _plainly(str(value).strip())
            for key, value in message.items()
            if value is not None and str(value).strip()
        }
        try:
            sets.append(_elements(fields))
        except ValueError as error:
            raise InputError(f"{path}, {place}: {error}") from None
    return sets


def _plainly(value: str) -> str:
    """A number as the standard spells it. Spreadsheets may add `.0`, or write decimal commas."""
    value = re.sub(r"^(\d+)[.,]0+$", r"\1", value)
    return re.sub(r"^([-+]?\d*),(\d+([eE][-+]?\d+)?)$", r"\1.\2", value)


def _elements(fields: dict[str, str]) -> Elements:
    for key, allowed in _REQUIRED.items():
        if fields.get(key, allowed[0]).upper() not in allowed:
            raise ValueError(f"{key} is {fields[key]!r}, but SGP4 needs {allowed[0]}")
    for key in ("EPOCH", *_RANGES):
        if key not in fields:
            raise ValueError(f"{key} is missing")
    for key, (low, high) in _RANGES.items():
        if not low <= _number(fields[key]) <= high:
            raise ValueError(f"{key} is {fields[key]!r}, not a number from {low:g} to {high:g}")
    title = fields.get("OBJECT_NAME", "")
    number = fields.get("NORAD_CAT_ID") or fields.get("OBJECT_ID", "")
    if not title and not number:
        raise ValueError("OBJECT_NAME, OBJECT_ID and NORAD_CAT_ID are all missing")
    used = {key: fields[key] for key in _RANGES} | {"EPOCH": _epoch(fields["EPOCH"])}
    return Elements(_UNUSED | used, title, "" if number.upper() == "UNKNOWN" else number)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _epoch(text: str) -> str:
    """The one spelling that the sgp4 package reads. The standard also allows a day of the year."""
    if ordinal := re.fullmatch(r"(\d{4}-\d{3})(T.*)", text):
        text = f"{datetime.datetime.strptime(ordinal[1], '%Y-%j'):%Y-%m-%d}{ordinal[2]}"
    utc = format_utc(parse_utc(text)).removesuffix("Z")
    return re.sub(r":60\.\d+$", ":59.999999", utc)  # SGP4 knows no leap second


def _csv(text: str, path: Path) -> _Messages:
    header = next(line for line in text.split("\n") if is_omm(line))
    rows = csv.reader(text.split("\n"), delimiter=max(",;\t", key=header.count))
    keys: list[str] = []  # Above the first header stand titles, or a spreadsheet's `sep=`.
    try:
        for row in rows:
            if not "".join(row).strip() or row[0].startswith("#"):
                continue
            if is_omm(" ".join(row)):  # lists that were joined repeat their header
                keys = row
            elif len(row) == len(keys):
                yield f"line {rows.line_num}", dict(zip(keys, row, strict=True))
            elif keys:
                raise csv.Error(f"{len(row)} values, but the header above names {len(keys)}")
    except csv.Error as error:
        raise InputError(f"{path}, line {rows.line_num}: {error}") from None


def _json(text: str, path: Path) -> _Messages:
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON: {error}") from None
    for number, message in enumerate(content if isinstance(content, list) else [content], 1):
        if not isinstance(message, dict):
            raise InputError(f"{path}, message {number}: expected an object with OMM keys")
        yield f"message {number}", message


def _xml(text: str, path: Path) -> _Messages:
    """The sgp4 package's own parser finds nothing in a document that has a namespace."""
    try:
        root = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise InputError(f"{path}: not valid XML: {error}") from None
    for number, segment in enumerate(root.iterfind(".//{*}segment"), 1):
        yield f"message {number}", {each.tag.split("}")[-1]: each.text for each in segment.iter()}


def _kvn(text: str, path: Path) -> _Messages:
    messages: list[tuple[str, dict[str, str]]] = []
    for number, line in enumerate(text.split("\n"), 1):
        if not line.strip() or line.lstrip().startswith("COMMENT"):
            continue
        key, equals, value = (part.strip() for part in line.partition("="))
        if not equals:
            raise InputError(f"{path}, line {number}: expected `KEY = value`")
        if not messages or key in messages[-1][1]:
            messages.append((f"the message at line {number}", {}))
        messages[-1][1][key] = re.sub(r"\[.*\]$", "", value)  # a unit may follow
    yield from messages
