"""The template: the burst's light curve, estimated from a stack of satellites.

Each satellite's signal s and weight w (see `folding`) are moved back by its delay and shared out
among the cells of the grid. Summed over satellites, sum(s) / sum(w) is the inverse-variance mean of
the flux in a cell, and 1 / sum(w) is its variance. The template is that mean after `denoise`.

A stack is a plain sum, so the stack of all satellites but one is found by a subtraction.

Only the finest bins at each time enter the stack. A fine curve can be summed into wide bins
exactly, but a wide bin that is shared out among cells has steps that the burst has not.

Pulses are narrower at high energy. Where the channels show that, each gets a band of its own: the
common template plus the channel's denoised difference from it, which is called its evolution.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import correlate1d, uniform_filter1d

from flightsw.numeric import Flags, Floats
from groundsim.localize import folding
from groundsim.localize.denoise import denoise
from groundsim.localize.distortion import distortion_shapes
from groundsim.localize.fit_state import FitState

# A cell with at most this fraction of the best coverage is a gap. The limit is above 0 because a
# sliver of a bin, or what rounding leaves of a subtraction, would give a wild value.
_LEAST_COVERAGE = 0.02
# A gap is bridged between means over this many cells, so that the bridge carries little noise.
_BRIDGE_CELLS = 15
# The error of the fluence up to a bin's edge, over the fourth difference of the template from bin
# to bin there. It is tuned on bright pulses of 0.1 to 15 bins.
_ALIASING = 0.033


class Template(NamedTuple):
    flux: Floats  # [band, cell]
    raw_flux: Floats  # [band, cell], before it was denoised
    weight: Floats  # [band, cell], the inverse variance of that
    missing: Flags  # [cell], where the stack has no data

    @property
    def duration(self) -> float:
        """The fluence over the mean flux at which it comes, in cells."""
        flux = np.maximum(self.flux.mean(axis=0), 0)
        return max(float(flux.sum() ** 2 / (flux @ flux + 1e-300)), 1.0)

    def tables(self) -> Floats:
        return folding.integral_table(self.flux)


class WholeTemplate:
    """What all comparisons need of the template from all satellites, whose bins have that width."""

    def __init__(self, template: Template, bin_width: float, rms_frequency: float) -> None:
        self.tables = template.tables()
        self.bin_width = bin_width
        shapes = distortion_shapes(template.flux, template.weight)
        self._distortion_tables = folding.integral_table(shapes.reshape(-1, shapes.shape[2]))
        step = max(round(bin_width), 1)
        taps = np.zeros(4 * step + 1)
        taps[::step] = 1, -4, 6, -4, 1
        squares = correlate1d(template.flux, taps, mode="nearest") ** 2
        squares = np.maximum(uniform_filter1d(squares, step | 1), 0)
        # The bands have the same error, and are taken as independent. So each has all their sum.
        self._aliasing = _ALIASING * bin_width * np.sqrt(len(squares) * squares)

        # The template of a pulse within one bin is blurred, and shows less than it has lost.
        self._aliasing *= max(1.0, bin_width * rms_frequency)

    def distortions_in(self, start: Floats, stop: Floats) -> Floats:
        """[distortion, band, bin]"""
        folded = folding.fold(self._distortion_tables, start, stop, 0.0)
        return folded.reshape(-1, len(self.tables), len(start))

    def aliasing_in(self, start: Floats, stop: Floats) -> Floats:
        """The sigma [first or last edge, band, bin] of the flux that may lie across an edge."""
        centres = np.arange(self._aliasing.shape[1]) + 0.5
        at_edges = [
            [np.interp(at, centres, band) for band in self._aliasing] for at in (start, stop)
        ]
        return np.asarray(at_edges / (stop - start))


def stack_term(state: FitState, cells: int, bands: int) -> Floats:
    """One satellite's term of the stack, [signal or weight or coverage, band, cell].

    A cell gets the mean of its bins over time, which keeps the fluence. A mean by weight would
    favour the dimmer bin on a bright edge, and so delay the edge.
    """
    flux = np.repeat(state.flux, bands // len(state.flux), axis=0)
    signal, weight, coverage = state.combined(flux)
    width = state.stop - state.start
    used = width * (weight > 0) * state.in_stack
    per_weight = used / np.where(weight > 0, weight, 1)
    columns = [signal * per_weight, width * per_weight, used, coverage * state.in_stack]
    bins = state.start, state.stop, state.shift
    term = folding.spread(*bins, np.concatenate(columns), cells).reshape(4, bands, -1)
    # A level bin would put its counts too far down the slope, by as much as its phase makes it.
    middle = (state.start + state.stop) / 2
    slope = np.zeros_like(flux)
    slope[:, 1:-1] = (flux[:, 2:] - flux[:, :-2]) / (middle[2:] - middle[:-2])
    fluence = term[0] + folding.spread_tilt(*bins, used * slope, cells)
    gain = term[2] / (term[1] + 1e-300)
    return np.array([fluence * gain, term[2] * gain, term[3]])


def estimate_template(stack: Floats, evolution: Floats) -> Template:
    """The template from a sum of `stack_term`, given each band's evolution [band, cell]."""
    signal, weight, coverage = stack
    flux, missing = _denoised_mean(
        (signal - weight * evolution).sum(axis=0), weight.sum(axis=0), coverage.sum(axis=0)
    )
    # Rounding leaves a little weight where a subtraction has taken the only satellite away. That
    # may be a whole band, as the top channel of a soft source.
    weight = np.maximum(weight, 1e-9 * weight.max() + 1e-60)
    return Template(flux + evolution, np.where(missing, flux, signal / weight), weight, missing)


def estimate_evolution(stack: Floats, common: Floats) -> Floats:
    """Each band's difference [band, cell] from the `common` template [cell]."""
    bands = zip(*stack, strict=True)
    return np.array([_denoised_mean(s - w * common, w, u)[0] for s, w, u in bands])


def _denoised_mean(signal: Floats, weight: Floats, coverage: Floats) -> tuple[Floats, Flags]:
    """The flux and the gaps. All are [cell]."""
    missing = coverage <= _LEAST_COVERAGE * max(coverage.max(), 0)
    if missing.all():
        return np.zeros(len(signal)), missing
    if not missing.any():
        return denoise(signal / weight, weight), missing
    # A step at the edge of a gap would pass for a feature of the burst.
    present = np.flatnonzero(~missing)
    weight = np.where(missing, np.median(weight[present]), weight)
    flux = signal / weight
    smoothed = uniform_filter1d(flux[present], _BRIDGE_CELLS)
    flux[missing] = np.interp(np.flatnonzero(missing), present, smoothed)
    return denoise(flux, weight), missing
