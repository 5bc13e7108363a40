"""From a design to its response: in channels for the ground, and in bands for the simulator."""

import functools
from dataclasses import replace

import numpy as np

from flightsw.numeric import Floats
from groundsim.core.area_table import AreaTable
from groundsim.core.errors import InputError
from groundsim.core.response import Response
from groundsim.core.spectra import diffuse_spectrum, integrated
from groundsim.formats.response_files import ResponseFile
from groundsim.spacecraft.detector import monte_carlo
from groundsim.spacecraft.detector.design import Design
from groundsim.spacecraft.detector.monte_carlo import ENERGY_KEV, PHI_DEG, THETA_DEG
from groundsim.spacecraft.detector.scintillator import (
    absorbed_fraction,
    crystal_resolution,
    height_probability,
)

_GAIN_STEP = 0.03  # of the finite difference in the energy scale
_STEPS_A_BIN = 8
_LEAST_EFFICIENCY = 1e-3  # less is lost in the noise of the Monte Carlo


def response_for(design: Design, file: ResponseFile | None = None) -> Response:
    """The response in body axes. `file` is the user's, if the design names one."""
    if design.law != "file":
        return _computed(design.model_dump_json())
    assert file is not None
    plates = design.cosine_response()
    file.check_channels(len(design.channels_kev) - 1, design.channels_kev, "channels_kev has")
    if len(file.response.names) == 1:
        return replace(plates, tables=file.response.tables * len(plates.names))
    for name in plates.names:
        if name not in file.response.names:
            known = ", ".join(file.response.names)
            raise InputError(f"{file.path}: there is no plate {name!r}, only {known}")
    chosen = file.response.select(np.array([file.response.names.index(n) for n in plates.names]))
    if not np.allclose(chosen.normal, plates.normal, atol=1e-3):
        raise InputError(f"{file.path}: its plates' normals differ from those of the detector")
    return replace(plates, tables=chosen.tables, across=chosen.across)


@functools.lru_cache(maxsize=8)
def _computed(description: str) -> Response:
    design = Design.model_validate_json(description)
    return tabulated_response(design) if design.is_computed else design.cosine_response()


def tabulated_response(design: Design) -> Response:
    edges_kev = tuple(design.channels_kev)
    areas = _areas_cm2(design, np.array(edges_kev))
    tables = tuple(AreaTable(THETA_DEG, each, ENERGY_KEV, edges_kev) for each in areas)
    for plate, table in zip(design.plates, tables, strict=True):
        if table.area_cm2.sum(axis=3).max() < _LEAST_EFFICIENCY * plate.area_cm2:
            raise InputError(
                f"detector: plate {plate.name!r} has no area in these channels; check its shield"
            )
    return replace(design.cosine_response(), tables=tables)


def _areas_cm2(design: Design, edges_kev: Floats) -> Floats:
    """[plate, theta, phi, energy, channel]"""
    if design.law == "physical":
        return monte_carlo.areas_cm2(design, edges_kev)
    # The cosine law has the simple absorption of `scintillator`, scaled to be whole at low energy.
    energy = np.geomspace(
        ENERGY_KEV[0], ENERGY_KEV[-1], 2 * _STEPS_A_BIN * (len(ENERGY_KEV) - 1) + 1
    )
    energy = energy[1::2]
    plates = design.cosine_response()
    local = monte_carlo.local_directions(THETA_DEG, PHI_DEG)
    tables = []
    for number, plate in enumerate(design.plates):
        counted = height_probability(crystal_resolution(plate.crystal), edges_kev, energy)
        counted = (counted * absorbed_fraction(energy)).reshape(len(counted), -1, _STEPS_A_BIN)
        facing = plates.band_area_cm2(local @ plate.axes)[:, :, number]
        tables.append(np.multiply.outer(facing, counted.mean(axis=2).T))
    return np.array(tables, np.float32)


def band_response(design: Design, bands_kev: Floats) -> tuple[AreaTable, ...]:
    """Each plate's areas in the bands, and then each one's derivative by the energy scale."""
    areas, higher = (_areas_cm2(design, bands_kev / gain) for gain in (1, 1 + _GAIN_STEP))
    slopes = (higher - areas) / _GAIN_STEP * (design.law == "physical")
    both = np.concatenate([areas, slopes], axis=-1)
    return tuple(AreaTable(THETA_DEG, each, ENERGY_KEV) for each in both)


def diffuse_per_s(response: Response) -> Floats:
    """The cosmic background's counts/s from the whole sky, [plate, channel].

    The response must resolve the photons' energy.
    """
    rates = []
    for table in response.tables:
        assert table is not None and table.energy_kev is not None
        rates.append(integrated(diffuse_spectrum, table.energy_kev) @ table.over_sphere_cm2_sr())
    return np.array(rates)
