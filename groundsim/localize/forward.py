"""Forward folding: one unknown light curve, seen through every plate's delay, amplitude and background.

The light curve is integrated out by what amounts to its posterior given the other satellites. Each satellite
is compared with the denoised stack of all the others, so its own noise never enters its template. That gives
one likelihood of arrival time for each satellite; their common origin, which is the template's own timing
error, is integrated out on the sky. What noise is left in the template makes these likelihoods too narrow,
by a factor that the data reveal: the curvature that is observed, over the curvature that is expected.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.special import log_ndtr

from flightsw.numeric import Flags, Floats
from groundsim.core.observation import SpacecraftData
from groundsim.core.vectors import LIGHT_KM_S
from groundsim.localize import folding
from groundsim.localize.delays import Delay, reconcile
from groundsim.localize.denoise import denoise
from groundsim.localize.fit_state import FitState
from groundsim.localize.glitches import without_glitches
from groundsim.localize.window import SourceInterval, Window

_MOST_CELLS = 1 << 16
_OVERSAMPLE_BELOW = 1500  # cells
_FIRST_BINS = 4000
_RESOLVED = 0.25  # bin width times angular frequency, below which finer bins add nothing
_ROUNDS = 7
_WIDE_ROUNDS = 2
_SETTLED_SIGMA = 0.25
_SATELLITE_SIGMA = 3.0
_TABLE_DEPTH = 22.0
_MOST_LAGS = 400
_SHAPE_TOLERANCE = 0.05  # how much a detector's pulse shape may differ before its error is widened


@dataclass(frozen=True)
class _Comparison:
    """A satellite against the others' template."""

    track: FitState
    shifts: Floats
    log_likelihood: Floats
    observed: float  # curvature
    expected: float
    extra_variance: (
        float  # as a factor: from the background fit, and from a pulse shape that differs
    )
    frequency: float  # the template's rms angular frequency in its bins, per cell


