"""Materials, and their photon cross sections from xraylib (Schoonjans et al. 2011).

xraylib's tables end at 800 keV. Above that, the Compton cross section follows the Klein-Nishina
formula, and the photoelectric one the power law of its last 200 keV.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flightsw.numeric import Floats
from groundsim.core.errors import suggest

LOWEST_KEV, HIGHEST_KEV = 5.0, 3000.0  # a softer photon is absorbed where it is
GRID_KEV = np.geomspace(LOWEST_KEV, HIGHEST_KEV, 1024)
_TABULATED_TO_KEV, _SLOPE_FROM_KEV = 799.0, 600.0
_FLUORESCING_ELEMENTS = 3  # the heaviest of each material

# The formula, and the density in g/cm3.
_COMPOUNDS = {
    "CsI": ("CsI", 4.51),
    "NaI": ("NaI", 3.67),
    "GAGG": ("Gd3Al2Ga3O12", 6.63),
    "BGO": ("Bi4Ge3O12", 7.13),
    "LaBr3": ("LaBr3", 5.08),
    "CeBr3": ("CeBr3", 5.1),
    "polyethylene": ("C2H4", 0.94),
    "kapton": ("C22H10N2O5", 1.42),
}
_OTHER_NAMES = {
    "aluminium": "Al",
    "aluminum": "Al",
    "beryllium": "Be",
    "copper": "Cu",
    "lead": "Pb",
    "PE": "polyethylene",
    "tantalum": "Ta",
    "tin": "Sn",
    "titanium": "Ti",
    "tungsten": "W",
}


class Material(NamedTuple):
    name: str
    density_g_cm3: float
    elements: tuple[tuple[int, float], ...]  # the atomic number and the mass fraction


class CrossSections(NamedTuple):
    """The first axis is the medium, and the energies are `GRID_KEV`."""

    photoelectric: Floats  # [medium, energy], 1/cm
    total: Floats  # [medium, energy], 1/cm, with Compton scattering
    line_probability: Floats  # [medium, energy, line], that an absorption emits the line
    line_kev: Floats  # [medium, line]


@functools.cache
def material(name: str) -> Material:
    """An element's symbol, a name from this module, or one of xraylib's NIST compounds."""
    import xraylib

    symbols = {xraylib.AtomicNumberToSymbol(number): number for number in range(1, 93)}
    known = [*_COMPOUNDS, *_OTHER_NAMES, *symbols, *xraylib.GetCompoundDataNISTList()]
    spelt = {each.lower(): each for each in reversed(known)}.get(name.strip().lower())
    if spelt is None:
        hint = suggest(name, [*_COMPOUNDS, *_OTHER_NAMES])
        raise ValueError(f"unknown material; give an element's symbol or a compound's name{hint}")
    spelt = _OTHER_NAMES.get(spelt, spelt)
    if spelt in symbols:
        return Material(spelt, xraylib.ElementDensity(symbols[spelt]), ((symbols[spelt], 1.0),))
    if spelt in _COMPOUNDS:
        parts = xraylib.CompoundParser(_COMPOUNDS[spelt][0])
        density = _COMPOUNDS[spelt][1]
    else:
        parts = xraylib.GetCompoundDataNISTByName(spelt)
        density = parts["density"]
    return Material(
        spelt, density, tuple(zip(parts["Elements"], parts["massFractions"], strict=True))
    )


def cross_sections(media: Sequence[Material]) -> CrossSections:
    """The tables for the photon transport.

    An absorption above an element's K edge leaves a K hole with the probability 1 - 1 / J, where J
    is the edge's jump. The hole emits K alpha or K beta with the fluorescence yield.
    """
    import xraylib

    photoelectric, compton = np.zeros((2, len(media), len(GRID_KEV)))
    emitted = np.zeros((len(media), len(GRID_KEV), 2 * _FLUORESCING_ELEMENTS))
    line_kev = np.zeros((len(media), 2 * _FLUORESCING_ELEMENTS))
    for row, medium in enumerate(media):
        for rank, (element, fraction) in enumerate(sorted(medium.elements, reverse=True)):
            absorbing, scattering = fraction * medium.density_g_cm3 * _mass_coefficients(element)
            photoelectric[row] += absorbing
            compton[row] += scattering
            # The lines of the elements up to iron lie under 7 keV, and never get far.
            if rank >= _FLUORESCING_ELEMENTS or element <= 26:
                continue
            holes = absorbing * (xraylib.EdgeEnergy(element, xraylib.K_SHELL) < GRID_KEV)
            holes *= 1 - 1 / xraylib.JumpFactor(element, xraylib.K_SHELL)
            for column, line in enumerate((xraylib.KA_LINE, xraylib.KB_LINE), 2 * rank):
                branch = xraylib.FluorYield(element, xraylib.K_SHELL)
                emitted[row, :, column] = holes * branch * xraylib.RadRate(element, line)
                line_kev[row, column] = xraylib.LineEnergy(element, line)
    probability = emitted / (photoelectric[:, :, None] + 1e-300)
    return CrossSections(photoelectric, photoelectric + compton, probability, line_kev)


@functools.cache
def _mass_coefficients(element: int) -> Floats:
    """The photoelectric and the Compton cross section in cm2/g, [2, energy]."""
    import xraylib

    top = _TABULATED_TO_KEV
    slope = math.log(xraylib.CS_Photo(element, top) / xraylib.CS_Photo(element, _SLOPE_FROM_KEV))
    slope /= math.log(top / _SLOPE_FROM_KEV)
    rows = []
    for energy in GRID_KEV.tolist():
        known = min(energy, top)
        photoelectric = xraylib.CS_Photo(element, known) * (energy / known) ** slope
        compton = xraylib.CS_Compt(element, known) * xraylib.CS_KN(energy) / xraylib.CS_KN(known)
        rows.append((photoelectric, compton))
    return np.array(rows).T
