"""Observation files: the curves of one burst, and where each was recorded."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import tomli_w
from pydantic import Field, model_validator

from flightsw.numeric import Floats
from groundsim.core import limits
from groundsim.core.errors import InputError
from groundsim.core.lightcurve import LightCurve
from groundsim.core.observation import Observation, SpacecraftData
from groundsim.core.response import Response
from groundsim.core.timescale import parse_utc
from groundsim.formats.curves import read_curve, read_curve_file, write_curve
from groundsim.formats.reading import (
    CountColumns,
    CurveFile,
    CurveOptions,
    Layout,
    Reading,
    TimeUnit,
    Values,
)
from groundsim.formats.results import file_names
from groundsim.formats.time_axis import shifts_to_epoch
from groundsim.formats.toml_model import Band, Section, Utc, named_path, read_toml, validate

OBSERVATION_FORMAT = 1
Vector = Annotated[
    list[Annotated[float, Field(ge=-1e11, le=1e11)]], Field(min_length=3, max_length=3)
]


class Plate(Section):
    """One detector. Without any, every count column is one, of unknown orientation."""

    column: str | int | None = None
    """A header, or a column's number from 1. It may be left out if the file has one detector."""
    normal: Vector | None = None
    """GCRS, outward."""
    area_cm2: float | None = Field(None, gt=0)
    """Face on; it falls with the cosine. If no plate has one, all are taken as equal."""
    shadow: Vector | None = None
    """For a plate that stands on a deck: the direction below the deck, times the deck's reach over
    the plate's height.
    """

    @model_validator(mode="after")
    def _has_direction(self) -> Self:
        if self.normal is not None and not any(self.normal):
            raise ValueError("normal must not be zero")
        return self


class Satellite(Section):
    """One spacecraft."""

    name: str = Field(min_length=1, max_length=200)
    """Its name."""
    curve: str
    """Its light curve or event list."""
    position_km: Vector
    """GCRS, at the epoch."""
    velocity_km_s: Vector = [0.0, 0.0, 0.0]
    """GCRS."""
    spin_deg_s: Vector = [0.0, 0.0, 0.0]
    """Angular velocity of the plates in GCRS. Their normals hold at the epoch."""
    time_offset_s: float = 0.0
    """Added to the curve's times. Without this key, a file that dates its time zero is moved to
    the epoch.
    """
    clock_sigma_s: float = Field(0.0, ge=0, le=1000)
    """1 sigma error of that clock."""
    pile_up_s: float = Field(0.0, ge=0, le=1e-3)
    """Exposure that each count costs, beyond what `live` says."""
    live: str | None = None
    """A table like the curve's, with the live share of each bin from 0 to 1."""
    band_kev: Band | None = None
    """The events or channels to use. Default: all."""
    values: Values | None = None
    """Whether the curve holds `counts` or `rates`, if that is in doubt."""
    time_unit: TimeUnit | None = None
    """Whether its times are in `s`, `ms` or `d`, if that is in doubt."""
    layout: Layout | None = None
    """Whether its rows are `bins` or `events`, if that is in doubt."""
    count_columns: CountColumns | None = None
    """Whether its count columns are `detectors` or the energy `bands` of one, if that is in doubt.
    """
    plate: list[Plate] = []


class ObservationFile(Section):
    """The input of `localize`."""

    format: int = Field(OBSERVATION_FORMAT, ge=1)
    """Version of this file format."""
    epoch: Utc
    """Time 0 of the curves, and the time of the positions."""
    search_s: Annotated[list[float], Field(min_length=2, max_length=2)] | None = None
    """Where to look for the burst's peak, if the curves hold several bursts. Default: everywhere.
    """
    calibration_sigma: float = Field(0.03, ge=0, le=1)
    """How far `joint` trusts each plate's response."""
    satellite: list[Satellite] = Field(min_length=1, max_length=limits.SATELLITES)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        names = [each.name for each in self.satellite]
        for name in {name for name in names if names.count(name) > 1}:
            raise ValueError(f"two satellites are named {name!r}")
        if self.search_s and self.search_s[0] >= self.search_s[1]:
            raise ValueError("search_s must be an earlier and a later time")
        for each in self.satellite:
            if np.linalg.norm(each.velocity_km_s) > 1000:
                raise ValueError(
                    f"satellite {each.name!r}: velocity_km_s is over 1000; is it in m/s?"
                )
        return self


def read_observation(path: Path) -> Observation:
    return read_observation_files(path)[0]


def read_observation_files(path: Path) -> tuple[Observation, list[Reading]]:
    """The observation, and how each satellite's curve was read."""
    file = validate(ObservationFile, read_toml(path), str(path), OBSERVATION_FORMAT)
    try:
        curves = [_curve_file(each, path.parent) for each in file.satellite]
        offsets_s = [
            each.time_offset_s if "time_offset_s" in each.model_fields_set else None
            for each in file.satellite
        ]
        shifts_s = shifts_to_epoch(curves, offsets_s, parse_utc(file.epoch), bool(file.search_s))
        satellites = tuple(map(_spacecraft_data, file.satellite, curves, shifts_s))
    except InputError as error:
        raise InputError(f"{error} (named in {path})") from None
    search_s = (file.search_s[0], file.search_s[1]) if file.search_s else None
    observation = Observation(
        file.epoch, satellites, search_s=search_s, calibration_sigma=file.calibration_sigma
    )
    return observation, list(map(CurveFile.reading, curves, shifts_s))


