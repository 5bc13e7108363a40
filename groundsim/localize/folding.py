"""Kernels that carry a light curve between the source's time grid and a satellite's bins."""

import math

import numpy as np

from flightsw.numeric import Floats, kernel


@kernel
def integral_table(values: Floats) -> Floats:
    """Coefficients for `fold`: the curve runs straight between cell centres, and level beyond the ends."""
    table = np.zeros((len(values), 3))
    table[:, 1] = values
    for cell in range(len(values) - 1):
        table[cell, 2] = (values[cell + 1] - values[cell]) / 2
        table[cell + 1, 0] = table[cell, 0] + (values[cell] + values[cell + 1]) / 2
    return table


@kernel
def _integral(table: Floats, position: float) -> float:
    if position < 0.5:
        return float(table[0, 1] * (position - 0.5))
    cell = min(int(position - 0.5), len(table) - 1)
    rest = position - 0.5 - cell
    return float(table[cell, 0] + rest * (table[cell, 1] + rest * table[cell, 2]))


@kernel
def fold(table: Floats, start: Floats, stop: Floats, shift: float) -> Floats:
    """The curve's mean in each bin. Edges and shift are in cells of the grid."""
    means = np.empty(len(start))
    edge, total = np.inf, 0.0
    for row in range(len(start)):
        before = total if abs(start[row] - edge) < 1e-7 else _integral(table, start[row] - shift)
        edge, total = stop[row], _integral(table, stop[row] - shift)
        means[row] = (total - before) / (stop[row] - start[row])
    return means


@kernel
def match(
    table: Floats, start: Floats, stop: Floats, shifts: Floats, signal: Floats, weight: Floats
) -> Floats:
    """The significance of the curve in the data at each shift, its amplitude being free."""
    significance = np.empty(len(shifts))
    for trial in range(len(shifts)):
        means = fold(table, start, stop, shifts[trial])
        overlap = norm = 0.0
        for row in range(len(means)):
            overlap += signal[row] * means[row]
            norm += weight[row] * means[row] * means[row]
        significance[trial] = overlap / math.sqrt(norm + 1e-300)
    return significance


@kernel
def spread(start: Floats, stop: Floats, shift: float, columns: Floats, cells: int) -> Floats:
    """Share out each bin's entries in `columns` among the cells that it overlaps."""
    result = np.zeros((len(columns), cells))
    for row in range(len(start)):
        low, high = start[row] - shift, stop[row] - shift
        for cell in range(max(0, math.floor(low)), min(cells, math.ceil(high))):
            share = (min(high, cell + 1) - max(low, cell)) / (high - low)
            for column in range(len(columns)):
                result[column, cell] += share * columns[column, row]
    return result


@kernel
def combine_plates(
    counts: Floats, background: Floats, exposure: Floats, amplitude: Floats, flux: Floats
) -> tuple[Floats, Floats]:
    """One satellite's plates as weighted signal and weight. With the Poisson variance of the current model,
    weighted least squares has the Poisson likelihood's maximum as its fixed point."""
    signal, weight = np.zeros(len(counts)), np.zeros(len(counts))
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
    """For each plate: the excess projected on `shape`, the information on that, and its overlap with `basis`."""
    result = np.zeros((counts.shape[1], 2 + basis.shape[1]))
    for row in range(len(counts)):
        for plate in range(counts.shape[1]):
            live = exposure[row, plate]
            if live > 0:
                gain = (
                    live
                    * shape[row]
                    / (background[row, plate] + amplitude[plate] * live * max(flux[row], 0.0))
                )
                result[plate, 0] += gain * (counts[row, plate] - background[row, plate])
                result[plate, 1] += gain * live * shape[row]
                for term in range(basis.shape[1]):
                    result[plate, 2 + term] += gain * live * basis[row, term]
    return result
