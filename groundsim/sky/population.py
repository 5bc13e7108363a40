"""How bright, how long and how hard bursts are."""

import numpy as np

from groundsim.core.spectra import CutoffPowerLaw

FLUX_BINS = ((1.5, 2.0), (2.0, 3.0), (3.0, 6.0), (6.0, 100.0))  # the paper's, in ph/cm2/s
BINNED_FLUXES = (FLUX_BINS[0][0], FLUX_BINS[-1][1])
FLUX_RANGE = (0.65, 1300.0)

# These describe the 583 bursts with T90 under 2 s in Fermi-GBM's burst catalogue, of which 368 have
# a spectrum at their peak. The scatter includes the catalogue's measurement errors.
_T90_SHARES = (0.0, 0.05, 0.16, 0.5, 0.84, 0.95, 1.0)
_T90_QUANTILES_S = (0.016, 0.08, 0.192, 0.576, 1.344, 1.728, 2.0)
# ln(2 + alpha) and ln(E_peak) are taken as jointly normal.
_MEDIAN_SPECTRUM = CutoffPowerLaw(-0.39, 534.0)
_LOG_INDEX_SIGMA, _LOG_PEAK_SIGMA, _CORRELATION = 0.335, 0.88, -0.39
_MOST_SIGMA = 2.5


def flux_at(share: float, faintest: float, brightest: float) -> float:
    """The peak flux below which that share of the bursts lies.

    The counts are Euclidean, N(> flux) ~ flux^(-3/2), between the two limits.
    """
    return float((faintest**-1.5 + share * (brightest**-1.5 - faintest**-1.5)) ** (-2 / 3))


def draw_flux(rng: np.random.Generator, faintest: float, brightest: float) -> float:
    return flux_at(rng.uniform(), faintest, brightest)


def draw_t90_s(rng: np.random.Generator) -> float:
    return float(np.exp(np.interp(rng.uniform(), _T90_SHARES, np.log(_T90_QUANTILES_S))))


def draw_spectrum(rng: np.random.Generator) -> CutoffPowerLaw:
    """A short burst's spectrum. It does not depend on the burst's flux or duration."""
    one, other = np.clip(rng.standard_normal(2), -_MOST_SIGMA, _MOST_SIGMA)
    mixed = _CORRELATION * one + np.sqrt(1 - _CORRELATION**2) * other
    alpha = (2 + _MEDIAN_SPECTRUM.alpha) * np.exp(_LOG_INDEX_SIGMA * mixed) - 2
    return CutoffPowerLaw(
        float(alpha), float(_MEDIAN_SPECTRUM.epeak_kev * np.exp(_LOG_PEAK_SIGMA * one))
    )
