"""OGIP event lists and light curves, Fermi-GBM's among them."""

import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from flightsw.numeric import Floats
from groundsim.core.errors import InputError
from groundsim.core.lightcurve import LightCurve
from groundsim.formats.events import Events

_SECONDS = {"": 1.0, "s": 1.0, "sec": 1.0, "ms": 1e-3, "us": 1e-6, "d": 86400.0}
_KEV = {"": 1.0, "kev": 1.0, "ev": 1e-3, "mev": 1e3}


def read_fits(data: bytes, path: Path) -> Events | LightCurve:
    """Times count from the trigger if the file names one."""
    try:
        with warnings.catch_warnings():
            # This hides astropy's remarks on headers; a real fault raises below.
            warnings.simplefilter("ignore")
            with fits.open(io.BytesIO(data)) as units:
                return _read(units, path)
    except InputError:
        raise
    except (OSError, ValueError, TypeError, KeyError, IndexError, fits.VerifyError) as error:
        raise InputError(f"{path}: the FITS file is damaged or cut short ({error})") from None


def _read(units: Any, path: Path) -> Events | LightCurve:
    tables = {
        unit.name.upper(): unit
        for unit in units
        if isinstance(unit, fits.BinTableHDU | fits.TableHDU)
    }
    table = next((unit for unit in tables.values() if "TIME" in _names(unit)), None)
    if table is None:
        raise InputError(f"{path}: no table in this FITS file has a TIME column")
    header, names = table.header, _names(table)
    scale = _SECONDS[(table.columns["TIME"].unit or header.get("TIMEUNIT", "s")).lower()]
    zero = (
        header.get("TIMEZERO", 0.0) - header.get("TRIGTIME", units[0].header.get("TRIGTIME", 0.0))
    ) * scale
    time_s = _column(table, "TIME") * scale + zero
    if "RATE" in names or "COUNTS" in names:
        return _binned(table, time_s, scale, path)
    good = next((unit for name, unit in tables.items() if "GTI" in name and len(unit.data)), None)
    good_s = None
    if good is not None:
        good_s = np.stack([_column(good, "START"), _column(good, "STOP")], axis=1) * scale + zero
        good_s = np.maximum.accumulate(good_s[np.argsort(good_s[:, 0])].ravel()).reshape(-1, 2)
    return Events(time_s, _energies(table, tables.get("EBOUNDS")), good_s)


def _names(table: Any) -> set[str]:
    return {name.upper() for name in table.columns.names}


def _column(table: Any, name: str) -> Floats:
    return np.array(table.data[name], float)


def _energies(table: Any, bounds: Any) -> Floats | None:
    if "ENERGY" in _names(table):
        return _column(table, "ENERGY") * _KEV[(table.columns["ENERGY"].unit or "").lower()]
    channel = next((name for name in ("PHA", "PI") if name in _names(table)), None)
    if channel is None or bounds is None:
        return None
    middles = np.sqrt(_column(bounds, "E_MIN") * _column(bounds, "E_MAX"))
    return np.asarray(np.interp(_column(table, channel), _column(bounds, "CHANNEL"), middles))


def _binned(table: Any, time_s: Floats, scale: float, path: Path) -> LightCurve:
    names, header = _names(table), table.header
    if len(time_s) < 2 or not (np.diff(time_s) > 0).all():
        raise InputError(f"{path}: the TIME column must hold at least two increasing times")
    if "ENDTIME" in names:
        width, start = (_column(table, "ENDTIME") - _column(table, "TIME")) * scale, time_s
    else:
        stated = (
            _column(table, "TIMEDEL")
            if "TIMEDEL" in names
            else header.get("TIMEDEL", np.median(np.diff(time_s)) / scale)
        )
        width = np.broadcast_to(stated * scale, time_s.shape)
        # OGIP times are bin centres unless stated.
        start = time_s - header.get("TIMEPIXR", 0.5) * width
    livetime_fraction = _column(table, "FRACEXP") if "FRACEXP" in names else np.ones(len(time_s))
    if "EXPOSURE" in names:
        livetime_fraction = _column(table, "EXPOSURE") * scale / width
    values = _column(table, "COUNTS" if "COUNTS" in names else "RATE").reshape(len(time_s), -1)
    if "COUNTS" not in names:
        values = values * (width * livetime_fraction)[:, None]
    if "ENDTIME" in names:  # a GBM spectrum file: the columns are energy channels of one detector
        values = values.sum(axis=1, keepdims=True)
    usable = np.isfinite(values) & (livetime_fraction > 0)[:, None]
    if (values[usable] < 0).any() or not (width > 0).all():
        raise InputError(
            f"{path}: negative counts or widths; "
            "a curve with its background subtracted cannot be used"
        )
    labels = tuple(
        path.name if values.shape[1] == 1 else str(n + 2) for n in range(values.shape[1])
    )
    counts = np.where(usable, values, 0.0)[:, :, None]
    return LightCurve.unchecked(
        start, start + width, counts, np.where(usable, livetime_fraction[:, None], 0.0), labels
    )
