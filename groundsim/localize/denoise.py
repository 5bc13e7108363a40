"""Denoising of the stacked light curve, by Wiener shrinkage under a multi-scale prior.

The curve is split into scales by the undecimated tight frame of linear B-splines (Ron and Shen
1997). At scale j, three filters with taps 2^j cells apart act on the level of the scale before:

    level  [1, 2, 1] / 4,    slope  [-1, 0, 1] sqrt(2) / 4,    bend  [-1, 2, -1] / 4.

The frame is tight, so the transposed filters restore the curve exactly. It is undecimated, so the
result does not depend on where the burst lies on the grid, which would bias its timing.

The energy E at a scale and time is the local mean square of slope and bend, in units of their noise
variance. It is about 1 for noise alone. In the same units, the signal's variance S is one of three:

    smooth   a small fraction of the signal's energy at the next coarser scale,
    edge     a larger fraction of it,
    spike    max(E - 1, a minimum), whatever the coarser scale shows.

Each case has the Wiener gain S / (1 + S), and for Gaussian coefficients the posterior weight

    prior odds (1 + S)^(-dof / 2) exp(-dof E / (2 (1 + S))).

Slope and bend are multiplied by the weighted mean of the three gains. The work goes from coarse to
fine, and the gain times E is handed down as the signal's energy. The coarsest level is kept as it
is. The result approximates the curve's posterior mean, and assumes no pulse shape.
"""

import math

import numpy as np

from flightsw.numeric import Floats, inner_kernel, kernel

# These were tuned together for the least timing error on a mixture of smooth, spiky, sharp-edged
# and long bursts. Larger fractions and odds keep more fine structure, and more noise with it.
_SMOOTH_FRACTION = 0.01
_EDGE_FRACTION = 0.08
_EDGE_ODDS = 0.12  # against the smooth case
_SPIKES_PER_SCALE = 0.015  # the prior number of spikes in the whole curve
_LEAST_SPIKE_VARIANCE = 24.0  # A spike is expected to have E of at least 25, or 5 sigma.
_DOF = 1.0  # The weight of one E as evidence is low, since its neighbours repeat it.
# The coarsest scale has none above it, so this multiple of its own energy stands in.
_COARSEST_PARENT_RATIO = 4


@kernel
def denoise(values: Floats, weight: Floats) -> Floats:
    """The denoised `values` [cell]. `weight` [cell] is the inverse variance of each."""
    size = len(values)
    scales = max(1, int(math.log2(size)) - 2)  # The widest taps are at most size / 8 apart.
    slope = np.empty((scales, size))
    bend = np.empty((scales, size))
    squares = np.empty((scales, size))  # of slope and bend, over their noise variances
    level = values
    variance: Floats = np.empty(size)
    for at in range(size):
        variance[at] = 1 / weight[at]
    for scale in range(scales):
        level = _analyse(level, 1 << scale, slope[scale], bend[scale])
        variance = _smooth(variance, 1 << scale)  # of one cell, averaged over the filters' span
        slope_noise, bend_noise = _white_noise_variances(1 << scale)
        for at in range(size):
            both = slope[scale, at] ** 2 / slope_noise + bend[scale, at] ** 2 / bend_noise
            squares[scale, at] = both / (2 * variance[at])

    signal_energy = np.empty(size)
    for scale in range(scales - 1, -1, -1):
        step = 1 << scale
        energy = _smooth(squares[scale], step)
        spike_odds = _SPIKES_PER_SCALE * step / size
        coarsest = scale == scales - 1
        for at in range(size):
            parent = _COARSEST_PARENT_RATIO * energy[at] if coarsest else signal_energy[at]
            gain = _wiener_gain(energy[at], parent, spike_odds)
            signal_energy[at] = gain * energy[at]
            slope[scale, at] *= gain
            bend[scale, at] *= gain
        level = _synthesise(level, step, slope[scale], bend[scale])
    return level


