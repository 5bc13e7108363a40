"""One satellite in the forward fit: its bins, and its current delay and amplitudes."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from flightsw.numeric import Flags, Floats
from groundsim.core.observation import SpacecraftData
from groundsim.localize import folding
from groundsim.localize.window import SourceInterval

# A column with a less significant amplitude is probably unlit, and would add only noise.
_LIT_SIGMA = 1.5
# Counts in a bin. With less, one stray photon beside the burst would outweigh all of it.
_LEAST_VARIANCE = 0.1


class Prediction(NamedTuple):
    """What the other satellites predict for one satellite's bins."""

    flux: Floats  # [band, bin]
    variance: Floats  # [band, bin]
    known: Flags  # [bin], false where they have no data


class FitState:
    """It starts as the burst search left it. Times are in cells of the template's grid."""

    def __init__(self, interval: SourceInterval, grid: folding.TimeGrid) -> None:
        curve = interval.curve
        self.interval = interval
        pedestal = np.maximum(_LEAST_VARIANCE - interval.background, 0)
        arrays = curve.band_counts + pedestal, interval.background + pedestal, curve.exposure_s
        self.bins = folding.Bins(*(np.ascontiguousarray(each, float) for each in arrays))
        self.start = grid.position(curve.start_s)  # [bin]
        self.stop = grid.position(curve.stop_s)
        self.in_stack = np.ones(len(curve), bool)  # [bin], see `template`
        self.suspect = False  # whether it may have a hit that would take over the stack
        self.shift = interval.delay_s / grid.step_s  # the delay
        earliest_s, latest_s = interval.delay_range_s
        self.possible_shifts = earliest_s / grid.step_s, latest_s / grid.step_s
        self.likely_shifts = self.possible_shifts
        self.amplitude = interval.excess_rate * interval.detected  # [column], counts/s
        self.amplitude_sigma = np.full(len(self.amplitude), np.inf)
        self.lit_amplitude = self.amplitude  # the model's a, which is 0 for an unlit column
        self.significance = 0.0  # of its lit columns together, against counting noise
        self.flux: Floats = np.zeros((1, len(curve)))  # [band, bin], the template in its bins
        self.prediction: Prediction | None = None

    @property
    def spacecraft(self) -> SpacecraftData:
        return self.interval.spacecraft

    @property
    def channels(self) -> int:
        """The columns that each plate has."""
        return len(self.amplitude) // len(self.spacecraft.response.names)

    def fold(self, tables: Floats, shift: float) -> Floats:
        """The flux [band, bin] at a shift, for the template whose `integral_table` is given."""
        return folding.fold(tables, self.start, self.stop, shift)

    def combined(self, flux: Floats) -> Floats:
        """The signal, weight and coverage [3, band, bin], with the variances of that flux."""
        return folding.combine_columns(*self.bins, self.lit_amplitude, flux)

    def fit_amplitudes(self, tables: Floats, reach: int = 0) -> None:
        """Fit each column to a template, by a = sum(g (n - b)) / sum(g e f); see `folding`.

        The amplitude of a spike would depend on whether a bin edge splits it. So the weights g can
        be made level over `reach` bins on each side, which measures the spike's fluence.
        """
        self.flux = self.fold(tables, self.shift)
        on_grid = (self.stop > self.shift) & (self.start < self.shift + tables.shape[1])
        shape = on_grid * (maximum_filter1d(self.flux, 2 * reach + 1) if reach else self.flux)
        sums = folding.project(
            *self.bins, self.lit_amplitude, self.flux, shape, self.interval.basis
        )
        overlap, norm, counting = sums[:3]
        background = np.einsum("ip,pij,jp->p", sums[3:], self.interval.covariance, sums[3:])
        known = norm > 0
        norm = np.where(known, norm, np.inf)
        self.amplitude = overlap / norm
        self.amplitude_sigma = np.where(known, np.sqrt(counting + background) / norm, np.inf)
        lit = self.amplitude > _LIT_SIGMA * self.amplitude_sigma
        self.lit_amplitude = np.where(lit, self.amplitude, 0.0)
        self.significance = float(np.linalg.norm(overlap[lit] / np.sqrt(counting[lit])))

    def timing_information(self) -> Floats:
        """What each column [column] adds to the information on the delay, on an arbitrary scale."""
        flux = np.tile(self.flux.T, len(self.amplitude) // len(self.flux))
        source = self.lit_amplitude * self.bins.exposure_s
        variance = self.bins.background + source * np.maximum(flux, 0) + 1e-300
        return np.asarray(
            ((source * np.diff(flux, axis=0, prepend=flux[:1])) ** 2 / variance).sum(0)
        )

    def background_covariance(self) -> Floats:
        """The covariance [term, term] of the error that the background fit leaves in s / w."""
        gain = self.lit_amplitude / self.interval.background_rate
        share = gain / (gain @ self.lit_amplitude + 1e-300)
        return np.asarray(np.tensordot(share**2, self.interval.covariance, 1))
