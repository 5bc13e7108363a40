"""Scintillators, and the pulse heights that each kind of source makes in them."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.special import factorial, ndtr

from flightsw.numeric import Floats

WINDOW_KEV = (25, 150)
THRESHOLD_KEV = 20  # smaller pulses do not start the electronics
UPPER_LEVEL_KEV = 1000
PARTICLE_KEV = 5600.0  # a minimum-ionising particle in 1 cm of CsI
SOFT, BURST = 0, 1  # the two spectra
_HEIGHTS_KEV = np.arange(THRESHOLD_KEV, 2000) + 0.5
MOST_PILED = 64


@dataclass(frozen=True)
class Scintillator:
    """Pulses within `peaking_s` of the first add up. The dead times count from the first, and do not extend."""

    peaking_s: float
    dead_s: float
    particle_dead_s: float
    veto_s: float  # pulses this close in two plates are both rejected
    resolution: float  # FWHM over energy at 60 keV

    @property
    def ideal(self) -> bool:
        return self.dead_s == 0


# Peaking times are the decay times, and dead times start from Fermi-GBM's. The rest is assumed.
SCINTILLATORS = {
    "ideal": Scintillator(0.0, 0.0, 0.0, 0.0, 0.0),
    "csi": Scintillator(1e-6, 2.6e-6, 10e-6, 0.5e-6, 0.25),
    "nai": Scintillator(0.25e-6, 2.6e-6, 10e-6, 0.5e-6, 0.15),
    "gagg": Scintillator(0.1e-6, 1e-6, 4e-6, 0.25e-6, 0.25),
}


def diffuse_spectrum(energy_kev: Floats) -> Floats:
    """The cosmic X-ray background in ph/cm2/s/sr/keV (Ajello et al. 2008; the paper prints the indices' signs
    wrong).
    """
    return np.asarray(0.1015 / ((energy_kev / 30) ** 1.32 + (energy_kev / 30) ** 2.88))


def burst_spectrum(energy_kev: Floats) -> Floats:
    """An assumed cut-off power law: index -0.6, peak energy 400 keV."""
    return np.asarray(energy_kev**-0.6 * np.exp(-1.4 * energy_kev / 400))


@functools.cache
def height_rates(scintillator: Scintillator) -> Floats:
    """For each spectrum, pulses in each keV from the threshold up, for one pulse in the window."""
    energy = np.arange(10, 2000) + 0.5
    absorbed = np.minimum(1.0, 170 / energy)  # roughly, for 1 cm
    sigma = np.maximum(scintillator.resolution / 2.355 * np.sqrt(60 * energy), 1e-3)
    response = np.diff(
        ndtr((np.append(_HEIGHTS_KEV - 0.5, 2000)[:, None] - energy) / sigma), axis=0
    )
    rates = np.stack(
        [
            response @ (spectrum(energy) * absorbed)
            for spectrum in (diffuse_spectrum, burst_spectrum)
        ]
    )
    inside = (WINDOW_KEV[0] < _HEIGHTS_KEV) & (WINDOW_KEV[1] > _HEIGHTS_KEV)
    return np.asarray(
        rates * (inside if scintillator.ideal else 1) / rates[:, inside].sum(axis=1, keepdims=True)
    )


def draw_heights(
    scintillator: Scintillator, spectrum: int, count: int, rng: np.random.Generator
) -> Floats:
    cumulative = np.append(0.0, np.cumsum(height_rates(scintillator)[spectrum]))
    edges = np.append(_HEIGHTS_KEV - 0.5, 2000)
    return np.asarray(np.interp(rng.uniform(0, cumulative[-1], count), cumulative, edges))


@functools.cache
def pile_up_table(scintillator: Scintillator) -> Floats:
    """`[a, b]`: the chances that a soft and b burst pulses add up to the window, and to over the upper level."""
    step = 0.5  # holds the half keV of each height's centre exactly
    size = int(UPPER_LEVEL_KEV / step) + 1
    single = np.zeros((2, size))
    rates = height_rates(scintillator)
    below = _HEIGHTS_KEV < UPPER_LEVEL_KEV
    single[:, (_HEIGHTS_KEV[below] / step).astype(int)] = rates[:, below] / rates.sum(
        axis=1, keepdims=True
    )
    spectra = np.fft.rfft(single, 4096)
    heights = np.arange(size) * step
    # A sum that lands on an edge stands for a spread to both sides of it.
    in_window = np.sign(heights - WINDOW_KEV[0]) / 2 - np.sign(heights - WINDOW_KEV[1]) / 2
    table = np.zeros((MOST_PILED, MOST_PILED, 2))
    sums = np.zeros((MOST_PILED, size))
    sums[0, 0] = 1.0
    for soft in range(1, MOST_PILED):
        sums[soft] = np.fft.irfft(np.fft.rfft(sums[soft - 1], 4096) * spectra[SOFT])[:size]
    for burst in range(MOST_PILED):
        table[:, burst, 0], table[:, burst, 1] = sums @ in_window, 1 - sums.sum(axis=1)
        sums = np.fft.irfft(np.fft.rfft(sums, 4096) * spectra[BURST])[:, :size]
    return np.clip(table, 0, 1)


@functools.cache
def pile_up_loss_s(scintillator: Scintillator) -> float:
    """The dead time for each count that would cost as many counts as pile-up does, in a burst of 100,000 a second."""
    if scintillator.ideal:
        return 0.0
    rate = 1e5
    in_window = pile_up_table(scintillator)[0, 1:, 0]
    mean, more = (
        rate * height_rates(scintillator)[BURST].sum() * scintillator.peaking_s,
        np.arange(len(in_window)),
    )
    followers = np.exp(-mean) * mean**more / factorial(more)
    return float((in_window[0] / (followers @ in_window) - 1) / rate)
