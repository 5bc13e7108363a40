"""Observation files: the curves of one burst, and where each was recorded."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import tomli_w
from pydantic import Field, model_validator

from groundsim.core import limits
from groundsim.core.errors import InputError
from groundsim.core.lightcurve import LightCurve
from groundsim.core.methods import CALIBRATION_SIGMA
from groundsim.core.observation import Observation, SpacecraftData
from groundsim.core.timescale import parse_utc
from groundsim.formats.curves import read_curve, read_curve_file, write_curve
from groundsim.formats.observation_plates import Plate, Vector, grouped, plate_entries, response_of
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

OBSERVATION_FORMAT = 2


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
    flicker: float = Field(0.0, ge=0, le=1)
    """The fraction by which the background may wander in 1 s, as in a radiation belt."""
    live: str | None = None
    """A table like the curve's, with the live share of each bin from 0 to 1."""
    band_kev: Band | None = None
    """The events or channels to use; default: all. If the file gives no energies, this states the
    band that its counts are from. Bands that differ add a spectral lag to the errors.
    """
    values: Values | None = None
    """Whether the curve holds `counts` or `rates`, if that is in doubt."""
    time_unit: TimeUnit | None = None
    """The unit of its times, if in doubt: `s`, `ms`, `us`, `ns`, `min`, `h` or `d`."""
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
    calibration_sigma: float = Field(CALIBRATION_SIGMA, ge=0, le=1)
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
        satellites = tuple(
            _spacecraft_data(*each, path.parent)
            for each in zip(file.satellite, curves, shifts_s, strict=True)
        )
    except InputError as error:
        raise InputError(f"{error} (named in {path})") from None
    search_s = (file.search_s[0], file.search_s[1]) if file.search_s else None
    observation = Observation(
        file.epoch, satellites, search_s=search_s, calibration_sigma=file.calibration_sigma
    )
    return observation, list(map(CurveFile.reading, curves, shifts_s))


def _curve_file(satellite: Satellite, folder: Path) -> CurveFile:
    path = named_path(folder, satellite.curve)
    plates = satellite.plate
    columns = [column for plate in plates for column in plate.columns]
    band = (satellite.band_kev[0], satellite.band_kev[1]) if satellite.band_kev else None
    count_columns = satellite.count_columns or (
        "detectors" if len(plates + columns[1:]) > 1 else None
    )
    options = CurveOptions(
        satellite.values,
        satellite.time_unit,
        satellite.layout,
        band,
        count_columns=count_columns,
        band_is_stated=True,
    )
    file = read_curve_file(path, options, columns or None)
    file = replace(file, band_kev=file.band_kev or band)
    curve = grouped(file.curve, plates, f"{path}: satellite {satellite.name!r}")
    if any(plate.channels for plate in plates):
        columns = []  # The live time has one column for each plate.
    if satellite.live is not None:
        curve = _with_livetime(
            curve,
            named_path(folder, satellite.live),
            replace(
                options, values="counts", band_if_possible=True, expected_columns=len(curve.names)
            ),
            columns or None,
        )
    return replace(file, curve=curve)


def _spacecraft_data(
    satellite: Satellite, file: CurveFile, shift_s: float, folder: Path
) -> SpacecraftData:
    path, curve = file.path, file.curve
    if abs(offset_s := curve.start_s[0] + shift_s) > 1e6 and any(satellite.velocity_km_s):
        raise InputError(
            f"{path}: the curve is {offset_s:.3g} s from the epoch, "
            "too far to follow the satellite's velocity; set time_offset_s"
        )
    return SpacecraftData(
        satellite.name,
        curve.shifted(shift_s),
        satellite.position_km,
        velocity_km_s=satellite.velocity_km_s,
        response=response_of(satellite.plate, curve, folder, satellite.name),
        clock_sigma_s=satellite.clock_sigma_s,
        spin_deg_s=satellite.spin_deg_s,
        pile_up_s=satellite.pile_up_s,
        flicker=satellite.flicker,
        band_kev=file.band_kev,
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
    written: dict[tuple[int, ...], str] = {}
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
        entry["plate"] = plate_entries(curve, response, path.parent, written)
        write_curve(path.with_name(entry["curve"]), curve, curve.counts, "%.10g")
        if not np.isin(curve.livetime_fraction, (0, 1)).all():
            entry["live"] = f"{stem}.live.csv"
            write_curve(
                path.with_name(entry["live"]), curve, curve.livetime_fraction[:, :, None], "%.4f"
            )
        entry |= {
            "position_km": spacecraft.position_km.tolist(),
            "velocity_km_s": spacecraft.velocity_km_s.tolist(),
            "spin_deg_s": spacecraft.spin_deg_s.tolist(),
            "pile_up_s": spacecraft.pile_up_s,
            "flicker": spacecraft.flicker,
            "clock_sigma_s": spacecraft.clock_sigma_s,
        }
        satellites.append(
            entry | ({"band_kev": list(spacecraft.band_kev)} if spacecraft.band_kev else {})
        )
    content = {
        "format": OBSERVATION_FORMAT,
        "epoch": observation.epoch,
        "calibration_sigma": observation.calibration_sigma,
    }
    search = {"search_s": list(observation.search_s)} if observation.search_s else {}
    path.write_text(tomli_w.dumps(content | search | {"satellite": satellites}), encoding="utf-8")
