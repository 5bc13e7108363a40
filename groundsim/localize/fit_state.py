"""One satellite's state during the forward fit. The symbols are those of `folding`."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from flightsw.numeric import Floats
from groundsim.core.observation import SpacecraftData
from groundsim.localize import folding
from groundsim.localize.aliasing import RESOLVED_BELOW, unresolved_fraction
from groundsim.localize.window import SourceInterval

# A plate with a less significant amplitude is probably unlit, and would add only noise.
_PLATE_SIGMA = 1.5
# The assumed relative error of the pile-up correction, while that correction is small.
_PILE_UP_ERROR = 0.1
# An amplitude is doubted once the burst takes this fraction of the live time, and the error grows
# with this slope. It is generous, because the errors of all bright plates have the same sign.
_SATURATION_FROM, _SATURATION_SLOPE = 0.3, 1.0
_SPIKE_CONCENTRATION = 4.0
# Pile-up changes a channel's share of the counts by about this fraction of the burst's dead time.
_MIGRATION = 0.6
_QUIET_LIVETIME = 0.75  # Down to this, the usual allowances cover the background's pile-up.
_LEAST_CHANNEL_WEIGHT = 0.2
SATURATED = 0.25  # With a larger `saturation_error`, a plate counts as saturated.
UNPREDICTED = 1e30  # the variance of the prediction for a bin that the template does not cover


class Projection(NamedTuple):
    """Each plate's excess projected on a shape, and the two parts of its variance, all [plate]."""

    value: Floats
    counting_variance: Floats
    background_variance: Floats


