"""Any orbit file. SP3 precise orbits and two-line elements are read here."""

import dataclasses
import datetime
import re
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
from sgp4.io import compute_checksum

from flightsw.clock import TICKS_PER_S
from groundsim.core import limits
from groundsim.core.errors import InputError, InputWarning
from groundsim.core.timescale import parse_utc, system_seconds, utc_jd
from groundsim.formats.oem import is_oem, parse_oem
from groundsim.formats.omm import is_omm, parse_omm
from groundsim.formats.text import read_text
from groundsim.orbits import earth
from groundsim.orbits.motion import Elements, Orbit, Tabulated
from groundsim.orbits.names import plain_name, short_names

_AHEAD_OF_GST_S = {
    "GPS": 0.0,
    "GAL": 0.0,
    "QZS": 0.0,
    "IRN": 0.0,
    "ccc": 0.0,
    "TAI": 19.0,
    "BDT": -14.0,
}
# SP3 is Earth-fixed by its standard, but some programs write inertial positions and say so in the
# frame field. These frames differ from GCRS by a few metres at Galileo's height.
_INERTIAL = re.compile(r"[GI]CR[FS]\d?|J2000|J2K|EME(00|2K|2000)")
_EARTH_FIXED = re.compile(r"(IG[SBC]|ITR[FS]?|IER|SLR|WGS|GTRF?|PZ-?|CGCS?|BDCS|JGS|ECE?F)[-\d.]*")
_OTHER_FRAMES = re.compile(r"TEME|[TM]O[DE]|ECI|INERT|CIRS|[BM]1?9?50")
# The checksum misses a letter or a space in the place of a zero, and SGP4's reader then takes part
# of the number without a word.
_DECIMAL, _EXPONENTIAL = r" +[+-]?\d*\.\d+ *", r" [ +\-0] *\d*[ +\-0]\d| +"
_ELEMENT_FIELDS = {
    "1": (
        ("epoch", slice(17, 32), r" [ \d]\d *\d+\.\d+ *"),
        ("mean motion's derivative", slice(32, 43), _DECIMAL),
        ("mean motion's second derivative", slice(43, 52), _EXPONENTIAL),
        ("drag term", slice(52, 61), _EXPONENTIAL),
    ),
    "2": (
        ("inclination", slice(7, 16), _DECIMAL),
        ("ascending node", slice(16, 25), _DECIMAL),
        ("eccentricity", slice(25, 33), r" +\d+"),
        ("argument of perigee", slice(33, 42), _DECIMAL),
        ("mean anomaly", slice(42, 51), _DECIMAL),
        ("mean motion", slice(51, 63), _DECIMAL),
    ),
}


def read_orbits(path: Path, epoch_s: float | None = None) -> dict[str, Orbit]:
    """Every satellite in an SP3, OEM, TLE or OMM file, by name.

    Of a satellite's several element sets, the one nearest to `epoch_s` is taken, or the newest.
    """
    text = read_text(path, limits.DATA_FILE_BYTES)
    lines = text.split("\n")
    first = next((line.strip() for line in lines if line.strip()), "")
    if re.match(r"#[a-d][PV]", first):
        orbits = _read_sp3(lines, path, _is_inertial(first, path))
    elif is_oem(text):
        orbits = parse_oem(text, path)
    else:
        sets = parse_omm(text, path) if is_omm(text) else _read_elements(lines, path)
        orbits = _nearest_sets(sets, epoch_s)
    if not orbits:
        raise InputError(
            f"{path}: holds no SP3 positions, OEM, two-line elements or OMM; an OMM needs at least "
            "one element set, under the standard's keywords such as MEAN_ANOMALY"
        )
    return orbits


def _is_inertial(header: str, path: Path) -> bool:
    frame = header[46:51].strip()
    for word in (frame.upper(), *header[39:].upper().split()[:2]):  # some writers shift the columns
        if _INERTIAL.fullmatch(word) or _EARTH_FIXED.fullmatch(word):
            return bool(_INERTIAL.fullmatch(word))
        if _OTHER_FRAMES.fullmatch(word):
            raise InputError(
                f"{path}, line 1: the frame {word!r} is not supported; "
                "give Earth-fixed positions, or GCRF or J2000"
            )
    warnings.warn(
        f"{path}, line 1: the frame {frame!r} is unknown, and is taken to be Earth-fixed",
        InputWarning,
        stacklevel=2,
    )
    return False


