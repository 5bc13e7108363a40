"""The goodness of fit of the final model: do all satellites show one light curve?

Each plate's counts are compared with what the other satellites predict for it, in runs of 1, 4, 16
and more bins. A run with the residual X has the significance X / sqrt(V), where V holds

- the Poisson variance and the noise of the prediction, which add up bin by bin;
- the error of the background's polynomial, and a tolerance on the predicted burst. Both are
  coherent within a run.

A slow, bright source would hide a brief one within that tolerance. So each run is also compared
with the mean of its two neighbours, and the tolerance then applies to the step between them.

A satellite misfits if its worst run, of either sign, is significant. One such satellite may have
a faulty detector, and its own errors are widened (see `arrival`). If several misfit, the model is
wrong: typically there is a second source, with other delays and other amplitudes.

The size of the misfit is eps^2 = sum(X^2 - V) / sum(S^2) over the runs of the worst length, where
S is the predicted burst. A distortion of that relative size can move an arrival time by up to
eps / omega, where omega is the template's rms angular frequency.
"""

import math
from typing import NamedTuple

import numpy as np

from flightsw.numeric import Floats
from groundsim.localize.fit_state import UNPREDICTED, FitState

# Noise passes this once in 1e9 runs. The margin covers Poisson tails and the template's smoothing.
_MISFIT_SIGMA = 6.0
# Detectors with different energy bands see pulse shapes that differ by about this fraction.
_SHAPE_TOLERANCE = 0.2
_BRIEF_S = 0.6
_LEAST_RUN_COUNTS = 10.0  # This is added to V, since the tail at few counts is far from Gaussian.


class Misfit(NamedTuple):
    satellites: list[str]
    sigma: float  # the median of their worst runs
    distortion: float  # the median of their eps
    time_s: float | None  # of those runs, if they are brief


class _Run(NamedTuple):
    sigma: float
    distortion: float
    time_s: float
    length_s: float


def find_misfit(states: list[FitState]) -> Misfit | None:
    """The misfit, if at least a third of the timed satellites show one, and at least two."""
    tested = {
        state.spacecraft.name: _worst_run(state)
        for state in states
        if state.others_flux is not None
    }
    bad = {name: each for name, each in tested.items() if each.sigma > _MISFIT_SIGMA}
    if len(bad) < max(2, len(tested) / 3):
        return None
    sigma, distortion, time_s, length_s = np.median(list(bad.values()), axis=0).tolist()
    return Misfit(sorted(bad), sigma, distortion, time_s if length_s < _BRIEF_S else None)


def _worst_run(state: FitState) -> _Run:
    """A satellite's worst run, with eps at that length."""
    assert state.others_flux is not None and state.others_variance is not None
    interval = state.interval
    flux = np.maximum(state.others_flux, 0)
    exposure_s = state.exposure_s * (state.others_variance < UNPREDICTED)[:, None]
    used = exposure_s > 0
    response = state.significant_amplitude * exposure_s
    source = response * flux[:, None]
    summed = state.by_plate(source)
    prediction = state.by_plate(response) ** 2 * state.others_variance[:, None]
    prediction += state.aliasing_variance(summed)
    tolerance = _SHAPE_TOLERANCE + state.pile_up_error(flux).max(initial=0)
    tolerance = tolerance + state.saturation_error()[:: state.channels]
    by_bin = [
        state.by_plate(state.residual(source) * used),
        summed,
        state.by_plate((interval.background + source) * used, 2) + prediction,
    ]
    sums = np.array(by_bin)
    gradient = exposure_s[:, :, None] * interval.basis[:, None]
    worst = _Run(0.0, 0.0, 0.0, 0.0)
    bins = 1
    while sums.shape[1] > 2:
        residual, predicted, counting = sums
        propagated = np.einsum("bpi,pij,bpj->bp", gradient, interval.covariance, gradient)
        noise = counting + state.by_plate(propagated, 2)
        tests = [(0, residual, predicted, noise), (1, *_against_neighbours(*sums))]
        for first, excess, signal, variance in tests:
            sigmas = abs(excess) / np.sqrt(variance + (tolerance * signal) ** 2 + _LEAST_RUN_COUNTS)
            if sigmas.max() > worst.sigma:
                power = max(float((excess**2 - variance).sum()), 0) / ((signal**2).sum() + 1)
                row = (first + int(sigmas.max(axis=1).argmax())) * bins
                length_s = bins * interval.bin_s
                time_s = float(interval.curve.start_s[row]) + length_s / 2
                worst = _Run(float(sigmas.max()), min(1.0, math.sqrt(power)), time_s, length_s)
        starts = np.arange(0, sums.shape[1], 4)
        bins = 4 * bins
        sums = np.add.reduceat(sums, starts, axis=1)
        gradient = np.add.reduceat(gradient, starts)
    return worst


def _against_neighbours(
    residual: Floats, predicted: Floats, variance: Floats
) -> tuple[Floats, Floats, Floats]:
    """Each inner run's residual less its neighbours' mean, the predicted step, and the variance."""
    step = np.ptp([predicted[:-2], predicted[1:-1], predicted[2:]], axis=0)
    excess = residual[1:-1] - (residual[:-2] + residual[2:]) / 2
    return excess, step, variance[1:-1] + (variance[:-2] + variance[2:]) / 4
