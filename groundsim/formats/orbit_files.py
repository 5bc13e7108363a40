"""SP3 precise orbits and two-line element sets."""

import datetime
import re
from collections import defaultdict
from pathlib import Path

import numpy as np
from sgp4.io import compute_checksum

from flightsw.clock import TICKS_PER_S
from groundsim.core import limits
from groundsim.core.errors import InputError
from groundsim.core.timescale import parse_utc, system_seconds
from groundsim.formats.text import read_text
from groundsim.orbits import earth
from groundsim.orbits.motion import Elements, Orbit, Tabulated

_AHEAD_OF_GST_S = {
    "GPS": 0.0,
    "GAL": 0.0,
    "QZS": 0.0,
    "IRN": 0.0,
    "ccc": 0.0,
    "TAI": 19.0,
    "BDT": -14.0,
}


def read_orbits(path: Path) -> dict[str, Orbit]:
    """Every satellite in an SP3 or TLE file, by name."""
    lines = read_text(path, limits.DATA_FILE_BYTES).split("\n")
    first = next((line.strip() for line in lines if line.strip()), "")
    orbits = (
        _read_sp3(lines, path) if re.match(r"#[a-d][PV]", first) else _read_elements(lines, path)
    )
    if not orbits:
        raise InputError(f"{path}: holds neither SP3 positions nor two-line elements")
    return orbits


def _read_sp3(lines: list[str], path: Path) -> dict[str, Orbit]:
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
        except ValueError as error:
            raise InputError(f"{path}, line {number}: not a valid SP3 record ({error})") from None
    times = np.array(epochs)
    rotations = earth.fixed_to_gcrs(times)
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
    date = datetime.datetime(year, month, day, hour, minute)
    if system == "UTC":
        return parse_utc(date) / TICKS_PER_S + float(second)
    return system_seconds(date) + float(second) - _AHEAD_OF_GST_S[system]


def _read_elements(lines: list[str], path: Path) -> dict[str, Orbit]:
    numbered = [(number, line.strip()) for number, line in enumerate(lines, 1) if line.strip()]
    orbits: dict[str, Orbit] = {}
    names: dict[str, str] = {}
    for at, (number, line) in enumerate(numbered):
        if not re.match(r"[12] [ \w]\d{0,4}", line) or len(line) < 30:
            continue
        if len(line) < 68 or (line[68:69].isdigit() and int(line[68]) != compute_checksum(line)):
            raise InputError(
                f"{path}, line {number}: the element line is damaged (wrong length or checksum)"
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
        catalogue = line[2:7].strip()
        signal = re.search(r"PRN ([A-Z]\d\d)", title)
        name = (
            signal[1]
            if signal
            else re.sub(r"[^\w.+-]+", "-", title.removeprefix("0 "), flags=re.ASCII).strip("-")[:16]
        )
        # A later set of the same satellite replaces the earlier; a name that is taken gives way to
        # the number.
        names.setdefault(catalogue, name if name and name not in orbits else catalogue)
        orbits[names[catalogue]] = Elements(line, numbered[at + 1][1])
    return orbits
