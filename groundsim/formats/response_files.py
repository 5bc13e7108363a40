"""Response files: a text table against the angle, or a FITS file of whole area tables.

The FITS file has the tables PLATES (NAME, NORMAL, ACROSS, AREA), THETA (THETA), ENERGY (ENERG_LO,
ENERG_HI) and EBOUNDS (E_MIN, E_MAX), and the image AREA [plate, theta, phi, energy, channel].
"""

import functools
import hashlib
import io
import itertools
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from flightsw.numeric import Floats
from groundsim import __version__
from groundsim.core import limits
from groundsim.core.area_table import AreaTable
from groundsim.core.errors import InputError
from groundsim.core.response import Response, checked_angles, checked_areas
from groundsim.formats.reading import Band
from groundsim.formats.table import parse_table
from groundsim.formats.text import read_bytes, text_blocks

RESPONSE_FORMAT = 1
_FORMAT_KEY = "GRBNETRF"
_BAND = re.compile(
    r"(?<![a-z\d.])(\d+\.?\d*) *([km]ev)? *(?:[_\u2013-]|to) *(\d+\.?\d*)[ _(\[]*([km]ev)?"
)
_LEAST_BARE_KEV = 5  # Smaller numbers without a unit count something else, such as plates.


@dataclass(frozen=True, eq=False)
class ResponseFile:
    path: Path
    response: Response  # in body axes; a text table is one plate that faces +Z
    checksum: str
    bands_kev: tuple[Band | None, ...] = ()  # as far as a text table's header states them

    def check_channels(self, count: int, edges_kev: Sequence[float] | None, whose: str) -> None:
        """Refuse data whose channels are not the file's. `whose` ends in a verb."""
        table = next(filter(None, self.response.tables))
        if count != table.channels:
            raise InputError(
                f"{self.path}: the response has {table.channels} channel(s), but {whose} {count}"
            )
        own = table.channels_kev
        if own and edges_kev and not np.allclose(own, edges_kev, rtol=1e-4):
            raise InputError(
                f"{self.path}: the response has the channels {_spelt(own)}, "
                f"but {whose} {_spelt(edges_kev)}"
            )
        channels = itertools.pairwise(edges_kev or ())
        for number, (band, channel) in enumerate(zip(self.bands_kev, channels, strict=False), 1):
            # A header may give the last whole keV inside a channel as its end.
            if band and not (
                abs(band[0] - channel[0]) < 0.01 and -0.01 < channel[1] - band[1] < 1.01
            ):
                raise InputError(
                    f"{self.path}: the response's channel {number} is {_spelt(band)}, "
                    f"but {whose} {_spelt(channel)}"
                )


def _spelt(edges_kev: Sequence[float]) -> str:
    return "-".join(f"{each:g}" for each in edges_kev) + " keV"


def read_response(path: Path) -> ResponseFile:
    """Satellites and trials that name the same file get the same tables."""
    return _parsed(path, read_bytes(path, limits.DATA_FILE_BYTES))


@functools.lru_cache(maxsize=4)
def _parsed(path: Path, content: bytes) -> ResponseFile:
    is_fits = content.startswith(b"SIMPLE  =")
    values, bands = (None, ()) if is_fits else _text_columns(content, path)
    try:
        if values is None:
            response = _from_fits(content)
        else:
            response = Response.tabulated([0, 0, 1], values[:, 0], values[:, 1:])
            edges_kev = _stated_edges(bands)
            response = response.with_tables(lambda table: replace(table, channels_kev=edges_kev))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    # The numbers are summed up, not the bytes, so that a file may be packed or saved again.
    numbers = b"".join(each.area_cm2.astype("<f4").tobytes() for each in response.tables if each)
    return ResponseFile(path, response, hashlib.sha256(numbers).hexdigest()[:16], bands)


def _text_columns(content: bytes, path: Path) -> tuple[Floats, tuple[Band | None, ...]]:
    """The angle and each channel's area, [row, column], and the bands that the header states."""
    table = parse_table(text_blocks(iter([content]), path), path)
    values = np.column_stack(table.columns).astype(float)
    names = [each.strip().lower() for each in table.header or ["theta_deg"]]
    angle = next((names.index(each) for each in ("theta_deg", "theta") if each in names), None)
    if angle is None or values.shape[1] < 2:
        raise InputError(
            f"{path}: a response table needs a column named theta_deg, and cm2 for each channel; "
            f"its columns are {', '.join(repr(each[:30]) for each in names[:9])}"
        )
    filled = ~np.isnan(values).all(axis=0)  # A column of remarks, or an empty one, is no channel.
    filled[angle] = True
    channels = [name for at, name in enumerate(names) if filled[at] and at != angle]
    if any(name in ("", "index", "unnamed: 0", "total", "sum") for name in channels):
        raise InputError(f"{path}: a column is an index or a total, and no channel; remove it")
    values = values[:, filled]
    angle = int(filled[:angle].sum())
    if (rows := np.flatnonzero(np.isnan(values).any(axis=1))).size:
        raise InputError(f"{path}, line {table.line(rows[0])}: a cell is empty or not a number")
    bands = [_stated_band(name) for name in channels]
    order = list(range(len(bands)))
    if all(bands):
        order.sort(key=lambda at: bands[at] or ())
    values = np.column_stack([values[:, angle], np.delete(values, angle, axis=1)[:, order]])
    return values[np.argsort(values[:, 0])], tuple(bands[at] for at in order)


