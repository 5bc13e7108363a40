"""Electrons through the flat layers of a shield and a crystal, by condensed-history Monte Carlo.

Theory of operation
-------------------
An electron of an isotropic flux enters the outermost layer. It loses energy continuously, in steps
of a few per cent. All the small deflections of a step are one turn at a random point of it, the
"random hinge" of Fernandez-Varea et al. (1993, NIM B 73, 447). A step ends early at a boundary.

Few electrons radiate a photon that matters. So at a share of the steps one photon is emitted in any
case, with the expected number as its weight. `transport` then follows those photons.

Knock-on electrons and the scatter of the energy loss are left out. Depths are in cm from the
outside, and a cosine is that to the inward normal.
"""

import math

import numpy as np

from flightsw.numeric import Floats, kernel
from groundsim.spacecraft.detector.electron_physics import (
    ELECTRON_KEV,
    KINETIC_KEV,
    LEAST_KEV,
    MOST_KEV,
    PHOTON_STEPS,
    ElectronTables,
)

# A step takes at most this share of the energy, and of the transport mean free path.
_ENERGY_STEP, _SCATTERING_STEP = 0.06, 0.4
_EMITTING_SHARE = 0.25
_ROWS_PER_LOG = (len(KINETIC_KEV) - 1) / math.log(MOST_KEV / LEAST_KEV)
# The columns of the emitted photons.
DEPTH_CM, COSINE, ENERGY_KEV, WEIGHT = range(4)


@kernel
def _turned(rng: np.random.Generator, cosine: float, turn: float) -> float:
    """The cosine to the normal after a deflection whose own cosine is `turn`."""
    sines = math.sqrt(max((1 - cosine * cosine) * (1 - turn * turn), 0.0))
    return cosine * turn + sines * math.cos(2 * math.pi * rng.random())


@kernel
def _deflection(rng: np.random.Generator, mean: float) -> float:
    """A cosine c with the density exp(kappa c) and nearly that mean.

    kappa is the approximation of Banerjee et al. (2005, JMLR 6, 1345), exact for small angles.
    """
    kappa = mean * (3 - mean * mean) / (1 - mean * mean + 1e-15)
    return 1 + math.log(1 + rng.random() * math.expm1(-2 * kappa)) / kappa


@kernel
def follow_electrons(
    rng: np.random.Generator,
    tables: ElectronTables,
    boundaries_cm: Floats,
    crystal: int,
    energies_kev: Floats,
) -> tuple[Floats, Floats]:
    """Each electron's deposit in the layer `crystal`, and the photons [photon, 4] of the others.

    An electron that reaches the crystal makes one pulse in any case, so its photons are dropped.
    """
    stopping, transport, radiated = tables
    deposit_kev = np.zeros(len(energies_kev))
    photons = np.empty((1024, 4))
    count = 0
    for electron in range(len(energies_kev)):
        energy_kev = energies_kev[electron]
        depth_cm = 0.0
        layer = 0
        cosine = math.sqrt(rng.random())
        before = count
        while energy_kev > LEAST_KEV and 0 <= layer < len(stopping):
            # The tables are read at the middle of a full step.
            middle_kev = max(energy_kev * (1 - _ENERGY_STEP / 2), LEAST_KEV)
            row = int(math.log(middle_kev / LEAST_KEV) * _ROWS_PER_LOG + 0.5)
            loss, scattering = stopping[layer, row], transport[layer, row]
            step_cm = min(_ENERGY_STEP * energy_kev / loss, _SCATTERING_STEP / scattering)
            hinge = rng.random()
            start = layer
            path_cm = 0.0
            emit_cm, emit_cosine = depth_cm, cosine
            for leg in range(2):
                leg_cm = step_cm * (1 - hinge if leg else hinge)
                ahead_cm = (boundaries_cm[layer + (cosine > 0)] - depth_cm) / cosine
                depth_cm += min(leg_cm, ahead_cm) * cosine
                path_cm += min(leg_cm, ahead_cm)
                if ahead_cm <= leg_cm:
                    layer += 1 if cosine > 0 else -1
                    break
                if not leg:
                    emit_cm = depth_cm
                    cosine = _turned(rng, cosine, _deflection(rng, math.exp(-step_cm * scattering)))
            energy_kev -= loss * path_cm
            if start == crystal:
                deposit_kev[electron] += loss * path_cm
            elif rng.random() < _EMITTING_SHARE:
                if count == len(photons):
                    photons = np.concatenate((photons, photons))
                share = rng.random()
                span = math.log(middle_kev / LEAST_KEV)
                # The photon's angle has the density 1 / (1 - beta c)^2 of a moving source.
                beta = math.sqrt(1 - (1 + middle_kev / ELECTRON_KEV) ** -2)
                at_rest = 2 * rng.random() - 1
                turn = (at_rest + beta) / (1 + beta * at_rest)
                number = radiated[start, row, int(share * PHOTON_STEPS)] * span * path_cm
                photons[count, DEPTH_CM] = emit_cm
                photons[count, COSINE] = _turned(rng, emit_cosine, turn)
                photons[count, ENERGY_KEV] = LEAST_KEV * math.exp(share * span)
                photons[count, WEIGHT] = number / _EMITTING_SHARE
                count += 1
        if layer == crystal:
            deposit_kev[electron] += energy_kev
        if deposit_kev[electron] > LEAST_KEV:
            count = before
    return deposit_kev, photons[:count]