def _curve_file(satellite: Satellite, folder: Path) -> CurveFile:
    path, plates = named_path(folder, satellite.curve), satellite.plate
    columns = [plate.column for plate in plates if plate.column is not None]
    band = (satellite.band_kev[0], satellite.band_kev[1]) if satellite.band_kev else None
    count_columns = satellite.count_columns or ("detectors" if len(plates) > 1 else None)
    options = CurveOptions(
        satellite.values, satellite.time_unit, satellite.layout, band, count_columns=count_columns
    )
    file = read_curve_file(path, options, columns or None)
    curve = file.curve
    if plates and len(plates) != len(curve.names):
        raise InputError(
            f"{path}: satellite {satellite.name!r} must give a `column` for each of its plates"
        )
    if len(set(columns)) < len(columns):
        raise InputError(f"{path}: satellite {satellite.name!r} uses one column for two plates")
    if satellite.live is not None:
        curve = _with_livetime(
            curve,
            named_path(folder, satellite.live),
            replace(options, values="counts", band_if_possible=True),
            columns or None,
        )
    return replace(file, curve=curve)


def _spacecraft_data(satellite: Satellite, file: CurveFile, shift_s: float) -> SpacecraftData:
    path, curve = file.path, file.curve
    if abs(offset_s := curve.start_s[0] + shift_s) > 1e6 and any(satellite.velocity_km_s):
        raise InputError(
            f"{path}: the curve is {offset_s:.3g} s from the epoch, "
            "too far to follow the satellite's velocity; set time_offset_s"
        )
    plates = satellite.plate or [Plate()] * len(curve.names)
    normal: Floats = np.array([plate.normal or [np.nan] * 3 for plate in plates])
    response = Response(
        curve.names,
        normal / np.linalg.norm(normal, axis=1, keepdims=True),
        np.array([plate.area_cm2 or np.nan for plate in plates]),
        np.array([plate.shadow or [0.0] * 3 for plate in plates]),
    )
    return SpacecraftData(
        satellite.name,
        curve.shifted(shift_s),
        satellite.position_km,
        velocity_km_s=satellite.velocity_km_s,
        response=response,
        clock_sigma_s=satellite.clock_sigma_s,
        spin_deg_s=satellite.spin_deg_s,
        pile_up_s=satellite.pile_up_s,
    )


def _with_livetime(
    curve: LightCurve, path: Path, options: CurveOptions, columns: list[str | int] | None
) -> LightCurve:
    livetime = read_curve(path, options, columns)
    if (
        livetime.counts.shape[:2] != curve.counts.shape[:2]
        or not np.allclose(livetime.start_s, curve.start_s, rtol=0, atol=1e-5)
        or livetime.counts.max() > 1
    ):
        raise InputError(
            f"{path}: live shares must lie between 0 and 1, "
            "in the same rows and columns as the curve"
        )
    return curve.with_livetime(curve.livetime_fraction * livetime.counts.mean(axis=2))


def write_observation(path: Path, observation: Observation) -> None:
    """Write the TOML file, and each satellite's curves beside it."""
    satellites = []
    for spacecraft, stem in zip(
        observation.satellites,
        file_names(spacecraft.name for spacecraft in observation.satellites),
        strict=True,
    ):
        curve, response = spacecraft.curve, spacecraft.response
        entry: dict[str, Any] = {
            "name": spacecraft.name,
            "curve": f"{stem}.csv",
            "values": "counts",
            "layout": "bins",
        }
        write_curve(path.with_name(entry["curve"]), curve, curve.band_counts, "%.10g")
        if not np.isin(curve.livetime_fraction, (0, 1)).all():
            entry["live"] = f"{stem}.live.csv"
            write_curve(path.with_name(entry["live"]), curve, curve.livetime_fraction, "%.4f")
        entry |= {
            "position_km": spacecraft.position_km.tolist(),
            "velocity_km_s": spacecraft.velocity_km_s.tolist(),
            "spin_deg_s": spacecraft.spin_deg_s.tolist(),
            "pile_up_s": spacecraft.pile_up_s,
            "clock_sigma_s": spacecraft.clock_sigma_s,
        }
        entry["plate"] = [
            {"column": name, "normal": normal.tolist(), "area_cm2": float(area)}
            | ({"shadow": shadow.tolist()} if shadow.any() else {})
            for name, normal, area, shadow in zip(
                response.names, response.normal, response.area_cm2, response.shadow, strict=True
            )
        ]
        satellites.append(entry)
    content = {
        "format": OBSERVATION_FORMAT,
        "epoch": observation.epoch,
        "calibration_sigma": observation.calibration_sigma,
    }
    search = {"search_s": list(observation.search_s)} if observation.search_s else {}
    path.write_text(tomli_w.dumps(content | search | {"satellite": satellites}), encoding="utf-8")