def _read_sp3(lines: list[str], path: Path, inertial: bool) -> dict[str, Orbit]:
    system = next((line[9:12] for line in lines if line.startswith("%c")), "GPS")
    if system != "UTC" and system not in _AHEAD_OF_GST_S:
        raise InputError(f"{path}: the time system {system!r} is not supported")
    epochs: list[float] = []
    rows = defaultdict(list)
    for number, line in enumerate(lines, 1):
        try:
            if line.startswith("*"):
                epochs.append(_sp3_epoch(line, system))
                if len(epochs) > 1 and epochs[-1] <= epochs[-2]:
                    raise ValueError("epochs must increase")
            elif line.startswith("P") and epochs:
                if len(line.rstrip()) < 46:
                    raise ValueError("the line is cut short")
                position = [float(line[at : at + 14]) for at in (4, 18, 32)]
                if (
                    any(position) and np.abs(position).max() < 999_999
                ):  # zeros or nines mark a missing position
                    rows[line[1].replace(" ", "G") + line[2:4].replace(" ", "0")].append(
                        (len(epochs) - 1, *position)
                    )
        except (ValueError, OverflowError) as error:
            raise InputError(f"{path}, line {number}: not a valid SP3 record ({error})") from None
    times = np.array(epochs)
    rotations = np.tile(np.eye(3), (len(times), 1, 1)) if inertial else earth.fixed_to_gcrs(times)
    orbits: dict[str, Orbit] = {}
    for name, records in sorted(rows.items()):
        table = np.array(records)
        present = np.unique(table[:, 0].astype(int), return_index=True)
        orbits[name] = Tabulated(
            times[present[0]], np.einsum("tij,tj->ti", rotations[present[0]], table[present[1], 1:])
        )
    return orbits


def _sp3_epoch(line: str, system: str) -> float:
    *calendar, second = line[1:].split()
    year, month, day, hour, minute = map(int, calendar)
    if not 0 <= float(second) < 61:
        raise ValueError(f"a minute has no second {second}")
    date = datetime.datetime(year, month, day, hour, minute)
    if system == "UTC":
        return parse_utc(date) / TICKS_PER_S + float(second)
    return system_seconds(date) + float(second) - _AHEAD_OF_GST_S[system]


def _read_elements(lines: list[str], path: Path) -> list[Elements]:
    numbered = [(number, line.strip()) for number, line in enumerate(lines, 1) if line.strip()]
    sets = []
    for at, (number, line) in enumerate(numbered):
        if not re.match(r"[12] [ \w]\d{0,4}", line) or len(line) < 30:
            continue
        if len(line) < 68 or not line.isascii() or _has_wrong_checksum(line):
            raise InputError(
                f"{path}, line {number}: the element line is damaged (wrong length or checksum)"
            )
        for name, columns, pattern in _ELEMENT_FIELDS[line[0]]:
            if not re.fullmatch(pattern, line[columns]):
                raise InputError(
                    f"{path}, line {number}: the {name} in columns {columns.start + 2} to "
                    f"{columns.stop} is damaged: {line[columns]!r}"
                )
        partner = at + 1 if line[0] == "1" else at - 1
        if (
            not 0 <= partner < len(numbered)
            or numbered[partner][1][:7] != "21"[line[0] == "2"] + line[1:7]
        ):
            raise InputError(
                f"{path}, line {number}: the other line of this element set is missing"
            )
        if line[0] == "2":
            continue
        title = (
            numbered[at - 1][1] if at and not numbered[at - 1][1].startswith(("2 ", "#")) else ""
        )
        if line[62] == "4":
            raise InputError(f"{path}, line {number}: the elements are for SGP4-XP, not for SGP4")
        pair = line, numbered[at + 1][1]
        sets.append(Elements(pair, title.removeprefix("0 "), line[2:7].strip()))
    return sets


def _has_wrong_checksum(line: str) -> bool:
    return line[68:69].isdigit() and int(line[68]) != compute_checksum(line)


def _nearest_sets(sets: list[Elements], epoch_s: float | None) -> dict[str, Orbit]:
    histories = defaultdict(list)
    for each in sets:
        histories[each.number or each.title].append(each)
    wanted_jd = 1e7 if epoch_s is None else float(sum(utc_jd(epoch_s)))
    chosen = []
    for history in histories.values():
        # Of two sets with one epoch, the later in the file is the correction.
        history.reverse()
        ranked = sorted(history, key=lambda each: abs(each.epoch_jd - wanted_jd))
        title = next((each.title for each in ranked if each.title), "")
        chosen.append(dataclasses.replace(ranked[0], title=title))
    names = [plain_name(each.title) or plain_name(each.number) or "unnamed" for each in chosen]
    return dict(zip(short_names(names, [each.number for each in chosen]), chosen, strict=True))
