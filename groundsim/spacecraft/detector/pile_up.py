"""The summed height of piled-up pulses, followed as a Markov chain. `analyser` builds the chain."""

import math

import numpy as np

from flightsw.numeric import Floats, Ints, inner_kernel, kernel

_NEGLIGIBLE = 1e-5
_MOST_FOLLOWERS = 256
# Pile-up is worked out again once a band's rate has changed by this fraction. The counts are then
# off by at most this fraction of what pile-up adds or takes.
_SAME_RATE = 1e-3
_BATCH = 64  # of rates, whose chains are followed together with vector instructions


def chained_outcomes(
    rates: Floats, peaking_s: float, first: Floats, step: Floats, outcome: Floats
) -> Floats:
    """Each start's chance of each outcome, [row, plate, channel + 1], from [row, plate, band]."""
    worked, source = _distinct_rates(rates)
    return _scaled_outcomes(rates, worked, source, _follow(worked, peaking_s, first, step, outcome))


@kernel
def _distinct_rates(rates: Floats) -> tuple[Floats, Ints]:
    """The rates to work out, [entry, band], and which of them serves each row and plate."""
    worked = np.empty((rates.shape[0] * rates.shape[1], rates.shape[2]))
    count = 0
    source = np.empty(rates.shape[:2], np.int64)
    for plate, row in np.ndindex(rates.shape[1], rates.shape[0]):
        same = row > 0
        for band in range(rates.shape[2] if same else 0):
            before = worked[count - 1, band]
            same &= abs(rates[row, plate, band] - before) <= _SAME_RATE * before
        if not same:
            for band in range(rates.shape[2]):
                worked[count, band] = rates[row, plate, band]
            count += 1
        source[row, plate] = count - 1
    return worked[:count], source


@kernel
def _scaled_outcomes(rates: Floats, worked: Floats, source: Ints, outcomes: Floats) -> Floats:
    """At nearly the same rates, each outcome keeps its ratio to the share of its own band."""
    bands = rates.shape[2]
    channels = outcomes.shape[1] - 1
    result = np.empty((rates.shape[0], rates.shape[1], channels + 1))
    for row, plate in np.ndindex(rates.shape[:2]):
        entry = source[row, plate]
        total = 1e-300
        worked_total = 1e-300
        for band in range(bands):
            total += rates[row, plate, band]
            worked_total += worked[entry, band]
        for column in range(channels + 1):
            band = column + 1 if column < channels else bands - 1
            before = worked[entry, band] / worked_total
            change = rates[row, plate, band] / total / before if before else 1.0
            result[row, plate, column] = outcomes[entry, column] * change
    return result


@kernel
def _follow(
    rates: Floats, peaking_s: float, first: Floats, step: Floats, outcome: Floats
) -> Floats:
    """Add followers one by one, and weight the cells after n of them by the Poisson law of n.

    `rates` is [entry, band]. Whatever the loop has not reached when it stops is over the upper
    level, or negligible.
    """
    bands, cells = first.shape
    result = np.zeros((len(rates), outcome.shape[1]))
    share = np.empty((bands, _BATCH))
    move = np.empty((cells, cells, _BATCH))
    now = np.empty_like(move[0])
    after = np.empty_like(move[0])
    mixed = np.empty_like(move[0])
    mean = np.empty(_BATCH)
    weight = np.empty(_BATCH)
    left = np.empty(_BATCH)
    for start in range(0, len(rates), _BATCH):
        size = min(_BATCH, len(rates) - start)
        for entry in range(size):
            total = 1e-300
            for band in range(bands):
                total += rates[start + entry, band]
            for band in range(bands):
                share[band, entry] = rates[start + entry, band] / total
            mean[entry], left[entry] = total * peaking_s, 1.0
            weight[entry] = math.exp(-mean[entry])
        for cell in range(cells):
            mixed[cell, :size] = 0.0
            _mix(first[:, cell], share, now[cell], size)
            for target in range(cell, cells):  # A sum only grows.
                _mix(step[:, cell, target], share, move[cell, target], size)
        for followers in range(1, _MOST_FOLLOWERS):
            unsettled = False
            for cell in range(cells):
                _add_product(weight, now[cell], mixed[cell], size)
            for entry in range(size):
                left[entry] -= weight[entry]
                weight[entry] *= mean[entry] / followers
                unsettled |= left[entry] * (1 - now[cells - 1, entry]) >= _NEGLIGIBLE
            if not unsettled:
                break
            for target in range(cells):
                after[target, :size] = 0.0
                for cell in range(target + 1):
                    _add_product(now[cell], move[cell, target], after[target], size)
            now, after = after, now
        for entry, cell in np.ndindex(size, cells):
            # If most is left, the plate is paralysed, and what is under the level never counts.
            rest = 1.0 * (cell == cells - 1) if left[entry] > 0.5 else now[cell, entry]
            for column in range(outcome.shape[1]):
                part = mixed[cell, entry] + left[entry] * rest
                result[start + entry, column] += part * outcome[cell, column]
    return result


@inner_kernel
def _mix(by_band: Floats, share: Floats, total: Floats, size: int) -> None:
    for entry in range(size):
        total[entry] = 0.0
    for band in range(len(by_band)):
        factor = by_band[band]
        if factor != 0:
            for entry in range(size):
                total[entry] += factor * share[band, entry]


@inner_kernel
def _add_product(one: Floats, other: Floats, total: Floats, size: int) -> None:
    for entry in range(size):
        total[entry] += one[entry] * other[entry]
