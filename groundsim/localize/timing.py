"""The likelihood of a direction, from the arrival times.

Satellite k at the position r[k] has the likelihood L[k] for its arrival time (see `delays`). Their
common origin t0 is integrated out with a flat prior, so that the direction n has

    L(n) = integral of product(L[k](t0 - r[k] . n / c)) dt0.

Each satellite enters once. A product of the annuli of all pairs would count its error many times.

If every L[k] is Gaussian, the integral is proportional to the integrand at the weighted mean of
t[k] + r[k] . n / c. Otherwise it is a sum over equally spaced nodes round that mean.
"""

import math
from dataclasses import replace

import numpy as np

from flightsw.numeric import Floats, Ints, kernel
from groundsim.localize.delays import Delay, weighted_baselines

# The nodes cover this many sigma of t0 on each side.
_NODE_SPAN_SIGMA = 4
# The nodes on each side, for smooth likelihoods and at most. Narrow peaks need more of them.
_SMOOTH_NODES, _MOST_NODES = 3, 20
_LEAST_DENSITY = 1e-12  # of a table's peak, which keeps its logarithm finite
# The columns of the array of delays.
_MEAN, _SIGMA, _FIRST, _STEP = range(4)


class TimingLikelihood:
    """ln L up to a constant. `finest_rad` is the sigma of its narrowest feature on the sky."""

    def __init__(self, delays: list[Delay]) -> None:
        self._delays = delays
        _, self._baseline_s = weighted_baselines(delays)
        # No offset on the sky has more Fisher information than this matrix's largest eigenvalue.
        peaks = [replace(each, sigma_s=each.finest_s) for each in delays]
        weight, baseline_s = weighted_baselines(peaks)
        information = np.linalg.eigvalsh(baseline_s.T * weight @ baseline_s)[-1]
        self.finest_rad = 1 / math.sqrt(max(information, 1e-12))

    def __call__(self, directions: Floats, blur_rad: float) -> Floats:
        """ln L [pixel] for GCRS `directions` [pixel, 3], smoothed over about `blur_rad`."""
        # An offset within a pixel moves all delays together. Independent errors stand in for it,
        # and those average down over the satellites, which the square root makes up for.
        delay_blur_rad = blur_rad * math.sqrt(max(1.0, len(self._delays) / 3))
        blur_s = delay_blur_rad * np.linalg.norm(self._baseline_s, axis=1)
        delays = [
            each.blurred(float(blur)) for each, blur in zip(self._delays, blur_s, strict=True)
        ]
        tables = [_log_density(each) for each in delays]
        bounds = np.cumsum([0, *map(len, tables)])
        columns = np.array(
            [(each.mean_s, each.sigma_s, each.first_s, each.step_s) for each in delays]
        )
        lead_s = directions @ self._baseline_s.T
        return _marginalise_origin(lead_s, columns, np.concatenate(tables), bounds, _nodes(delays))


def _log_density(delay: Delay) -> Floats:
    if delay.density is None:
        return np.zeros(0)
    return np.asarray(np.log(np.maximum(delay.density / delay.density.max(), _LEAST_DENSITY)))


def _nodes(delays: list[Delay]) -> int:
    """The number of nodes on each side of the mean."""
    if all(each.density is None for each in delays):
        return 0
    peak_information = sum(each.finest_s**-2 for each in delays)
    overall_information = sum(each.sigma_s**-2 for each in delays)
    width_ratio = math.sqrt(peak_information / overall_information)
    return int(min(_MOST_NODES, _SMOOTH_NODES * width_ratio + 0.5))


@kernel
def _marginalise_origin(
    lead_s: Floats, delays: Floats, tables: Floats, bounds: Ints, nodes: int
) -> Floats:
    """ln L [pixel], from r . n / c in `lead_s` [pixel, satellite] and `delays` [satellite, column].

    The table of ln L[k] is `tables[bounds[k] : bounds[k + 1]]`, which is empty for a Gaussian.
    """
    weight = 1 / delays[:, _SIGMA] ** 2
    node_step_s = _NODE_SPAN_SIGMA / math.sqrt(weight.sum()) / max(nodes, 1)
    result = np.empty(len(lead_s))
    log_integrand = np.empty(2 * nodes + 1)
    for pixel in range(len(lead_s)):
        origin_s = 0.0
        for k in range(len(delays)):
            origin_s += weight[k] * (delays[k, _MEAN] + lead_s[pixel, k])
        origin_s /= weight.sum()
        for node in range(len(log_integrand)):
            total = 0.0
            for k in range(len(delays)):
                arrival_s = origin_s + (node - nodes) * node_step_s - lead_s[pixel, k]
                value = -0.5 * weight[k] * (arrival_s - delays[k, _MEAN]) ** 2
                size = bounds[k + 1] - bounds[k]
                if size:
                    position = (arrival_s - delays[k, _FIRST]) / delays[k, _STEP]
                    at = bounds[k] + int(min(max(position, 0.0), size - 2.0))
                    if 0 <= position < size - 1:
                        value = tables[at] + (position % 1) * (tables[at + 1] - tables[at])
                    else:
                        # Beyond the table the Gaussian goes on, but never above the table's end.
                        value = min(value, tables[at])
                total += value
            log_integrand[node] = total
        highest = max(log_integrand)
        integral = 0.0
        for value in log_integrand:
            integral += math.exp(value - highest)
        result[pixel] = highest + math.log(integral)
    return result