@dataclass
class FitState:
    """The current delay and amplitudes of one satellite. Times are in cells of the template."""

    interval: SourceInterval
    exposure_s: Floats  # [bin, plate]
    start: Floats  # [bin]
    stop: Floats  # [bin]
    shift: float  # the delay
    shift_range: tuple[float, float]  # the delays that are still worth trying
    amplitude: Floats  # [plate], counts/s for a template of 1
    amplitude_sigma: Floats  # [plate]
    flux: Floats  # [bin], the template folded into the bins
    stack_weight: float = 1.0  # below 1 if the bins are so wide that they would blur the template
    others_flux: Floats | None = None  # [bin], the flux that the other satellites predict
    others_variance: Floats | None = None  # [bin], the variance of that prediction
    sharpness: float = 0.0  # of that prediction; see `aliasing`
    score_terms: Floats | None = None  # [cell, score or information; bin], see `drift`
    timing_shape: Floats | None = None  # [f or g, bin] at that comparison; see `arrival`

    @classmethod
    def initial(cls, interval: SourceInterval, grid: folding.TimeGrid) -> "FitState":
        """The state that the burst search gives, before there is a template."""
        curve = interval.curve
        earliest_s, latest_s = interval.delay_range_s
        return cls(
            interval=interval,
            exposure_s=curve.exposure_s,
            start=grid.position(curve.start_s),
            stop=grid.position(curve.stop_s),
            shift=interval.delay_s / grid.step_s,
            shift_range=(earliest_s / grid.step_s, latest_s / grid.step_s),
            amplitude=interval.excess_rate * interval.detected,
            # With so small an error, every plate that has an excess enters the first stack.
            amplitude_sigma=np.full(len(interval.excess_rate), 1e-9),
            flux=np.zeros(len(curve)),
        )

    @property
    def spacecraft(self) -> SpacecraftData:
        return self.interval.spacecraft

    @property
    def channels(self) -> int:
        """The columns that each real plate has; see `columns`."""
        return len(self.amplitude) // len(self.spacecraft.response.names)

    def __post_init__(self) -> None:
        self.place_bins(self.start, self.stop)

    def place_bins(self, start: Floats, stop: Floats) -> None:
        """Set the bins' edges, and with them `bin_width`, their typical width."""
        self.start, self.stop, self.bin_width = start, stop, float(np.median(stop - start))

    @property
    def significant_amplitude(self) -> Floats:
        """The amplitudes, with 0 for plates that hardly see the burst. This is the model's a."""
        return np.where(self.amplitude > _PLATE_SIGMA * self.amplitude_sigma, self.amplitude, 0.0)

    @property
    def significance(self) -> float:
        """The significances of its plates, added in quadrature."""
        return float(np.linalg.norm(self.significant_amplitude / self.amplitude_sigma))

    @property
    def timing_channel(self) -> float:
        """The mean number of the channels that its timing comes from, weighted as in the fit."""
        weight = self.significant_amplitude**2 / self.amplitude_sigma**2
        by_channel = weight.reshape(-1, self.channels).sum(axis=0) + 1e-300
        return float(np.average(np.arange(self.channels), weights=by_channel))

    def fold(self, table: Floats, shift: float) -> Floats:
        """The flux [bin] at a shift, for the template whose `integral_table` is given."""
        return folding.fold(table, self.start, self.stop, shift)

    def source_counts(self, flux: Floats) -> Floats:
        """The burst's counts [bin, plate] for a flux [bin]."""
        return np.asarray(self.significant_amplitude * self.exposure_s * flux[:, None])

    def residual(self, source: Floats) -> Floats:
        """The counts [bin, plate] above the background and that source; 0 in a gap."""
        excess = self.interval.curve.band_counts - self.interval.background - source
        return np.asarray(excess * (self.exposure_s > 0))

    def pile_up_error(self, flux: Floats) -> Floats:
        """The error of the pile-up correction, as a fraction of the burst's rate, [bin, plate].

        The burst makes pile-up take the fraction x = pile_up_s a f of the counts. The correction
        is taken to be wrong by a part of x, and by x^2 for the higher orders that it may miss.
        """
        lost = self.spacecraft.pile_up_s * np.outer(np.maximum(flux, 0), self.significant_amplitude)
        return np.asarray(lost * (_PILE_UP_ERROR + lost))

    def saturation_error(self) -> Floats:
        """The relative error [plate] of an amplitude whose burst leaves the plate mostly dead.

        Pile-up then makes the counts fall as the flux rises, so they cannot measure their own
        loss. The dead time can, since it still rises. The correction also assumes a steady rate
        within a bin, and a spike is dead for several times the bin's mean.
        """
        return np.clip(_SATURATION_SLOPE * (self._dead_from_burst() - _SATURATION_FROM), 0, 1)

    def migration_error(self) -> Floats:
        """The relative error [column] from pulses that pile up into a higher channel.

        In the belt, which a flicker shows, they also pile up with the background's.
        """
        dead = self._dead_from_burst()
        if self.spacecraft.flicker:
            livetime = np.median(self.interval.curve.livetime_fraction, axis=0)
            dead = dead + np.maximum(1 - livetime / _QUIET_LIVETIME, 0)
        return _MIGRATION * (self.channels > 1) * dead

    def _dead_from_burst(self) -> Floats:
        """The fraction of the live time [plate] that the burst takes, where it matters most."""
        if not self.spacecraft.pile_up_s:
            return np.zeros(len(self.amplitude))
        livetime = self.interval.curve.livetime_fraction
        dead = 1 - livetime / (livetime.max(axis=0) + 1e-300)
        weight = np.maximum(self.flux, 0)[:, None] ** 2 * (livetime > 0)
        mean = (weight * dead).sum(axis=0) / (weight.sum(axis=0) + 1e-300)
        mean *= np.interp(self.sharpness, (RESOLVED_BELOW, 1.0), (1.0, _SPIKE_CONCENTRATION))
        return np.asarray(mean)

    def aliasing_variance(self, source: Floats) -> Floats:
        """The variance [bin, plate] of predicted counts that may as well fall in the next bin."""
        if self.sharpness < RESOLVED_BELOW:
            return np.zeros_like(source)
        step = maximum_filter1d(source, 3, axis=0) - minimum_filter1d(source, 3, axis=0)
        return np.asarray((unresolved_fraction(self.sharpness) * step) ** 2 / 12)

    def peak_spread(self) -> float:
        """The variance in time of the excess in the three bins round the peak, in bins squared."""
        peak = int(np.argmax(self.flux))
        rows = slice(max(peak - 1, 0), peak + 2)
        excess = self.interval.curve.band_counts[rows] - self.interval.background[rows]
        excess = (excess * (self.exposure_s[rows] > 0)) @ self.significant_amplitude
        if excess.sum() <= 0:
            return 1.0
        offset = np.arange(len(excess))
        spread = np.average(offset**2, weights=excess) - np.average(offset, weights=excess) ** 2
        return float(np.clip(spread, -1, 1))  # Noise can make it negative, which the mean needs.

    def measure_fluence(self) -> None:
        """Refit the amplitudes with weights that are level over a bin's neighbours.

        The matched filter's amplitude of a spike depends on whether a bin edge splits it. With
        weights g that hardly vary across it, a = sum(g (n - b)) / sum(g e f) does not.
        """
        interval = self.interval
        flux = np.maximum(self.flux, 0)[:, None]
        variance = interval.background + self.significant_amplitude * self.exposure_s * flux
        matched = self.exposure_s * flux / (variance + 1e-300)
        weight = maximum_filter1d(matched, 5, axis=0) * (self.exposure_s > 0)
        norm = (weight * self.exposure_s * self.flux[:, None]).sum(axis=0)
        excess = (weight * (interval.curve.band_counts - interval.background)).sum(axis=0)
        gradient = (weight * self.exposure_s).T @ interval.basis
        noise = (weight**2 * variance).sum(axis=0)
        noise += np.einsum("pi,pij,pj->p", gradient, interval.covariance, gradient)
        divisor = np.where(norm > 0, norm, 1.0)
        self.amplitude = np.where(norm > 0, excess / divisor, 0.0)
        self.amplitude_sigma = np.where(norm > 0, np.sqrt(noise) / divisor, np.inf)

    def signal_and_weight(self, flux: Floats) -> tuple[Floats, Floats]:
        """The plates combined into s and w [bin], with the variances that `flux` implies."""
        return folding.combine_plates(
            self.interval.curve.band_counts,
            self.interval.background,
            self.exposure_s,
            self.significant_amplitude,
            flux,
        )

    def column_scores(self) -> tuple[Floats, Floats]:
        """Each column's part of the score and of the information on the shift; see `arrival`."""
        assert self.timing_shape is not None
        flux, slope = self.timing_shape
        source = self.source_counts(flux)
        gain = self.source_counts(slope)
        weight = 1 / (self.interval.background + np.maximum(source, 0) + 1e-300)
        return (gain * weight * self.residual(source)).sum(axis=0), (gain**2 * weight).sum(axis=0)

    def by_plate(self, values: Floats, power: int = 1) -> Floats:
        """Counts [bin, column, ...] summed over each plate's channels, or with `power` 2 variances.

        A channel has the weight that it has in the template. So the sums have the template's shape
        even if the channels' shapes differ.
        """
        if self.channels == 1:
            return values
        amplitude, interval = self.significant_amplitude, self.interval
        background = interval.background.sum(axis=0) / (self.exposure_s.sum(axis=0) + 1e-300)
        level = float(np.average(self.flux, weights=self.flux**2 + 1e-300))
        weight = (amplitude / (background + amplitude * max(level, 0) + 1e-300)) + 1e-300
        weight = weight.reshape(-1, self.channels)
        weight = np.maximum(weight / weight.max(axis=1, keepdims=True), _LEAST_CHANNEL_WEIGHT)
        grouped = values.reshape(len(values), *weight.shape, *values.shape[2:])
        return np.asarray(np.einsum("bpc...,pc->bp...", grouped, weight**power))

    def project(self, flux: Floats, shape: Floats) -> Projection:
        """Project the excess on `shape` [bin], with the variances that `flux` implies."""
        sums = folding.project(
            self.interval.curve.band_counts,
            self.interval.background,
            self.exposure_s,
            self.significant_amplitude,
            flux,
            shape,
            self.interval.basis,
        )
        gradient = sums[:, 2:]
        propagated = np.einsum("pi,pij,pj->p", gradient, self.interval.covariance, gradient)
        return Projection(sums[:, 0], sums[:, 1], propagated)
