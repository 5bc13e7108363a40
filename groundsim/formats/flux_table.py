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

from flightsw.numeric import Floats
from groundsim.core.errors import InputError
from groundsim.formats.dated_rows import check_rows, read_dated_rows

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
    table, names, time_column, gst_s = read_dated_rows(path, epoch_s, _NEEDS)
    columns = [at for at, kind in enumerate(table.kinds) if kind != "text" and at != time_column]
    energy_kev = np.array([_energy_kev(names[at], path) for at in columns])
    for name, kind in zip(names, table.kinds, strict=True):
        if kind == "text" and _ABOVE.fullmatch(name):
            raise InputError(f"{path}: the column {name!r} does not hold plain numbers")
    if len(columns) < 2:
        raise InputError(f"{path}: {_NEEDS}")
    if len(set(energy_kev)) < len(energy_kev):
        raise InputError(f"{path}: two columns have the same energy")
    order = np.argsort(energy_kev)
    flux = np.array([table.columns[at] for at in columns], float).T[:, order]
    faults = {
        f"a flux is not between 0 and {_MOST_FLUX:g}": ((flux < 0) | (flux > _MOST_FLUX)).any(
            axis=1
        ),
        "the flux rises with the energy, so it is not the flux above each energy": (
            flux[:, 1:] > _ROUNDING * flux[:, :-1]
        ).any(axis=1),
    }
    check_rows(path, table, gst_s, flux, faults)
    return FluxTable(gst_s, energy_kev[order], np.minimum.accumulate(flux, axis=1))


def _energy_kev(name: str, path: Path) -> float:
    match = _ABOVE.fullmatch(name)
    if match is None or not float(match[1]):
        raise InputError(
            f"{path}: cannot tell the energy of the column {name!r}; name it as gt0.5MeV or >500keV"
        )
    return float(match[1]) * (1e3 if match[2].lower() == "mev" else 1)
