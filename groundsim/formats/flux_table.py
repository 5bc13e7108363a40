"""A user's table of the electron flux against time.

    t_s,gt0.1MeV,gt0.5MeV,gt1MeV
    0,5.2e7,1.0e7,3.1e6

One column is in seconds from an epoch, or holds UTC dates. Each other column of numbers is the
omnidirectional flux, in electrons/cm2/s, above the energy that its header states.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flightsw.clock import TICKS_PER_S
from flightsw.numeric import Floats
from groundsim.core import limits
from groundsim.core.errors import InputError
from groundsim.formats.table import Table, parse_table
from groundsim.formats.text import byte_blocks, text_blocks

_SECONDS = re.compile(r"(t|time)([ _]*[(\[]?(s|sec|seconds)[)\]]?)+|seconds", re.IGNORECASE)
_ABOVE = re.compile(r"(?:e ?)?(?:gt|>)[ _]*(\d*\.?\d+)[ _]*([km]ev)", re.IGNORECASE)
_NEEDS = (
    "a flux table needs two or more rows under a header of the time and two or more energies, "
    "such as t_s,gt0.1MeV,gt1MeV"
)
_MOST_FLUX = 1e12
_ROUNDING = 1.01  # by which a flux above a higher energy may exceed that above a lower one


class FluxTable(NamedTuple):
    gst_s: Floats  # [time]
    energy_kev: Floats  # [energy], rising
    above_per_cm2_s: Floats  # [time, energy]


def read_flux_table(path: Path, epoch_s: float) -> FluxTable:
    table = parse_table(text_blocks(byte_blocks(path, limits.DATA_FILE_BYTES), path), path)
    if table.header is None or len(table) < 2:
        raise InputError(f"{path}: {_NEEDS}")
    time_column, gst_s = _times(table, path, epoch_s)
    columns = [at for at, kind in enumerate(table.kinds) if kind != "text" and at != time_column]
    energy_kev = np.array([_energy_kev(table.header[at], path) for at in columns])
    for name, kind in zip(table.header, table.kinds, strict=True):
        if kind == "text" and _ABOVE.fullmatch(name.strip()):
            raise InputError(f"{path}: the column {name!r} does not hold plain numbers")
    if len(columns) < 2:
        raise InputError(f"{path}: {_NEEDS}")
    if len(set(energy_kev)) < len(energy_kev):
        raise InputError(f"{path}: two columns have the same energy")
    order = np.argsort(energy_kev)
    flux = np.array([table.columns[at] for at in columns], float).T[:, order]
    faults = {
        "a value is missing or is not a number": ~np.isfinite(flux).all(axis=1) | np.isnan(gst_s),
        "the time does not rise": np.diff(gst_s, prepend=-np.inf) <= 0,
        f"a flux is not between 0 and {_MOST_FLUX:g}": ((flux < 0) | (flux > _MOST_FLUX)).any(
            axis=1
        ),
        "the flux rises with the energy, so it is not the flux above each energy": (
            flux[:, 1:] > _ROUNDING * flux[:, :-1]
        ).any(axis=1),
    }
    for cause, rows in faults.items():
        if rows.any():
            raise InputError(f"{path}, line {table.line(np.argmax(rows))}: {cause}")
    return FluxTable(gst_s, energy_kev[order], np.minimum.accumulate(flux, axis=1))


def _energy_kev(name: str, path: Path) -> float:
    match = _ABOVE.fullmatch(name.strip())
    if match is None or not float(match[1]):
        raise InputError(
            f"{path}: cannot tell the energy of the column {name!r}; name it as gt0.5MeV or >500keV"
        )
    return float(match[1]) * (1e3 if match[2].lower() == "mev" else 1)


def _times(table: Table, path: Path, epoch_s: float) -> tuple[int, Floats]:
    """The first column that holds times, and those as system time."""
    assert table.header is not None
    for at, (name, kind) in enumerate(zip(table.header, table.kinds, strict=True)):
        if kind == "date" and table.date_tick is not None:
            return at, table.date_tick / TICKS_PER_S + np.array(table.columns[at], float)
        if kind == "number" and _SECONDS.fullmatch(name.strip()):
            return at, epoch_s + np.array(table.columns[at], float)
    raise InputError(
        f"{path}: cannot tell which time, if any, the column {table.header[0]!r} holds; "
        "give UTC dates with the year first, or plain seconds from the epoch under the name t_s"
    )
