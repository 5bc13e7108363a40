"""Whether all parts of the light curve give the same delays, as those of one source must.

Two smooth sources can fit one template within the tolerance of `goodness`, and yet pull the delays
towards a place where neither is. So the window is cut into parts with equal timing information.
In the symbols of `arrival`, one satellite's delay in one part is off by

    dt = sum(A g (s - A w f)) / I,    with the variance 1 / I,    I = A^2 sum(w g^2).

A term for each satellite and one for each part are fitted to this table. For n satellites and m
parts, the rest is a chi-square with (n - 1)(m - 1) degrees of freedom.

With channels, a satellite that sees a harder burst may see narrower pulses. Each part then has one
more term, in proportion to the mean channel that the satellite's timing comes from.
"""

import math

import numpy as np
from scipy.special import chdtrc

from flightsw.numeric import Floats
from groundsim.localize.aliasing import RESOLVED_BELOW
from groundsim.localize.fit_state import FitState

_PARTS = 6
_P_VALUE = 1e-5
# Pulse shapes may differ by this fraction, beside the error from pile-up. That moves a delay by the
# same fraction of the template's time scale.
_SHAPE_TOLERANCE = 0.01
_FITTING_ROUNDS = 10


def delay_drift(states: list[FitState], timescale: float) -> float:
    """The rms by which the parts' delays differ, if that is significant, and otherwise 0.

    It is in cells, as is `timescale`, the inverse of the template's rms angular frequency.
    """
    timed = [each for each in states if each.score_terms is not None]
    # Bins that do not resolve the burst make its rise and its fall disagree by themselves.
    if len(timed) < 3 or max(each.sharpness for each in timed) >= RESOLVED_BELOW:
        return 0.0
    score, information = _by_part(timed)
    offset = score / information
    tolerance = _SHAPE_TOLERANCE + np.array(
        [each.pile_up_error(each.flux).max() + each.saturation_error().max() for each in timed]
    )
    # The template's own noise is that of the other satellites together.
    variance = len(timed) / (len(timed) - 1) / information + (tolerance[:, None] * timescale) ** 2
    hardness = np.array([[each.timing_channel] for each in timed])
    hardness = hardness - np.average(hardness * np.ones(_PARTS), 0, 1 / variance)
    spectral = timed[0].channels > 1 and len(timed) > 3
    for _ in range(_FITTING_ROUNDS):
        if spectral:
            weighted = hardness / variance
            offset -= hardness * (weighted * offset).sum(0) / ((weighted * hardness).sum(0) + 1e-30)
        for axis in (0, 1):
            offset -= np.average(offset, axis, 1 / variance, keepdims=True)
    chi2 = float((offset**2 / variance).sum())
    dof = (len(timed) - 1 - spectral) * (_PARTS - 1)
    if chdtrc(dof, chi2) > _P_VALUE:
        return 0.0
    return math.sqrt((chi2 - dof) / dof / float(np.mean(1 / variance)))


def _by_part(states: list[FitState]) -> Floats:
    """The sums of the score and of the information, [2, satellite, part]."""
    terms = [each.score_terms for each in states if each.score_terms is not None]
    cells, _, information = np.concatenate(terms, axis=1)
    shares = np.arange(1, _PARTS) / _PARTS
    edges = np.quantile(cells, shares, weights=information + 1e-300, method="inverted_cdf")
    sums = [
        [np.bincount(np.searchsorted(edges, cell), each, _PARTS) for each in (score, weight)]
        for cell, score, weight in terms
    ]
    return np.asarray(np.transpose(sums, (1, 0, 2)) + np.array([0, 1e-30])[:, None, None])
