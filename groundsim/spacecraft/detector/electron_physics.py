"""How an electron slows down, scatters and radiates in a material.

The electron has the kinetic energy T. In units of its rest mass, that is tau, its total energy is
E = tau + 1 and its momentum p. Its speed is beta = p / E. A compound is the sum of its elements.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flightsw.numeric import Floats
from groundsim.spacecraft.detector.materials import Material

ELECTRON_KEV = 510.999
# A slower electron stops within micrometres, and its photons make no pulse.
LEAST_KEV, MOST_KEV = 8.0, 7000.0
KINETIC_KEV = np.geomspace(LEAST_KEV, MOST_KEV, 256)
PHOTON_STEPS = 32  # of a photon's energy, evenly in its logarithm from `LEAST_KEV` to T

_FINE_STRUCTURE = 1 / 137.036
_RADIUS_CM = 2.81794e-13  # the classical electron radius
_AVOGADRO = 6.02214e23


class ElectronTables(NamedTuple):
    """The first axis is the medium, and the second `KINETIC_KEV`."""

    stopping_kev_cm: Floats  # by collisions and by radiation
    transport_per_cm: Floats  # the mean cosine of a deflection falls as exp(-path times this)
    photons_per_cm: Floats  # [medium, energy, photon step], for each unit of ln(photon energy)


def electron_tables(media: Sequence[Material]) -> ElectronTables:
    return ElectronTables(*(np.array(each) for each in zip(*map(_tables, media), strict=True)))


def _tables(medium: Material) -> tuple[Floats, Floats, Floats]:
    import xraylib

    atoms_cm3 = {
        z: medium.density_g_cm3 * share * _AVOGADRO / xraylib.AtomicWeight(z)
        for z, share in medium.elements
    }
    tau = KINETIC_KEV / ELECTRON_KEV

    def radiated(share_of_energy: Floats) -> Floats:
        photon = tau[:, None] * np.minimum(share_of_energy, 1 - 1e-6)
        parts = (n * _radiation_cm2(z, tau[:, None], photon) for z, n in atoms_cm3.items())
        return np.asarray(sum(parts))

    steps = (np.arange(PHOTON_STEPS) + 0.5) / PHOTON_STEPS
    radiative = KINETIC_KEV * radiated(steps).mean(axis=1)
    return (
        collision_stopping_kev_cm(atoms_cm3, tau) + radiative,
        np.sum([n * _transport_cm2(z, tau) for z, n in atoms_cm3.items()], axis=0),
        radiated((LEAST_KEV / KINETIC_KEV[:, None]) ** (1 - steps)),
    )


def collision_stopping_kev_cm(atoms_cm3: dict[int, float], tau: Floats) -> Floats:
    """Bethe's formula for n electrons in each cm3 (ICRU Report 37, 1984):

        S = 2 pi r^2 m c^2 n / beta^2 [ln(tau^2 (tau + 2) / (2 I^2)) + F - delta],
        F = 1 - beta^2 + (tau^2 / 8 - (2 tau + 1) ln 2) / E^2.

    The density effect delta is taken at its high-energy limit, wherever that is positive.
    """
    electrons = {z: z * n for z, n in atoms_cm3.items()}
    density = sum(electrons.values())
    excitation_ev = np.exp(
        sum(n * np.log(_excitation_ev(z)) for z, n in electrons.items()) / density
    )
    plasma_ev = 3.7133e-11 * np.sqrt(density)
    p_squared = tau * (tau + 2)
    beta_squared = p_squared / (tau + 1) ** 2
    delta = np.maximum(np.log(p_squared * (plasma_ev / excitation_ev) ** 2) - 1, 0)
    moller = 1 - beta_squared + (tau**2 / 8 - (2 * tau + 1) * np.log(2)) / (tau + 1) ** 2
    logarithm = np.log(tau * p_squared / (2 * (excitation_ev / (1e3 * ELECTRON_KEV)) ** 2))
    factor = 2 * np.pi * _RADIUS_CM**2 * ELECTRON_KEV * density / beta_squared
    return np.asarray(factor * (logarithm + moller - delta))


def _excitation_ev(z: int) -> float:
    """The mean excitation energy I, by the usual fit to measured values."""
    return 19.0 if z == 1 else 11.2 + 11.7 * z if z <= 13 else 52.8 + 8.71 * z


def _transport_cm2(z: int, tau: Floats) -> Floats:
    """The integral of 1 - cos over Rutherford's cross section, with Moliere's screening eta:

    sigma = 2 pi r^2 Z (Z + 1) / (beta p)^2 [ln(1 + 1 / eta) - 1 / (1 + eta)],
    eta = (alpha Z^(1/3) / (1.77 p))^2 (1.13 + 3.76 (alpha Z / beta)^2).
    """
    p_squared = tau * (tau + 2)
    beta_squared = p_squared / (tau + 1) ** 2
    eta = (_FINE_STRUCTURE * z ** (1 / 3) / 1.77) ** 2 / p_squared
    eta *= 1.13 + 3.76 * (_FINE_STRUCTURE * z) ** 2 / beta_squared
    factor = 2 * np.pi * _RADIUS_CM**2 * z * (z + 1) / (beta_squared * p_squared)
    return np.asarray(factor * (np.log(1 + 1 / eta) - 1 / (1 + eta)))


def _radiation_cm2(z: int, tau: Floats, k: Floats) -> Floats:
    """k d(sigma)/dk for a photon of energy k, from Koch and Motz (1959, Rev. Mod. Phys. 31, 920).

    It is Bethe and Heitler's formula 3BN times Elwert's factor, but at most formula 3BS(a) for
    complete screening. The index 0 is for the electron before the emission.
    """
    e0, e = tau + 1, tau + 1 - k
    p0 = np.sqrt(e0**2 - 1)
    p = np.sqrt(e**2 - 1)
    log0 = 2 * np.log(e0 + p0)
    log = 2 * np.log(e + p)
    es, ps = e0 * e, p0 * p
    inner = (es + p0**2) / p0**3 * log0 - (es + p**2) / p**3 * log + 2 * k * es / ps**2
    bracket = 8 * es / (3 * ps) + k**2 * (es**2 + ps**2) / ps**3 + k / (2 * ps) * inner
    born = 4 / 3 - 2 * es * (p**2 + p0**2) / ps**2 + log0 * e / p0**3 + log * e0 / p**3
    born += 2 * np.log((es + ps - 1) / k) * bracket - log * log0 / ps
    sommerfeld0, sommerfeld = (2 * np.pi * _FINE_STRUCTURE * z * each for each in (e0 / p0, e / p))
    elwert = sommerfeld / sommerfeld0 * np.expm1(-sommerfeld0) / np.expm1(-sommerfeld)
    kept = e / e0
    screened = 4 * ((1 + kept**2 - 2 / 3 * kept) * np.log(183 / z ** (1 / 3)) + kept / 9)
    # Radiation in the field of the atom's electrons adds 1 to Z, but only at high speed.
    charge = z * (z + (p0 / e0) ** 2)
    shape = np.minimum(born * p / p0 * elwert, screened * (e0 / p0) ** 2)
    return np.asarray(_FINE_STRUCTURE * _RADIUS_CM**2 * charge * shape)
