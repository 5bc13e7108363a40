"""The spectrum of a measured burst, and how it changes from pulse to pulse.

The template's pulses keep their places and widths. In each band of measured energy, their heights
are fitted again to that band's counts. A cut-off power law is then fitted to the bands' totals.

The file does not hold its instrument's response. It is assumed to be that of a NaI detector of
Fermi-GBM seen face on: 1.27 cm of crystal that absorbs a photon whole or not at all.
"""

from collections.abc import Mapping

import numpy as np
from scipy.optimize import least_squares, nnls

from flightsw.numeric import Floats
from groundsim.core.lightcurve import CumulativeCounts, LightCurve
from groundsim.core.spectra import TYPICAL_BURST, CutoffPowerLaw, integrated
from groundsim.sky.emission import BAND_MIDDLES_KEV
from groundsim.sky.profiles import Profile
from groundsim.sky.template import TemplatePulses
from groundsim.spacecraft.detector.materials import GRID_KEV, cross_sections, material

MEASURED_BANDS_KEV = ((25.0, 50.0), (50.0, 100.0), (100.0, 300.0), (300.0, 900.0))
_CRYSTAL_CM = 1.27
_RESPONSE_ERROR = 0.05
_LEAST_BAND_SIGMA = 3.0  # a fainter band takes the shape of the whole
# Four bands leave a faint spectrum open, so GBM's scatter in alpha and ln E_peak is a prior.
_PRIOR_SIGMA = np.array([0.6, 1.0])
_FLANK_S = 10.0


def measured_emission(
    pulses: TemplatePulses, curves: Mapping[tuple[float, float], LightCurve]
) -> tuple[CutoffPowerLaw, list[Profile]]:
    """The spectrum, and a shape for each of the bands of `Emission`. `curves` are by band."""
    shapes = []
    totals = []
    variances = []
    for curve in curves.values():
        heights, total, variance = _band_heights(pulses, curve)
        clear = total > _LEAST_BAND_SIGMA * np.sqrt(variance) and heights.any()
        shapes.append(pulses.profile(heights if clear else None))
        totals.append(total)
        variances.append(variance + (_RESPONSE_ERROR * total) ** 2)
    bands = np.array(list(curves))
    nearest = abs(np.log(BAND_MIDDLES_KEV)[:, None] - np.log(bands).mean(axis=1)).argmin(axis=1)
    spectrum = _fitted_spectrum(bands, np.array(totals), np.array(variances))
    return spectrum, [shapes[each] for each in nearest]


def _band_heights(pulses: TemplatePulses, curve: LightCurve) -> tuple[Floats, float, float]:
    """The pulses' heights in one band, and the band's excess counts with their variance."""
    edges_s = pulses.edges_s
    cumulative = CumulativeCounts(curve)
    counts, exposure = np.diff(cumulative.up_to(edges_s), axis=1)
    flanks_s = np.array([edges_s[0] - _FLANK_S, edges_s[0], edges_s[-1], edges_s[-1] + _FLANK_S])
    outside = np.diff(cumulative.up_to(flanks_s), axis=1)[:, [0, 2]].sum(axis=1)
    counts = counts.sum(axis=1)
    exposure = exposure.mean(axis=1)
    shapes = pulses.shapes((edges_s[1:] + edges_s[:-1]) / 2).T * exposure[:, None]
    # The background is one more level, which the flanks enter as one more bin.
    design = np.vstack(
        [np.column_stack([shapes, exposure]), [*np.zeros(shapes.shape[1]), outside[1].mean()]]
    )
    counts = np.append(counts, outside[0].sum())
    variance = design[:, -1] * counts.sum() / design[:, -1].sum() + 0.1
    for _ in range(3):  # The weights follow the model, which leads to the Poisson fit.
        fit = nnls(design / np.sqrt(variance)[:, None], counts / np.sqrt(variance))[0]
        variance = design @ fit + 0.1
    areas = shapes.sum(axis=0)
    covariance = np.linalg.pinv(design.T / variance @ design)[:-1, :-1]
    return fit[:-1], float(areas @ fit[:-1]), float(areas @ covariance @ areas) + 1


def _fitted_spectrum(bands_kev: Floats, counts: Floats, variances: Floats) -> CutoffPowerLaw:
    attenuation = cross_sections([material("NaI")]).total[0]
    prior = np.array([TYPICAL_BURST.alpha, np.log(TYPICAL_BURST.epeak_kev)])

    def residuals(parameters: Floats) -> Floats:
        spectrum = CutoffPowerLaw(parameters[0], np.exp(parameters[1]))

        def detected(energy_kev: Floats) -> Floats:
            depth = _CRYSTAL_CM * np.interp(energy_kev, GRID_KEV, attenuation)
            return np.asarray(spectrum(energy_kev) * -np.expm1(-depth))

        model = np.array([integrated(detected, each)[0] for each in bands_kev])
        model *= (model * counts / variances).sum() / (model**2 / variances).sum()
        return np.append((model - counts) / np.sqrt(variances), (parameters - prior) / _PRIOR_SIGMA)

    best = least_squares(residuals, prior, bounds=([-1.9, np.log(20)], [2, np.log(1e4)])).x
    return CutoffPowerLaw(float(best[0]), float(np.exp(best[1])))
