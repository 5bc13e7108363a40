"""The template: the burst's light curve, estimated from a stack of satellites.

Each satellite's signal s and weight w (see `folding`) are moved back by its delay and shared out
among the cells of the grid. Summed over satellites, sum(s) / sum(w) is the inverse-variance mean of
the flux in a cell, and 1 / sum(w) is its variance. The template is that mean after `denoise`.

A stack is a plain sum, so the stack of all satellites but one is found by a subtraction.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from flightsw.numeric import Flags, Floats
from groundsim.localize import folding
from groundsim.localize.denoise import denoise
from groundsim.localize.fit_state import FitState

# A cell with at most this fraction of the best coverage is a gap. The limit is above 0 because a
# sliver of a bin, or what rounding leaves of a subtraction, would give a wild value.
_LEAST_COVERAGE = 0.02
# A gap is bridged between means over this many cells, so that the bridge carries little noise.
_BRIDGE_CELLS = 15


class Template(NamedTuple):
    """All three are [cell]."""

    flux: Floats
    weight: Floats  # the inverse variance of the stack, before it was denoised
    missing: Flags  # where the stack has no data


def stack_term(state: FitState, cells: int) -> Floats:
    """One satellite's term of the stack, [signal or weight or coverage, cell].

    The coverage is the weight without the burst's own variance. Unlike the weight, it does not
    fall at a bright peak, so it shows where data are missing.
    """
    signal, weight = state.signal_and_weight(state.flux)
    _, coverage = state.signal_and_weight(np.zeros(len(signal)))
    columns = np.stack([signal, weight, coverage]) * state.stack_weight
    return folding.spread(state.start, state.stop, state.shift, columns, cells)


def estimate_template(stack: Floats) -> Template:
    """The template from a sum of `stack_term`."""
    signal, weight, coverage = stack
    missing = coverage <= _LEAST_COVERAGE * coverage.max()
    if missing.all():
        return Template(np.zeros(len(signal)), np.ones(len(signal)), missing)
    weight = np.where(missing, np.median(weight[~missing]), weight)
    flux = signal / weight
    if missing.any():
        # A step at the edge of a gap would pass for a feature of the burst.
        present = np.flatnonzero(~missing)
        smoothed = uniform_filter1d(flux[present], _BRIDGE_CELLS)
        flux[missing] = np.interp(np.flatnonzero(missing), present, smoothed)
    return Template(denoise(flux, weight), weight, missing)