@inner_kernel
def _wiener_gain(energy: float, parent: float, spike_odds: float) -> float:
    """The posterior mean of the gain. `parent` is the signal's energy at the coarser scale."""
    if parent <= 0.5 and energy <= 4:
        # Most cells are quiet, and take this short cut. There a spike is unlikely, and the other
        # two cases have S << 1 and fit alike, so the gain is the prior mean of S.
        return parent * (_SMOOTH_FRACTION + _EDGE_ODDS * _EDGE_FRACTION) / (1 + _EDGE_ODDS)
    spike = max(energy - 1, _LEAST_SPIKE_VARIANCE)
    offset = energy / (1 + spike)  # It cancels, but keeps the weights from all underflowing.
    total = gain = 0.0
    for odds, signal in (
        (1.0, parent * _SMOOTH_FRACTION),
        (_EDGE_ODDS, parent * _EDGE_FRACTION),
        (spike_odds, spike),
    ):
        log_likelihood = _DOF / 2 * (offset - energy / (1 + signal) - math.log1p(signal))
        posterior = odds * math.exp(log_likelihood)
        total += posterior
        gain += posterior * signal / (1 + signal)
    return gain / total


@inner_kernel
def _white_noise_variances(step: int) -> tuple[float, float]:
    """The variances of slope and bend, for white noise of variance 1 in the cells.

    The level that they act on is the noise under the triangle (step - |k|) / step^2. Its values
    are correlated at one step apart, and independent at two.
    """
    variance = (2 * step**2 + 1) / (3 * step**3)
    covariance = (step**2 - 1) / (6 * step**3)
    return variance / 4, (6 * variance - 8 * covariance) / 16


@kernel
def _mirrored(values: Floats, step: int, sign: float) -> Floats:
    """The values with `step` more at each end, which are their reflection times `sign`.

    The filters then need no test for the ends, and compile to vector instructions.
    """
    size = len(values)
    padded = np.empty(size + 2 * step)
    inner = padded[step:]
    for at in range(size):
        inner[at] = values[at]
    for at in range(step):
        padded[step - 1 - at], inner[size + at] = sign * values[at], sign * values[size - 1 - at]
    return padded


@kernel
def _smooth(values: Floats, step: int) -> Floats:
    """Apply the level filter."""
    result = np.empty_like(values)
    before = _mirrored(values, step, 1.0)
    after = before[2 * step :]
    for at in range(len(values)):
        result[at] = (before[at] + 2 * values[at] + after[at]) / 4
    return result


@kernel
def _analyse(level: Floats, step: int, slope: Floats, bend: Floats) -> Floats:
    """Return the next coarser level, and fill `slope` and `bend`."""
    coarser = np.empty_like(level)
    before = _mirrored(level, step, 1.0)
    after = before[2 * step :]
    for at in range(len(level)):
        coarser[at] = (before[at] + 2 * level[at] + after[at]) / 4
        slope[at] = (after[at] - before[at]) * math.sqrt(2) / 4
        bend[at] = level[at] - coarser[at]
    return coarser


@kernel
def _synthesise(level: Floats, step: int, slope: Floats, bend: Floats) -> Floats:
    """Return the next finer level. This is the transpose of `_analyse`, and undoes it."""
    levels = _mirrored(level, step, 1.0)
    bends = _mirrored(bend, step, 1.0)
    slopes = _mirrored(slope, step, -1.0)
    later_levels, later_bends = levels[2 * step :], bends[2 * step :]
    finer = np.empty_like(level)
    later_slopes = slopes[2 * step :]
    for at in range(len(level)):
        from_level = levels[at] + 2 * level[at] + later_levels[at]
        finer[at] = (from_level - bends[at] + 2 * bend[at] - later_bends[at]) / 4
        finer[at] += (slopes[at] - later_slopes[at]) * math.sqrt(2) / 4
    return finer
