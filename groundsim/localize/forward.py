"""The forward fit: one unknown light curve, folded through every plate's delay and amplitude.

The counts in bin i of plate p on satellite k are Poisson, with the mean

    background[i, p] + amplitude[p] exposure[i, p] <F(t - delay[k])>,

where <> is the mean over the bin and F is the burst's light curve, the template. The data are not
interpolated to compare them with it, so bins may be unequal and have gaps. No pulse shape is
assumed. The background is fitted beforehand (see `window`), and the rest in rounds:

1. Stack all satellites at their current delays, and denoise the stack (see `template`).
2. Fit each plate's amplitude to that template.
3. Compare each satellite with a template from all the others (see `arrival`). Its own noise is left
   out, for that would always match best at the current delay.
4. Turn the comparisons into arrival times and their covariance (see `arrival_errors`).
5. Fit a plane wave to them (see `timing`), and move each satellite to its place on it.

Shifts and widths are in cells of the template's grid, unless their names end in `_s`.
"""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from flightsw.numeric import Floats
from groundsim.core.vectors import LIGHT_KM_S
from groundsim.localize import folding
from groundsim.localize.arrival import Comparison, align, compare, predict
from groundsim.localize.arrival_errors import Comparisons
from groundsim.localize.delays import Arrivals
from groundsim.localize.distortion import SIZES
from groundsim.localize.fit_state import FitState
from groundsim.localize.spectral_lag import distortion_by_band, lags_by_band_s
from groundsim.localize.template import (
    Template,
    WholeTemplate,
    estimate_evolution,
    estimate_template,
    stack_term,
)
from groundsim.localize.timing import TimingLikelihood, Wavefront
from groundsim.localize.window import Window

# The grid has two cells a bin if the window has fewer bins than this. The bins of different
# satellites are out of phase, so their stack holds finer detail, but more cells take more time.
_OVERSAMPLE_BELOW_BINS = 1500
_LEAST_CELLS, _MOST_CELLS = 32, 1 << 16  # The denoiser needs three scales.
# A long burst is first fitted in at most about this many bins, for speed.
_FIRST_PASS_BINS = 4000
# The bin width times the rms angular frequency, below which finer bins gain nothing. Binning loses
# about a twelfth of its square in timing information, which here is 0.5%.
_RESOLVED_RAD = 0.25
_EQUAL_WIDTHS = 1.6  # Bins whose widths are within this ratio are stacked together.
# The finest satellites make the template if they have this significance, or this share of all.
_TEMPLATE_SIGMA, _TEMPLATE_SHARE = 20.0, 0.3

_MOST_ROUNDS = 20
# The first rounds try all possible delays, since a poor first template may favour a wrong peak.
_WIDE_ROUNDS = 2
# The fit has converged when no delay is likely to move further by this fraction of its error.
_CONVERGED_SIGMA = 0.25
# A satellite with a lower significance is not timed, since its best peak may well be noise.
_SATELLITE_SIGMA = 3.0
# The channels get bands of their own if that lowers chi-square by this much for each.
_EVOLUTION_CHI2 = 30.0
# The curves of one source in one band differ by less than this fraction.
_ONE_SOURCE_DISTORTION = 0.075


