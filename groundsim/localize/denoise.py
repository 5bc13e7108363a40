"""The light curve that a noisy stack supports: its posterior mean under a multi-scale prior.

The stack is split into scales by an undecimated tight frame of linear B-splines. At each scale and time, the
signal's variance is one of three: a small share of that of the next coarser scale (the curve is smooth
here), a large share (an edge), or, rarely, unrelated to it (a spike from nowhere). Each gives a Wiener gain,
and they are averaged by their posterior weights. No pulse shape is assumed.
"""

import math

import numpy as np

from flightsw.numeric import Floats, kernel

# Set for the least timing error on a mixture of smooth, spiky, sharp-edged and long bursts.
_SMOOTH_SHARE, _EDGE_SHARE = 0.01, 0.08
_EDGE_ODDS = 0.12
_SPIKES_A_SCALE = 0.015
_LEAST_SPIKE_VARIANCE = 24.0
_DOF = 1.0  # the weight of one local energy as evidence; low, since its neighbours repeat it


@kernel
def denoise(values: Floats, weight: Floats) -> Floats:
    """`weight` is the inverse variance of each value."""
    size = len(values)
    scales = max(1, int(math.log2(size)) - 2)
    slope, bend, noise = (
        np.empty((scales, size)),
        np.empty((scales, size)),
        np.empty((scales, size)),
    )
    level = values.copy()
    variance: Floats = 1 / weight
    for scale in range(scales):
        level = _split(level, 1 << scale, slope[scale], bend[scale])
        variance = _smooth(variance, 1 << scale)
        noise[scale] = variance
    parent = np.empty(size)
    for scale in range(scales - 1, -1, -1):
        slope_noise, bend_noise = _noise_gains(scale)
        energy = _smooth(
            (slope[scale] ** 2 / slope_noise + bend[scale] ** 2 / bend_noise) / (2 * noise[scale]),
            1 << scale,
        )
        spike_odds = _SPIKES_A_SCALE * (1 << scale) / size
        for at in range(size):
            seen = energy[at]
            above = parent[at] if scale < scales - 1 else 4 * seen
            gain = above * (_SMOOTH_SHARE + _EDGE_ODDS * _EDGE_SHARE) / (1 + _EDGE_ODDS)
            if above > 0.5 or seen > 4:
                total = gain = 0.0
                spike = max(seen - 1, _LEAST_SPIKE_VARIANCE)
                for odds, signal in (
                    (1.0, above * _SMOOTH_SHARE),
                    (_EDGE_ODDS, above * _EDGE_SHARE),
                    (spike_odds, spike),
                ):
                    chance = odds * math.exp(
                        _DOF / 2 * (seen / (1 + spike) - seen / (1 + signal) - math.log1p(signal))
                    )
                    total += chance
                    gain += chance * signal / (1 + signal)
                gain /= total
            parent[at] = gain * seen
            slope[scale, at] *= gain
            bend[scale, at] *= gain
        level = _merge(level, 1 << scale, slope[scale], bend[scale])
    return level


@kernel
def _noise_gains(scale: int) -> tuple[float, float]:
    """Variance of the two details for white noise of variance 1: the level so far is a triangle's average."""
    step = 1 << scale
    own = (2 * step**2 + 1) / (3 * step**3)
    next_door = (step**2 - 1) / (6 * step**3)
    return own / 4, (6 * own - 8 * next_door) / 16


@kernel
def _smooth(values: Floats, step: int) -> Floats:
    result, last = np.empty_like(values), len(values) - 1
    for at in range(len(values)):
        result[at] = (
            values[_mirror(at - step, last)] + 2 * values[at] + values[_mirror(at + step, last)]
        ) / 4
    return result


@kernel
def _mirror(at: int, last: int) -> int:
    return -at - 1 if at < 0 else 2 * last + 1 - at if at > last else at


@kernel
def _split(level: Floats, step: int, slope: Floats, bend: Floats) -> Floats:
    coarser, last = np.empty_like(level), len(level) - 1
    for at in range(len(level)):
        before, after = level[_mirror(at - step, last)], level[_mirror(at + step, last)]
        coarser[at] = (before + 2 * level[at] + after) / 4
        slope[at] = (after - before) * math.sqrt(2) / 4
        bend[at] = level[at] - coarser[at]
    return coarser


@kernel
def _merge(level: Floats, step: int, slope: Floats, bend: Floats) -> Floats:
    finer, last = np.empty_like(level), len(level) - 1
    for at in range(len(level)):
        before, after = _mirror(at - step, last), _mirror(at + step, last)
        # A mirrored slope changes its sign.
        rising = (slope[before] if at >= step else -slope[before]) - (
            slope[after] if at + step <= last else -slope[after]
        )
        finer[at] = (
            level[before] + 2 * level[at] + level[after] - bend[before] + 2 * bend[at] - bend[after]
        ) / 4
        finer[at] += rising * math.sqrt(2) / 4
    return finer
