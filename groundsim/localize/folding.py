"""Kernels that carry a light curve between the template's grid and a satellite's bins.

The template F is known at the centres of equal cells, where cell j runs from j to j + 1. It is
linear between the centres and level beyond the ends. Bin edges and shifts are in cells as well.
For bin i and plate p of one satellite, the kernels use

    n[i, p]   counts
    b[i, p]   background, counts
    e[i, p]   exposure, s
    a[p]      amplitude, counts/s for a template of 1
    f[i]      flux: the mean of F over the bin, after the satellite's shift is taken off its edges
    v[i, p] = b + a e max(f, 0), the Poisson variance under the current model.

Least squares with the weights 1 / v, repeated as the model improves, has the maximum of the Poisson
likelihood as its fixed point, because both solve sum((n - model) d(model) / v) = 0.
"""

import math
from dataclasses import dataclass

import numpy as np

from flightsw.numeric import Floats, inner_kernel, kernel


@dataclass(frozen=True)
class TimeGrid:
    """The template's cells, on the clock of a satellite whose delay is 0."""

    origin_s: float
    step_s: float
    cells: int

    def position(self, time_s: Floats) -> Floats:
        """Times in cells from the origin."""
        return (time_s - self.origin_s) / self.step_s

    def mean_time_s(self, weight: Floats) -> float:
        """The mean time of the cells, under `weight` [cell]."""
        mean = float(np.average(np.arange(self.cells) + 0.5, weights=weight))
        return self.origin_s + self.step_s * mean


@kernel
def integral_table(values: Floats) -> Floats:
    """The integral of the template `values` [cell], as coefficients c [cell, 3] for `fold`.

    From the first cell's centre to x past the centre of cell j, the integral is
    c[j, 0] + c[j, 1] x + c[j, 2] x^2.
    """
    table = np.zeros((len(values), 3))
    table[0, 1] = values[0]
    for cell in range(len(values) - 1):
        table[cell + 1, 1] = values[cell + 1]
        table[cell, 2] = (values[cell + 1] - values[cell]) / 2
        table[cell + 1, 0] = table[cell, 0] + (values[cell] + values[cell + 1]) / 2
    return table


@inner_kernel
def _integral(table: Floats, position: float) -> float:
    if position < 0.5:
        return float(table[0, 1] * (position - 0.5))
    cell = min(int(position - 0.5), len(table) - 1)
    rest = position - 0.5 - cell
    return float(table[cell, 0] + rest * (table[cell, 1] + rest * table[cell, 2]))


@kernel
def fold(table: Floats, start: Floats, stop: Floats, shift: float) -> Floats:
    """The flux f [bin] in the bins from `start` to `stop`, for a burst that is `shift` late."""
    flux = np.empty(len(start))
    last_edge = np.inf
    upper = 0.0
    for row in range(len(start)):
        # Most bins start where the last one stopped, which saves half of the work.
        adjoins = abs(start[row] - last_edge) < 1e-7
        lower = upper if adjoins else _integral(table, start[row] - shift)
        upper = _integral(table, stop[row] - shift)
        last_edge = stop[row]
        flux[row] = (upper - lower) / (stop[row] - start[row])
    return flux


@kernel
def matched_filter(
    table: Floats, start: Floats, stop: Floats, shifts: Floats, signal: Floats, weight: Floats
) -> Floats:
    """The template's significance at each of `shifts`: z = sum(s f) / sqrt(sum(w f^2)).

    The signal s and the weight w are [bin], from `combine_plates`.
    """
    significance = np.empty(len(shifts))
    for trial in range(len(shifts)):
        flux = fold(table, start, stop, shifts[trial])
        overlap = norm = 0.0
        for row in range(len(flux)):
            overlap += signal[row] * flux[row]
            norm += weight[row] * flux[row] * flux[row]
        significance[trial] = overlap / math.sqrt(norm + 1e-300)
    return significance


@kernel
def spread(start: Floats, stop: Floats, shift: float, columns: Floats, cells: int) -> Floats:
    """Share `columns` [column, bin] among the cells that each bin overlaps, [column, cell]."""
    result = np.zeros((len(columns), cells))
    for row in range(len(start)):
        low, high = start[row] - shift, stop[row] - shift
        for cell in range(max(0, math.floor(low)), min(cells, math.ceil(high))):
            fraction = (min(high, cell + 1) - max(low, cell)) / (high - low)
            for column in range(len(columns)):
                result[column, cell] += fraction * columns[column, row]
    return result


@kernel
def combine_plates(
    counts: Floats, background: Floats, exposure: Floats, amplitude: Floats, flux: Floats
) -> tuple[Floats, Floats]:
    """One satellite's signal s and weight w, each [bin], summed over its plates:

        s = sum(a e (n - b) / v),    w = sum((a e)^2 / v).

    The least-squares estimate of the flux in a bin is s / w, and its variance is 1 / w.
    """
    signal = np.zeros(len(counts))
    weight = np.zeros(len(counts))
    for row in range(len(counts)):
        for plate in range(counts.shape[1]):
            response = amplitude[plate] * exposure[row, plate]
            if response > 0:
                gain = response / (background[row, plate] + response * max(flux[row], 0.0))
                signal[row] += gain * (counts[row, plate] - background[row, plate])
                weight[row] += gain * response
    return signal, weight


@kernel
def project(
    counts: Floats,
    background: Floats,
    exposure: Floats,
    amplitude: Floats,
    flux: Floats,
    shape: Floats,
    basis: Floats,
) -> Floats:
    """Project each plate's excess on a `shape` h [bin]. The result is [plate, 2 + term].

    With sums over the bins, and the background's terms x from `basis` [bin, term], the columns are

        0     sum(e h (n - b) / v)   the projection,
        1     sum((e h)^2 / v)       its variance from counting,
        2...  sum(e h e x / v)       its fall for a unit rise in each background coefficient.
    """
    result = np.zeros((counts.shape[1], 2 + basis.shape[1]))
    for row in range(len(counts)):
        for plate in range(counts.shape[1]):
            exposure_s = exposure[row, plate]
            if exposure_s > 0:
                source = amplitude[plate] * exposure_s * max(flux[row], 0.0)
                gain = exposure_s * shape[row] / (background[row, plate] + source)
                result[plate, 0] += gain * (counts[row, plate] - background[row, plate])
                result[plate, 1] += gain * exposure_s * shape[row]
                for term in range(basis.shape[1]):
                    result[plate, 2 + term] += gain * exposure_s * basis[row, term]
    return result