class ForwardFit:
    """The fit of one window, with a template that resolves bins of `bin_s`.

    Its construction only aligns the satellites. After `solve`, `states` hold the amplitudes, and
    `timing` the arrival times if at least two satellites could be timed.
    """

    def __init__(self, window: Window, bin_s: float) -> None:
        self.grid = _choose_grid(window, bin_s)
        self.bin_s = bin_s
        self.states = [FitState(each.rebinned(bin_s), self.grid) for each in window.intervals]
        # Moving satellites are placed at the mean time of the information on each quantity.
        self.delay_epoch_s = window.middle_s
        self.amplitude_epoch_s = window.middle_s
        self.rms_frequency_rad_s = 0.0  # of the template
        self.expected_distortion = distortion_by_band([each.spacecraft for each in self.states])
        self.timing: TimingLikelihood | None = None
        self._evolution: Floats = np.zeros((1, self.grid.cells))
        self._choose_stacked_bins()
        self._align_to_reference()

    def solve(self, suspects: Collection[str]) -> None:
        """The `suspects` are the satellites that are to be kept out of the stack."""
        for state in self.states:
            state.suspect = state.spacecraft.name in suspects
        self._choose_stacked_bins()
        self._fit_amplitudes(self._template(self._terms()))
        moves = [np.inf]  # in sigma
        for round_number in range(_MOST_ROUNDS):
            wide = round_number < _WIDE_ROUNDS
            if round_number:
                self._choose_stacked_bins()
                self._fit_evolution(first=round_number == 1)
            terms = self._terms()
            moves.append(self._update_delays(terms, wide))
            # Moves that shrink by the ratio r add up to r / (1 - r) of this one.
            ratio = min(moves[-1] / (moves[-2] + 1e-300), 0.9)
            rest_sigma = moves[-1] * max(ratio / (1 - ratio), 1)
            if self.timing is None or (round_number and rest_sigma < _CONVERGED_SIGMA):
                break
            if round_number > _WIDE_ROUNDS + 2 and sum(moves[-2:]) > 0.9 * sum(moves[-4:-2]):
                break  # A satellite hops between two peaks, and more rounds would not settle it.
            self._fit_amplitudes(self._template(self._terms()))
        self._fit_amplitudes(
            self._template(self._terms()),
            reach=min(round(2 * self.bin_s * self.rms_frequency_rad_s), 2),
        )

    @property
    def light_curve(self) -> Floats:
        """The template [cell], as the mean of its bands."""
        return np.asarray(self._template(self._terms()).flux.mean(axis=0))

    @property
    def distortion(self) -> float:
        """The median of eps for the fleet; see `distortion`."""
        return self._distortion_quantile(0.5)

    @property
    def is_distorted(self) -> bool:
        """Whether the data show at 95% that the curves differ by more than their bands explain."""
        return (
            self._distortion_quantile(0.05) > _ONE_SOURCE_DISTORTION + 3 * self.expected_distortion
        )

    def _distortion_quantile(self, share: float) -> float:
        if self.timing is None:
            return 0.0
        return float(SIZES[np.searchsorted(np.cumsum(self.timing.case_probability), share)])

    def with_model_errors(self, arrivals: Arrivals) -> Arrivals:
        """Arrivals from another method, with the errors that this fit found beyond the noise."""
        if self.timing is None:
            return arrivals
        own = self.timing.arrivals
        rough = np.median(own.rough_variance, axis=1, keepdims=True)
        return replace(
            arrivals,
            probability=own.probability,
            rough_variance=np.repeat(rough, len(arrivals.satellites), axis=1),
            lag_s=lags_by_band_s(arrivals.satellites, self.rms_frequency_rad_s, self.distortion),
        )

    def _terms(self, bands: int = 0) -> Floats:
        """[satellite, signal or weight or coverage, band, cell]"""
        bands = bands or len(self._evolution)
        return np.array([stack_term(each, self.grid.cells, bands) for each in self.states])

    def _template(self, terms: Floats) -> Template:
        return estimate_template(terms.sum(axis=0), self._evolution)

    def _choose_stacked_bins(self) -> None:
        """Those that are about the finest at their time, or that resolve the burst anyway."""
        cells = np.arange(self.grid.cells)
        middles = [(each.start + each.stop) / 2 - each.shift for each in self.states]
        widths = [
            np.interp(cells, middle, each.stop - each.start)
            for each, middle in zip(self.states, middles, strict=True)
            if each.interval.detected and not each.suspect
        ]
        fine_s = max(self.bin_s, _RESOLVED_RAD / (self.rms_frequency_rad_s or np.inf))
        finest = np.maximum(
            np.min(widths, axis=0) if widths else 0 * cells, fine_s / self.grid.step_s
        )
        for state, middle in zip(self.states, middles, strict=True):
            limit = _EQUAL_WIDTHS * np.interp(middle, cells, finest)
            state.in_stack = (state.stop - state.start < limit) & (not state.suspect)

    def _align_to_reference(self) -> None:
        """Find the first delays against a single satellite, with fine bins and median brightness.

        A stack would be a worse start. If two groups of satellites were out of step, it would hold
        each where it is. If it contained a particle hit, it would show little else.
        """
        terms = self._terms()
        detected = [at for at, state in enumerate(self.states) if state.interval.detected]
        fine = [
            at for at in detected if self.states[at].interval.bin_s < _EQUAL_WIDTHS * self.bin_s
        ]
        if len(detected) < 2 or not fine:
            return
        fine.sort(key=lambda at: terms[at, 1].sum())
        reference = fine[len(fine) // 2]
        template = self._template(terms[reference, None])
        others = [self.states[at] for at in detected if at != reference]
        # The search may have taken another pulse in the reference, which moves all the others.
        margin = max(np.ptp(each.possible_shifts) for each in self.states) / 4
        for state in others:
            align(state, template, margin)
        self._fit_amplitudes(template)
        for state in others:
            predict(state, template)

    def _fit_amplitudes(self, template: Template, reach: int = 0) -> None:
        """Fit all plates to one template, whose errors then cancel in their ratios."""
        flux, weight = template.flux, np.maximum(template.weight, 0)
        self.delay_epoch_s = self.grid.mean_time_s((np.gradient(flux, axis=1) ** 2 * weight).sum(0))
        self.amplitude_epoch_s = self.grid.mean_time_s((flux**2 * weight).sum(axis=0))
        tables = template.tables()
        for state in self.states:
            state.fit_amplitudes(tables, reach)

    def _fit_evolution(self, first: bool) -> None:
        channels = self.states[0].channels
        if channels > 1 and (first or len(self._evolution) > 1):
            stack = self._terms(channels).sum(axis=0)
            common = estimate_template(stack, self._evolution).flux[0] - self._evolution[0]
            evolution = estimate_evolution(stack, common)
            if not first or (stack[1] * evolution**2).sum() > _EVOLUTION_CHI2 * channels:
                self._evolution = evolution
                self._fit_amplitudes(estimate_template(stack, evolution))

    def _update_delays(self, terms: Floats, wide: bool) -> float:
        """Measure the delays and move the satellites. Returns the largest move, in sigma."""
        step_s = self.grid.step_s
        stack = terms.sum(axis=0)
        whole = estimate_template(stack, self._evolution)
        information = np.gradient(whole.flux, axis=1) ** 2 * terms[:, 1]  # [satellite, band, cell]
        power = float((whole.flux**2 * stack[1]).sum())
        self.rms_frequency_rad_s = math.sqrt(max(information.sum(), 0) / (power + 1e-300)) / step_s
        found = self._leave_one_out(
            stack,
            terms,
            WholeTemplate(whole, self.bin_s / step_s, self.rms_frequency_rad_s * step_s),
            wide,
        )
        direction = self.timing.wavefront().direction if self.timing else None
        self.timing = None
        if not found:
            return 0.0
        comparisons = Comparisons(self.states, found, information.sum(axis=1), whole)
        timed = comparisons.timed
        if len(timed) < 2:
            return 0.0
        arrivals = comparisons.arrivals(step_s, self.delay_epoch_s, direction)
        self.timing = TimingLikelihood(arrivals)
        wavefront = self.timing.wavefront()
        moves_s = wavefront.recorded_s - [each.shift * step_s for each in timed]
        self._move_satellites(dict(zip(timed, wavefront.recorded_s, strict=True)), wavefront)
        variance = np.diag(arrivals.covariance) + arrivals.probability @ arrivals.rough_variance
        moves_s -= np.average(moves_s, weights=1 / variance)  # This only moves the template.
        return float(np.max(abs(moves_s) / np.sqrt(variance)))

    def _leave_one_out(
        self, stack: Floats, terms: Floats, whole: WholeTemplate, wide: bool
    ) -> dict[FitState, Comparison]:
        """Compare each satellite that is bright enough with the stack less its own term."""
        coverage = terms[:, 2].sum(axis=(1, 2))
        backgrounds = np.array([each.background_covariance() for each in self.states])
        found = {}
        for at, state in enumerate(self.states):
            others = coverage * (np.arange(len(coverage)) != at)
            # Each column that is free to be lit adds about a half to the square by chance.
            least_sigma = math.sqrt(_SATELLITE_SIGMA**2 + (len(state.amplitude) - 1) / 2)
            if state.significance < least_sigma or not others.any():
                continue
            template = estimate_template(stack - terms[at], self._evolution)
            background = backgrounds[at] + np.tensordot(
                (others / others.sum()) ** 2, backgrounds, 1
            )
            comparison = compare(state, template, whole, background, wide)
            if comparison and comparison.errors.significance > _SATELLITE_SIGMA:
                found[state] = comparison
        return found

    def _move_satellites(self, recorded_s: dict[FitState, float], wavefront: Wavefront) -> None:
        """Set each satellite's shift for the next stack."""
        step_s = self.grid.step_s
        for state in self.states:
            spacecraft = state.spacecraft
            pivot_s = self.delay_epoch_s + state.shift * step_s
            if state not in recorded_s and len(recorded_s) < 4:
                continue  # It takes four delays to fix the direction, and so to predict another.
            arrival_s = recorded_s.get(state, wavefront.arrival_s(spacecraft.position_at(pivot_s)))
            state.shift = float(np.clip(arrival_s / step_s, *state.possible_shifts))
            if len(recorded_s) >= 3:
                # Motion towards the burst compresses it, so the bins stretch by 1 + v . n / c.
                stretch = float(spacecraft.velocity_km_s @ wavefront.direction) / LIGHT_KM_S
                curve = state.interval.curve
                state.start, state.stop = (
                    self.grid.position(each + stretch * (each - pivot_s))
                    for each in (curve.start_s, curve.stop_s)
                )


def first_fit(window: Window) -> ForwardFit:
    """The aligned satellites, in bins that are wide enough for a quick fit."""
    bin_s = _template_bin_s(window)
    return ForwardFit(window, bin_s * math.ceil(window.length_s / bin_s / _FIRST_PASS_BINS))


def solved(window: Window, fit: ForwardFit, suspects: Collection[str]) -> ForwardFit:
    """Solve a `first_fit`, and again in finer bins while there is structure near their width."""
    bin_s = _template_bin_s(window)
    while True:
        fit.solve(suspects)
        factor = round(fit.bin_s / bin_s)
        resolving_factor = max(1, int(_RESOLVED_RAD / (fit.rms_frequency_rad_s * bin_s + 1e-12)))
        if resolving_factor >= factor:
            return fit
        # Wide bins hide structure, so the next pass goes somewhat finer than seems needed.
        fit = ForwardFit(window, bin_s * max(1, min(resolving_factor * 2 // 3, factor // 2)))


def _template_bin_s(window: Window) -> float:
    """The least bin width up to which the satellites are bright enough to make a template."""
    intervals = sorted(window.intervals, key=lambda each: each.bin_s)
    so_far = np.sqrt(np.cumsum([each.significance**2 for each in intervals]))
    enough = so_far >= min(_TEMPLATE_SIGMA, _TEMPLATE_SHARE * so_far[-1])
    return intervals[int(np.argmax(enough))].bin_s


def _choose_grid(window: Window, bin_s: float) -> folding.TimeGrid:
    # The margin leaves room for the delays to move away from those of the search.
    margin_s = max(min(each.delay_span_s, 1.0) for each in window.intervals) / 4
    length_s = window.length_s + 2 * margin_s
    oversampled = length_s / bin_s < _OVERSAMPLE_BELOW_BINS
    step_s = bin_s / 2 if oversampled else max(bin_s, length_s / _MOST_CELLS)
    cells = max(_LEAST_CELLS, int(length_s / step_s) + 1)
    return folding.TimeGrid(window.start_s - margin_s, step_s, cells)
