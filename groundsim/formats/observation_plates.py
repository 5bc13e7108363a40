"""The plates of an observation file: their columns, and their response."""

import os.path
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from groundsim.core.area_table import AreaTable
from groundsim.core.errors import InputError, suggest
from groundsim.core.lightcurve import LightCurve
from groundsim.core.response import Response
from groundsim.core.vectors import tangents, unit
from groundsim.formats.curves import column_names
from groundsim.formats.response_files import (
    ResponseFile,
    read_response,
    write_angle_table,
    write_response,
)
from groundsim.formats.toml_model import Section, named_path

Vector = Annotated[
    list[Annotated[float, Field(ge=-1e11, le=1e11)]], Field(min_length=3, max_length=3)
]
_ALIKE = 0.03  # of the face-on area; plates that differ by less need not be told apart


class Plate(Section):
    """One detector. Without any, every count column is one, of unknown orientation."""

    column: str | int | None = None
    """A header, or a column's number from 1. It may be left out if the file has one detector."""
    channels: Annotated[list[str | int], Field(min_length=1)] | None = None
    """In place of `column`: one for each energy channel, the lowest first."""
    normal: Vector | None = None
    """GCRS, outward."""
    area_cm2: float | None = Field(None, gt=0)
    """Face on; it falls with the cosine. If no plate has one, all are taken as equal."""
    shadow: Vector | None = None
    """For a plate that stands on a deck: the direction below the deck, times the deck's reach over
    the plate's height.
    """
    response: str | None = None
    """In place of `area_cm2`: a table with `theta_deg` from the normal, 0 to 180, and then the cm2
    of each channel; or a file that `grbnet response` wrote."""
    response_plate: str | None = None
    """Which plate of that file. Default: the one that the columns are named for."""
    across: Vector | None = None
    """GCRS: where the response's azimuth is 0. Default: the mean over azimuth is used."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.normal is not None and not any(self.normal):
            raise ValueError("normal must not be zero")
        for one, other in (
            ("column", "channels"),
            ("area_cm2", "response"),
            ("shadow", "response"),
        ):
            if getattr(self, one) is not None and getattr(self, other) is not None:
                raise ValueError(f"give either {one} or {other}")
        if self.response is None and (self.across or self.response_plate):
            raise ValueError("across and response_plate need a response")
        if self.response is not None and self.normal is None:
            raise ValueError("a response needs the plate's normal")
        if self.across and self.normal:
            skew = abs(np.dot(self.across, unit(np.array(self.normal))))
            if skew >= 0.02 * np.linalg.norm(self.across):
                raise ValueError("across must be at right angles to normal")
        return self

    @property
    def columns(self) -> list[str | int]:
        return self.channels or ([] if self.column is None else [self.column])


def grouped(curve: LightCurve, plates: list[Plate], where: str) -> LightCurve:
    """A curve that was read with all of the plates' columns, with each plate's as its channels."""
    columns = [column for plate in plates for column in plate.columns]
    if plates and sum(len(plate.columns) or 1 for plate in plates) != len(curve.names):
        raise InputError(f"{where} must give a `column` for each of its plates")
    if len(set(columns)) < len(columns):
        raise InputError(f"{where} uses one column for two plates or channels")
    if len(sizes := {len(plate.columns) for plate in plates}) > 1:
        raise InputError(f"{where} has plates with {min(sizes)} and with {max(sizes)} channels")
    if len(columns) <= len(plates):
        return curve
    shape = (len(curve), len(plates), -1)
    names = [
        os.path.commonprefix(own).rstrip("_- ")  # noqa: RUF071 (These are names, not paths.)
        for own in np.reshape(curve.names, shape[1:]).tolist()
    ]
    if not all(names) or len(set(names)) < len(names):
        names = [f"plate{number + 1}" for number in range(len(plates))]
    livetime = curve.livetime_fraction.reshape(shape).min(axis=2)
    counts = curve.band_counts.reshape(shape)
    return LightCurve.unchecked(curve.start_s, curve.stop_s, counts, livetime, tuple(names))


def response_of(plates: list[Plate], curve: LightCurve, folder: Path, satellite: str) -> Response:
    plates = plates or [Plate()] * len(curve.names)
    normal = unit(np.array([plate.normal or [np.nan] * 3 for plate in plates]))
    areas = np.array([plate.area_cm2 or np.nan for plate in plates])
    across = tangents(normal)[0]
    tables: list[AreaTable | None] = [None] * len(plates)
    for number, plate in enumerate(plates):
        if plate.response is not None:
            file = read_response(named_path(folder, plate.response))
            file.check_channels(curve.counts.shape[2], None, f"satellite {satellite!r} has")
            row = _plate_in(file, plate.response_plate, curve.names[number])
            table, areas[number] = file.response.tables[row], file.response.area_cm2[row]
            tables[number] = table if plate.across or not table else table.over_azimuth()
        if plate.across:
            across[number] = unit(np.cross(normal[number], np.cross(plate.across, normal[number])))
    shadow = np.array([plate.shadow or [0.0] * 3 for plate in plates])
    return Response(curve.names, normal, areas, shadow, tuple(tables), across)


def _plate_in(file: ResponseFile, stated: str | None, own_name: str) -> int:
    names = file.response.names
    if (stated or own_name) in names:
        return names.index(stated or own_name)
    if stated is not None:
        raise InputError(f"{file.path}: there is no plate {stated!r}{suggest(stated, names)}")
    areas = np.array([each.typical.area_cm2.mean(axis=1) for each in file.response.tables if each])
    if np.ptp(areas, axis=0).max() > _ALIKE * areas.max():
        raise InputError(
            f"{file.path}: its plates {', '.join(names)} differ, and none is named {own_name!r}; "
            "give response_plate"
        )
    return 0


def plate_entries(
    curve: LightCurve, response: Response, folder: Path, written: dict[tuple[int, ...], str]
) -> list[dict[str, Any]]:
    """A satellite's `[[plate]]` tables, with their response files.

    `written` holds the files so far, by the identity of their tables, so satellites share them.
    """
    entries = []
    for number, (name, table) in enumerate(zip(curve.names, response.tables, strict=True)):
        columns = column_names(name, curve.counts.shape[2])
        entry: dict[str, Any] = {"channels": columns} if len(columns) > 1 else {"column": name}
        if np.isfinite(response.normal[number]).all():
            entry["normal"] = response.normal[number].tolist()
        if table is None and np.isfinite(response.area_cm2[number]):
            entry["area_cm2"] = float(response.area_cm2[number])
            if response.shadow[number].any():
                entry["shadow"] = response.shadow[number].tolist()
        elif table is not None:
            whole = table.energy_kev is not None
            key = tuple(map(id, response.tables)) if whole else (id(table),)
            if key not in written:
                written[key] = f"response{len(written) + 1}.{'fits' if whole else 'txt'}"
                if whole:
                    write_response(folder / written[key], replace(response, names=curve.names))
                else:
                    write_angle_table(folder / written[key], table)
            entry["response"] = written[key]
            entry |= {"across": response.axes[number, 0].tolist()} if whole else {}
        entries.append(entry)
    return entries
