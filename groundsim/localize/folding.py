"""Kernels that carry a light curve between the template's grid and a satellite's bins.

The template F is known at the centres of equal cells, where cell j runs from j to j + 1. It is
linear between the centres and level beyond the ends. Bin edges and shifts are in cells as well.
A template has one band that all channels share, or a band for each channel. For bin i and column p
of one satellite (see `columns`), the kernels use

    n[i, p]   counts
    b[i, p]   background, counts
    e[i, p]   exposure, s
    a[p]      amplitude, counts/s for a template of 1
    f[i]      flux: the mean of F in the column's band over the bin, at the satellite's shift
    v[i, p] = b + a e max(f, 0), the Poisson variance under the current model.

Least squares with the weights 1 / v, repeated as the model improves, has the maximum of the Poisson
likelihood as its fixed point, because both solve sum((n - model) d(model) / v) = 0.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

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
        mean = float(np.average(np.arange(self.cells) + 0.5, weights=weight + 1e-300))
        return self.origin_s + self.step_s * mean


class Bins(NamedTuple):
    """One satellite's n, b and e, each [bin, column]."""

    counts: Floats
    background: Floats
    exposure_s: Floats


@kernel
def integral_table(values: Floats) -> Floats:
    """The integrals of `values` [band, cell], as coefficients c [band, cell, 3] for `fold`.

    From the first cell's centre to x past the centre of cell j, the integral is
    c[j, 0] + c[j, 1] x + c[j, 2] x^2.
    """
    tables = np.zeros((values.shape[0], values.shape[1], 3))
    for band in range(len(values)):
        table = tables[band]
        table[0, 1] = values[band, 0]
        for cell in range(values.shape[1] - 1):
            table[cell + 1, 1] = values[band, cell + 1]
            table[cell, 2] = (table[cell + 1, 1] - table[cell, 1]) / 2
            table[cell + 1, 0] = table[cell, 0] + table[cell, 1] + table[cell, 2]
    return tables


@inner_kernel
def _integral(table: Floats, position: float) -> float:
    if position < 0.5:
        return float(table[0, 1] * (position - 0.5))
    cell = min(int(position - 0.5), len(table) - 1)
    rest = position - 0.5 - cell
    return float(table[cell, 0] + rest * (table[cell, 1] + rest * table[cell, 2]))


@kernel
def fold(tables: Floats, start: Floats, stop: Floats, shift: float) -> Floats:
    """The flux f [band, bin] in the bins from `start` to `stop`, if the burst is `shift` late."""
    flux = np.empty((len(tables), len(start)))
    for band in range(len(tables)):
        table = tables[band]
        last_edge = np.inf
        upper = 0.0
        for row in range(len(start)):
            # Most bins start where the last one stopped, which saves half of the work.
            adjoins = abs(start[row] - last_edge) < 1e-7
            lower = upper if adjoins else _integral(table, start[row] - shift)
            upper = _integral(table, stop[row] - shift)
            last_edge = stop[row]
            flux[band, row] = (upper - lower) / (stop[row] - start[row])
    return flux


@kernel
def matched_filter(
    tables: Floats, gaps: Floats, start: Floats, stop: Floats, shifts: Floats, sums: Floats
) -> Floats:
    """The template's significance z = sum(s f) / sqrt(sum(w f^2)) at each shift, and what it omits.

    `sums` holds the signal s and the weight w [2, band, bin]. `gaps` is the `integral_table` of
    where the template has no data, or empty. A bin that falls there is left out, and adds its
    s^2 / w - 1 to the omitted chi-square. The result is [2, shift].
    """
    result = np.zeros((2, len(shifts)))
    in_gap: Floats = np.zeros((1, len(start)))
    for trial in range(len(shifts)):
        flux = fold(tables, start, stop, shifts[trial])
        if len(gaps):
            in_gap = fold(gaps, start, stop, shifts[trial])
        overlap = norm = 0.0
        for band in range(len(flux)):
            for row in range(len(start)):
                signal, weight = sums[0, band, row], sums[1, band, row]
                if in_gap[0, row] < 1e-6:
                    overlap += signal * flux[band, row]
                    norm += weight * flux[band, row] * flux[band, row]
                elif weight > 0:
                    result[1, trial] += signal * signal / weight - 1
        result[0, trial] = overlap / math.sqrt(norm + 1e-300)
    return result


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
def spread_tilt(start: Floats, stop: Floats, shift: float, tilt: Floats, cells: int) -> Floats:
    """What `spread` lacks if the values rise by `tilt` [band, bin] a cell within each bin."""
    result = np.zeros((len(tilt), cells))
    for row in range(len(start)):
        low, high = start[row] - shift, stop[row] - shift
        for cell in range(max(0, math.floor(low)), min(cells, math.ceil(high))):
            first, last = max(low, cell), min(high, cell + 1)
            moment = (last - first) / (high - low) * (first + last - low - high) / 2
            for band in range(len(tilt)):
                result[band, cell] += moment * tilt[band, row]
    return result


@kernel
def combine_columns(
    counts: Floats, background: Floats, exposure_s: Floats, amplitude: Floats, flux: Floats
) -> Floats:
    """One satellite's signal s, weight w and coverage u, [3, band, bin], summed over the columns:

        s = sum(a e (n - b) / v),    w = sum((a e)^2 / v),    u = sum((a e)^2 / b).

    The least-squares estimate of the flux in a bin is s / w, and its variance is 1 / w. Unlike the
    weight, the coverage does not fall at a bright peak, so it shows where data are missing.
    """
    sums = np.zeros((3, flux.shape[0], flux.shape[1]))
    for column in range(len(amplitude)):
        band = column % len(flux)
        for row in range(flux.shape[1] if amplitude[column] > 0 else 0):
            response = amplitude[column] * exposure_s[row, column]
            if response > 0:
                gain = response / (background[row, column] + max(response * flux[band, row], 0.0))
                sums[0, band, row] += gain * (counts[row, column] - background[row, column])
                sums[1, band, row] += gain * response
                sums[2, band, row] += response * response / background[row, column]
    return sums


@kernel
def project(
    counts: Floats,
    background: Floats,
    exposure_s: Floats,
    amplitude: Floats,
    flux: Floats,
    shape: Floats,
    basis: Floats,
) -> Floats:
    """Weigh each column's excess with g = e h / v(h), for a `shape` h [band, bin].

    With sums over the bins, and the background's terms x from `basis` [bin, term], the rows of the
    result [3 + term, column] are

        0     sum(g (n - b))   the projection,
        1     sum(g e f)       its mean for an amplitude of 1,
        2     sum(g^2 v)       its variance from counting,
        3...  sum(g e x)       its fall for a unit rise in each background coefficient.
    """
    sums = np.zeros((3 + basis.shape[1], len(amplitude)))
    for row in range(len(basis)):
        for column in range(len(amplitude)):
            band = column % len(flux)
            live_s = exposure_s[row, column]
            if live_s > 0:
                response = amplitude[column] * live_s
                gain = live_s * shape[band, row]
                gain /= background[row, column] + max(response * shape[band, row], 0.0)
                sums[0, column] += gain * (counts[row, column] - background[row, column])
                sums[1, column] += gain * live_s * flux[band, row]
                sums[2, column] += gain**2 * (
                    background[row, column] + max(response * flux[band, row], 0.0)
                )
                for term in range(basis.shape[1]):
                    sums[3 + term, column] += gain * live_s * basis[row, term]
    return sums