class ForwardFit:
    """After `solve`, `tracks` hold the amplitudes, and `delays` the satellites that are in agreement."""

    def __init__(self, window: Window) -> None:
        margin_s = max(min(cut.lags_s[1] - cut.lags_s[0], 1.0) for cut in window.cuts) / 4
        self._origin_s, length_s = (
            window.start_s - margin_s,
            window.stop_s - window.start_s + 2 * margin_s,
        )
        bin_s = min(
            float(np.quantile(cut.curve.width_s, 0.2))
            for cut in window.cuts
            if cut.seen or not any(each.seen for each in window.cuts)
        )
        self.step_s = (
            bin_s / 2
            if length_s / bin_s < _OVERSAMPLE_BELOW
            else max(bin_s, length_s / _MOST_CELLS)
        )
        self._cells = max(32, int(length_s / self.step_s) + 1)
        self.time_s = (window.start_s + window.stop_s) / 2  # where the timing information is
        self.centroid_s = self.time_s  # where the amplitudes' information is
        self.sharpest = 0.0  # the highest rms angular frequency that a satellite sees, per cell
        self.template: Floats = np.zeros(self._cells)
        self.tracks = [self._track(cut) for cut in window.cuts]
        self.measured: list[Delay] = []
        self.delays: list[Delay] = []
        self.warnings: list[str] = []
        self.glitches: dict[str, tuple[SpacecraftData, str]] = {}

    def solve(self, clean: bool) -> None:
        """With `clean`, the fit stops as soon as it has `glitches` to report."""
        self._start_from_one()
        self.glitches = without_glitches(self.tracks) if clean else {}
        if self.glitches:
            return
        self._restack()
        for round_number in range(_ROUNDS):
            parts = [self._part(track) for track in self.tracks]
            total = np.sum(parts, axis=0)
            self._fit_amplitudes(total)
            timed = [
                (track, part)
                for track, part in zip(self.tracks, parts, strict=True)
                if track.significance > _SATELLITE_SIGMA
            ]
            comparisons = (
                [
                    self._compare(track, self._template(total - part), round_number < _WIDE_ROUNDS)
                    for track, part in timed
                ]
                if len(timed) > 1
                else []
            )
            moved = self._align([each for each in comparisons if each])
            if not self.delays or (round_number >= _WIDE_ROUNDS and moved < _SETTLED_SIGMA):
                break
        self._restack()
        self.glitches = without_glitches(self.tracks) if clean else {}

    def _restack(self) -> None:
        self._fit_amplitudes(np.sum([self._part(track) for track in self.tracks], axis=0))

    def _track(self, cut: SourceInterval) -> FitState:
        start, stop = (
            (edges - self._origin_s) / self.step_s
            for edges in (cut.curve.start_s, cut.curve.stop_s)
        )
        lags = (cut.lags_s[0] / self.step_s, cut.lags_s[1] / self.step_s)
        tiny = np.full(len(cut.excess_rate), 1e-9)
        return FitState(
            cut,
            cut.curve.exposure_s,
            start,
            stop,
            cut.delay_s / self.step_s,
            cut.excess_rate * cut.seen,
            tiny,
            np.zeros(len(start)),
            lags,
        )

    def _part(self, track: FitState) -> Floats:
        """A satellite's share of the stack: weighted signal, weight, and the weight it has without the burst."""
        signal, weight = track.combined(track.flux)
        columns = (
            np.stack([signal, weight, track.combined(np.zeros(len(signal)))[1]])
            * track.stack_weight
        )
        return folding.spread(track.start, track.stop, track.shift, columns, self._cells)

    def _template(self, stack: Floats) -> tuple[Floats, Floats, Flags]:
        """The denoised curve, the stack's weight, and where it has no data."""
        signal, weight, coverage = stack
        missing = coverage <= 0.02 * coverage.max()
        if missing.all():
            return np.zeros(self._cells), np.ones(self._cells), missing
        weight = np.where(missing, np.median(weight[~missing]), weight)
        values = signal / weight
        if missing.any():  # bridged smoothly, since a step would pass for a feature of the burst
            rows = np.flatnonzero(~missing)
            values[missing] = np.interp(
                np.flatnonzero(missing), rows, uniform_filter1d(values[rows], 15)
            )
        return denoise(values, weight), weight, missing

    def _fit_amplitudes(self, stack: Floats) -> None:
        """All against the same template, whose errors then cancel in their ratios."""
        self.template, weight, _ = self._template(stack)
        if np.ptp(self.template) > 0:
            self.time_s, self.centroid_s = (
                self._origin_s
                + self.step_s
                * float(np.average(np.arange(self._cells) + 0.5, weights=shape**2 * weight))
                for shape in (np.gradient(self.template), self.template)
            )
        table = folding.integral_table(self.template)
        for track in self.tracks:
            track.flux = folding.fold(table, track.start, track.stop, track.shift)
            inside = (track.stop > track.shift) & (track.start < track.shift + self._cells)
            for _ in range(2):
                overlap, norm, from_background = track.project(track.flux, track.flux * inside)
                track.amplitude = overlap / (norm + 1e-300)
                track.amplitude_sigma = np.where(
                    norm > 0, np.sqrt(norm + from_background) / (norm + 1e-300), np.inf
                )

    def _start_from_one(self) -> None:
        """Align all to one typical satellite.

        A stack of two groups that are out of step would hold both there, and one with a particle hit in it would
        show little else.
        """
        seen = [track for track in self.tracks if track.cut.seen]
        if len(seen) < 2:
            self._restack()
            return
        widths = [float(np.median(track.stop - track.start)) for track in seen]
        fine = [
            track for track, width in zip(seen, widths, strict=True) if width < 2.5 * min(widths)
        ]
        fine.sort(key=lambda track: track.combined(track.flux)[1].sum())
        reference = fine[len(fine) // 2]
        part = self._part(reference)
        template = self._template(part)
        for track in seen:
            if track is not reference and (comparison := self._compare(track, template, wide=True)):
                track.shift = float(comparison.shifts[np.argmax(comparison.log_likelihood)])
        self._fit_amplitudes(part)
        for track in seen:
            if track is not reference:
                self._compare(
                    track, template, wide=False
                )  # leaves the residuals that expose a glitch

    def _compare(
        self, track: FitState, others: tuple[Floats, Floats, Flags], wide: bool
    ) -> _Comparison | None:
        template, others_weight, missing = others
        table = folding.integral_table(template)
        flux = folding.fold(table, track.start, track.stop, track.shift)
        signal, weight = track.combined(flux)
        # Out of step, a bright bin would get the background's small variance and outweigh all the rest.
        floor = (signal - 4 * np.sqrt(weight)) / (weight + 1e-300)
        if (floor > flux).any():
            signal, weight = track.combined(np.maximum(flux, floor))
        cells = ((track.start + track.stop) / 2 - track.shift).astype(int)
        blind = maximum_filter1d(missing, 9)[np.clip(cells, 0, self._cells - 1)]
        if not wide:
            blind |= (cells < 0) | (cells >= self._cells)
        signal[blind] = weight[blind] = 0.0
        norm = float(weight @ flux**2)
        if norm <= 0:
            return None

        def log_likelihood(shifts: Floats) -> Floats:
            significance = folding.match(table, track.start, track.stop, shifts, signal, weight)
            return np.asarray(significance**2 / 2 + log_ndtr(significance))

        widths = track.stop - track.start
        half = max(1.0, float(np.median(widths)) / 4)
        earlier, later = (
            folding.fold(table, track.start, track.stop, track.shift + side * half)
            for side in (-1, 1)
        )
        slope = (later - earlier) / (2 * half)
        slope -= flux * float(weight @ (slope * flux)) / norm
        scale = max(float(signal @ flux) / norm, 1e-3)
        expected = scale**2 * float(weight @ slope**2)
        frequency = math.sqrt(float(weight @ slope**2) / norm) + 1e-12
        three = log_likelihood(track.shift + half * np.array([-1.0, 0.0, 1.0]))
        track.others_flux = scale * flux
        track.others_variance = (
            1 / (others_weight[np.clip(cells, 0, self._cells - 1)] * np.maximum(widths, 1))
            + 1e30 * blind
        )

        _, from_counts, from_background = track.project(flux, slope * ~blind)
        extra = 1 + float(track.lit**2 @ from_background) / max(
            float(track.lit**2 @ from_counts), 1e-300
        )
        distortion = scale * flux * track.nonlinearity(scale * flux).max(axis=1)
        extra += (scale * float(weight @ (slope * distortion))) ** 2 / max(expected, 1e-300)
        everywhere = (track.cut.lags_s[0] / self.step_s, track.cut.lags_s[1] / self.step_s)
        shifts, values = _tabulate(
            log_likelihood, everywhere if wide else track.lags, frequency, expected
        )
        at_best = folding.fold(table, track.start, track.stop, float(shifts[np.argmax(values)]))
        at_best *= float(signal @ at_best) / float(weight @ at_best**2 + 1e-300)
        extra *= _misfit(signal, weight, at_best, slope, track.others_variance)
        spare = (shifts[-1] - shifts[0]) / 3
        track.lags = (max(shifts[0] - spare, everywhere[0]), min(shifts[-1] + spare, everywhere[1]))
        return _Comparison(
            track,
            shifts,
            values,
            float(2 * three[1] - three[0] - three[2]) / half**2,
            expected,
            extra,
            frequency,
        )

    def _align(self, comparisons: list[_Comparison]) -> float:
        """Measure the delays, fit the sky, and move each satellite to its best place. Returns the largest move."""
        if len(comparisons) < 2:
            self.measured, self.delays = [], []
            return 0.0
        total = sum(each.expected for each in comparisons)
        # Each satellite's ratio counts by its information; that of a dominant one is set by its poor template.
        trust = float(np.clip(sum(each.observed for each in comparisons) / total, 0.15, 1.3))
        widths = [float(np.median(each.track.stop - each.track.start)) for each in comparisons]
        self.sharpest = float(np.quantile([each.frequency for each in comparisons], 0.75))
        unresolved_s = self.step_s * _unresolved(min(widths), self.sharpest)
        self.measured = []
        for each, width in zip(comparisons, widths, strict=True):
            track, view = each.track, each.track.cut.view
            position = view.position_at(self.time_s + track.shift * self.step_s)
            delay = Delay.tabulated(
                view.name, position, each.shifts * self.step_s, each.log_likelihood * trust
            )
            delay = delay.blurred(delay.finest_s * math.sqrt(each.extra_variance - 1))
            # It was measured against the others alone, but is wanted against the mean of all.
            share = track.significance**2 / sum(
                other.track.significance**2 for other in comparisons
            )
            delay = delay.shifted(share * (track.shift * self.step_s - delay.mean_s))
            track.stack_weight = 1 / (1 + ((width - min(widths)) * self.sharpest / 2) ** 4)
            self.measured.append(delay.blurred(unresolved_s))
        clocks = {track.cut.view.name: track.cut.view.clock_sigma_s for track in self.tracks}
        self.delays, front, self.warnings = reconcile(
            [each.blurred(clocks[each.name]) for each in self.measured]
        )

        measured, agreed = (
            {each.name: each for each in self.measured},
            {each.name: each for each in self.delays},
        )
        moves = []
        for track in self.tracks:
            view = track.cut.view
            arrival_s = front.arrival_s(view.position_at(self.time_s + track.shift * self.step_s))
            if view.name in measured:
                own = measured[view.name]
                pull = (
                    (own.sigma_s / agreed[view.name].sigma_s) ** 2 if view.name in agreed else 0.0
                )
                arrival_s = own.mean_s + pull * (arrival_s - own.mean_s)
                moves.append((arrival_s - track.shift * self.step_s, own.sigma_s))
            elif len(self.delays) < 4:
                continue  # the sky is not fixed yet
            track.shift = float(np.clip(arrival_s, *track.cut.lags_s)) / self.step_s
            if len(self.delays) >= 3:
                self._follow_motion(track, front.direction)
        steps, sigmas = np.array(moves).T
        return float(np.max(abs(steps - np.average(steps, weights=sigmas**-2)) / sigmas))

    def _follow_motion(self, track: FitState, direction: Floats) -> None:
        """A satellite that moves towards the burst sees it slightly compressed."""
        cut = track.cut
        stretch = float(cut.view.velocity_km_s @ direction) / LIGHT_KM_S
        pivot_s = self.time_s + track.shift * self.step_s
        track.start, track.stop = (
            (edges + stretch * (edges - pivot_s) - self._origin_s) / self.step_s
            for edges in (cut.curve.start_s, cut.curve.stop_s)
        )


def fit_window(window: Window, clean: bool) -> ForwardFit:
    """A long burst is fitted in wider bins first, and again in finer ones only if it shows structure near their
    width.
    """
    bin_s = min(float(np.median(cut.curve.width_s)) for cut in window.cuts)
    factor = math.ceil((window.stop_s - window.start_s) / bin_s / _FIRST_BINS)
    while True:
        fit = ForwardFit(window.rebinned(factor * bin_s) if factor > 1 else window)
        fit.solve(clean)
        finer = max(1, int(_RESOLVED / (fit.sharpest / fit.step_s * bin_s + 1e-12)))
        if fit.glitches or finer >= factor:
            return fit
        factor = max(1, min(finer * 2 // 3, factor // 2))


def _tabulate(
    log_likelihood: Callable[[Floats], Floats],
    span: tuple[float, float],
    frequency: float,
    curvature: float,
) -> tuple[Floats, Floats]:
    """Zoom in on all shifts that matter, until the steps resolve the peak."""
    low, high = span
    sigma = 1 / math.sqrt(max(curvature, 1e-30))
    for _ in range(8):
        step = min(0.6 / frequency, (high - low) / 12)
        shifts = np.linspace(low, high, min(_MOST_LAGS, int((high - low) / step) + 1))
        values, step = log_likelihood(shifts), float(shifts[1] - shifts[0])
        # A peak between two steps may be this much higher than either.
        hidden = min(0.5, (step * frequency / 2) ** 2) * values.max()
        rows = np.flatnonzero(values > values.max() - hidden - 1.5 * _TABLE_DEPTH)
        narrower = (
            float(shifts[max(rows[0] - 1, 0)]),
            float(shifts[min(rows[-1] + 1, len(shifts) - 1)]),
        )
        if narrower[1] - narrower[0] > 0.5 * (high - low):
            break
        low, high = narrower
    if (
        step > 2.5 * sigma and len(shifts) < 64
    ):  # it is not one parabola, or the zoom would have gone on
        shifts = np.linspace(low, high, 64)
        values = log_likelihood(shifts)
    fine = np.linspace(
        shifts[0],
        shifts[-1],
        int(np.clip(5 * (shifts[-1] - shifts[0]) / sigma, 4 * len(shifts), 2000)),
    )
    return fine, CubicSpline(shifts, values)(fine)


def _misfit(
    signal: Floats, weight: Floats, model: Floats, slope: Floats, model_variance: Floats
) -> float:
    """The reduced chi-square where the timing information is, if it is clearly above 1."""
    leverage = weight * slope**2
    rows = leverage > 0
    if not rows.any():
        return 1.0
    leverage, weight, model = leverage[rows], weight[rows], model[rows]
    variance = 1 / weight + model_variance[rows] + (_SHAPE_TOLERANCE * model) ** 2
    chi2 = float(np.average((signal[rows] / weight - model) ** 2 / variance, weights=leverage))
    return (
        chi2 if chi2 > 1 + 4 * math.sqrt(2 * float(leverage @ leverage)) / leverage.sum() else 1.0
    )


def _unresolved(width: float, frequency: float) -> float:
    """The error, in cells, that a feature about as narrow as a bin gains from its place in the bin (an empirical
    fit).
    """
    return width / math.sqrt(12) * min(1.0, 0.15 * (width * frequency) ** 3)