def _stated_band(name: str) -> Band | None:
    """From a header such as `cm2_25_50`, `25-50 keV` or `300 keV - 1 MeV`."""
    if not (found := _BAND.search(name)):
        return None
    low, low_unit, high, unit = found.groups()
    if not (low_unit or unit) and float(low) < _LEAST_BARE_KEV:
        return None
    scales = [1e3 if each == "mev" else 1.0 for each in (low_unit or unit, unit or low_unit)]
    return float(low) * scales[0], float(high) * scales[1]


def _stated_edges(bands: Sequence[Band | None]) -> tuple[float, ...] | None:
    """The channels' edges, if all are stated and leave no gaps."""
    stated = [each for each in bands if each]
    steps = [after[0] - before[1] for before, after in itertools.pairwise(stated)]
    if any(low >= high for low, high in stated) or min(steps, default=0) < 0:
        raise InputError(f"the channels {', '.join(map(_spelt, stated))} overlap, or one is empty")
    if not stated or len(stated) < len(bands) or any(steps):
        return None
    return (stated[0][0], *(high for _, high in stated))


def _from_fits(content: bytes) -> Response:
    from astropy.io import fits

    try:
        with warnings.catch_warnings(action="ignore"), fits.open(io.BytesIO(content)) as file:
            version = file[0].header.get(_FORMAT_KEY)
            if version is None:
                raise InputError(
                    "not a response file as `grbnet response` writes it; "
                    "an OGIP file holds only one direction, so it cannot serve"
                )
            if version > RESPONSE_FORMAT:
                raise InputError(f"response format {version} needs a newer grbnet")
            return _checked(file)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, IndexError, fits.VerifyError) as error:
        raise InputError(f"the response file is damaged: {error}") from None


def _checked(file: Any) -> Response:
    def edges(table: str, low: str, high: str) -> Floats:
        lows, highs = (np.array(file[table].data[name], float) for name in (low, high))
        if not ((highs > lows) & (lows > 0)).all() or not np.allclose(lows[1:], highs[:-1]):
            raise InputError(f"the bins of {table} must rise, with no gaps and no overlaps")
        return np.append(lows, highs[-1])

    plates = file["PLATES"].data
    areas = np.array(file["AREA"].data, np.float32)
    theta = checked_angles(np.array(file["THETA"].data["THETA"], float))
    energy = edges("ENERGY", "ENERG_LO", "ENERG_HI")
    channels = edges("EBOUNDS", "E_MIN", "E_MAX")
    wanted = (len(plates), len(theta), len(energy) - 1, len(channels) - 1)
    if areas.ndim != 5 or (*areas.shape[:2], *areas.shape[3:]) != wanted:
        raise InputError("AREA must be [plate, theta, phi, energy, channel], as the tables count")
    flat = Response.cosine(np.array(plates["NORMAL"], float), np.array(plates["AREA"], float))
    across = np.array(plates["ACROSS"], float)
    if not np.allclose(np.linalg.norm(np.cross(across, flat.normal), axis=1), 1, atol=1e-4):
        raise InputError("ACROSS must be a unit vector at right angles to NORMAL")
    edges_kev = tuple(channels.tolist())
    tables = tuple(AreaTable(theta, checked_areas(each), energy, edges_kev) for each in areas)
    names = tuple(str(each).strip() for each in plates["NAME"])
    return Response(names, flat.normal, flat.area_cm2, flat.shadow, tables, across)


def write_response(path: Path, response: Response) -> None:
    """Write plates whose tables resolve the energy, and have one shape."""
    from astropy.io import fits

    tables = [each for each in response.tables if each]
    energy = tables[0].energy_kev
    channels = np.array(tables[0].channels_kev)
    assert energy is not None
    primary = fits.PrimaryHDU()
    primary.header[_FORMAT_KEY] = (RESPONSE_FORMAT, "version of this file format")
    primary.header["CREATOR"] = f"grbnet {__version__}"
    area = fits.ImageHDU(np.array([each.area_cm2 for each in tables], np.float32), name="AREA")
    area.header["BUNIT"] = "cm2"
    units = [
        primary,
        binary_table(
            "PLATES",
            NAME=(np.array(response.names), ""),
            NORMAL=(response.normal, ""),
            ACROSS=(response.axes[:, 0], ""),
            AREA=(response.area_cm2, "cm2"),
        ),
        binary_table("THETA", THETA=(tables[0].theta_deg, "deg")),
        binary_table("ENERGY", ENERG_LO=(energy[:-1], "keV"), ENERG_HI=(energy[1:], "keV")),
        binary_table("EBOUNDS", E_MIN=(channels[:-1], "keV"), E_MAX=(channels[1:], "keV")),
        area,
    ]
    fits.HDUList(units).writeto(path, overwrite=True)


def binary_table(name: str, **columns: tuple[Any, str]) -> Any:
    """A FITS table from each column's values and unit."""
    from astropy.io import fits
    from astropy.table import Table

    values = {key: each for key, (each, _) in columns.items()}
    units = {key: unit for key, (_, unit) in columns.items() if unit}
    return fits.BinTableHDU(Table(values, units=units), name=name)


def write_angle_table(path: Path, table: AreaTable) -> None:
    """Write a table as text: the mean over azimuth, for the typical burst."""
    areas = table.typical.over_azimuth().area_cm2[:, 0, 0]
    bands = [f"{low:g}_{high:g}" for low, high in itertools.pairwise(table.channels_kev or ())]
    header = ",".join(["theta_deg", *(f"cm2_{each}" for each in bands or range(table.channels))])
    rows = np.column_stack([table.theta_deg, areas])
    np.savetxt(path, rows, "%.9g", ",", header=header, comments="")
