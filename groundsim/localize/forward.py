"""The forward fit: one unknown light curve, folded through every plate's delay and amplitude.

The counts in bin i of plate p on satellite k are Poisson, with the mean

    background[i, p] + amplitude[p] exposure[i, p] <F(t - delay[k])>,

where <> is the mean over the bin and F is the burst's light curve, the template. The data are not
interpolated to compare them with it, so bins may be unequal and have gaps. No pulse shape is
assumed. The background is fitted beforehand (see `window`), and the rest in rounds:

1. Stack all satellites at their current delays, and denoise the stack (see `template`).
2. Fit each plate's amplitude to that template.
3. Find the likelihood of each satellite's delay against a template from all the others (see
   `arrival`). Its own noise is left out, for that would always match best at the current delay.
   The bias from pulse shapes that depend on energy is taken off (see `spectral_lag`).
4. Fit a plane wave to the delays (see `delays`), and move each satellite to its place on it.

The template's own timing error is common to all delays, and is integrated out on the sky (see
`timing`).

Noise that is left in a template makes the likelihoods too narrow. It adds to the variance of the
score, which is the expected information I, but not to the mean curvature of ln L, which is the
observed information J. The delay's variance is then I / J^2 (the sandwich estimate) and not 1 / J.
So each ln L is multiplied by J / I, with both summed over the satellites.

Shifts and widths are in cells of the template's grid, unless their names end in `_s`.
"""

import math

import numpy as np

from flightsw.numeric import Floats
from groundsim.core.vectors import LIGHT_KM_S
from groundsim.localize import folding
from groundsim.localize.aliasing import RESOLVED_BELOW, aliasing_error_s
from groundsim.localize.arrival import ArrivalLikelihood, measure_arrival
from groundsim.localize.delays import Delay, Wavefront, reconcile
from groundsim.localize.findings import Finding
from groundsim.localize.fit_state import FitState
from groundsim.localize.glitches import Glitch, find_glitches
from groundsim.localize.spectral_lag import spectral_bias
from groundsim.localize.template import estimate_template, stack_term
from groundsim.localize.window import Window

# The grid has two cells a bin if the window has fewer bins than this. The bins of different
# satellites are out of phase, so their stack holds finer detail, but more cells take more time.
_OVERSAMPLE_BELOW_BINS = 1500
_LEAST_CELLS = 32  # This gives the denoiser three scales.
_MOST_CELLS = 1 << 16  # This bounds the time and the memory.
# A long burst is first fitted in at most about this many bins, for speed.
_FIRST_PASS_BINS = 4000
# The bin width times the rms angular frequency, below which finer bins gain nothing. Binning loses
# about a twelfth of its square in timing information, which here is 0.5%.
_RESOLVED_RAD = 0.25

_MOST_ROUNDS = 7
# The first rounds try all possible delays, since a poor first template may favour a wrong peak.
_WIDE_ROUNDS = 2
# The fit has converged when no delay moves by this fraction of its error.
_CONVERGED_SIGMA = 0.25
# A satellite with a lower significance is not timed, since its best peak may well be noise.
_SATELLITE_SIGMA = 3.0
# The first reference has bins less than this many times as wide as the finest.
_REFERENCE_WIDTH_RATIO = 2.5
# J / I is itself noisy. These limits keep it from erasing the likelihoods or sharpening them much.
_INFORMATION_RATIO_LIMITS = (0.15, 1.3)


class ForwardFit:
    """The fit of one window.

    After `solve`, `states` hold the amplitudes, and `delays` the satellites that agree on a
    direction, with their clock errors included.
    """

    def __init__(self, window: Window) -> None:
        self.grid = _choose_grid(window)
        self.states = [FitState.initial(each, self.grid) for each in window.intervals]
        # Moving satellites are placed at the mean time of the information on each quantity.
        self.delay_epoch_s = window.middle_s
        self.amplitude_epoch_s = window.middle_s
        self.rms_frequency = 0.0  # of the template in the finer satellites' bins, radians per cell
        self.delays: list[Delay] = []
        self.findings: list[Finding] = []  # about the delays
        self.glitches: dict[str, Glitch] = {}
        self._resolution: tuple[float, float, float] | None = None  # see `aliasing_error_s`

    def aliasing_s(self, delays: list[Delay]) -> float:
        """The error that these delays have from structure that the bins do not resolve."""
        return aliasing_error_s(delays, *self._resolution) if self._resolution else 0.0

    def solve(self, clean: bool) -> None:
        """Run the fit. With `clean`, it stops as soon as it has `glitches` to report."""
        self._align_to_reference()
        self.glitches = find_glitches(self.states) if clean else {}
        if self.glitches:
            return
        self._fit_amplitudes(self._stack())
        for round_number in range(_MOST_ROUNDS):
            wide = round_number < _WIDE_ROUNDS
            terms = [stack_term(state, self.grid.cells) for state in self.states]
            stack = np.sum(terms, axis=0)
            self._fit_amplitudes(stack)
            likelihoods = self._leave_one_out_likelihoods(stack, terms, wide)
            if len(likelihoods) < 2:
                self.delays = []
                break
            largest_move_sigma = self._update_delays(likelihoods)
            if not wide and largest_move_sigma < _CONVERGED_SIGMA:
                break
        self._fit_amplitudes(self._stack())
        self.glitches = find_glitches(self.states) if clean else {}
        for state in self.states:
            if state.bin_width * self.rms_frequency >= RESOLVED_BELOW:
                state.measure_fluence()

    def _stack(self) -> Floats:
        terms = [stack_term(state, self.grid.cells) for state in self.states]
        return np.asarray(np.sum(terms, axis=0))

    def _align_to_reference(self) -> None:
        """Find the first delays against a single satellite, with fine bins and median brightness.

        A stack would be a worse start. If two groups of satellites were out of step, it would hold
        each where it is. If it contained a particle hit, it would show little else.
        """
        detected = [state for state in self.states if state.interval.detected]
        if len(detected) < 2:
            self._fit_amplitudes(self._stack())
            return
        width_limit = _REFERENCE_WIDTH_RATIO * min(state.bin_width for state in detected)
        fine = [state for state in detected if state.bin_width < width_limit]
        fine.sort(key=lambda state: state.signal_and_weight(state.flux)[1].sum())
        reference = fine[len(fine) // 2]
        others = [state for state in detected if state is not reference]
        stack = stack_term(reference, self.grid.cells)
        template = estimate_template(stack)
        for state in others:
            if likelihood := measure_arrival(state, template, self.grid.step_s, wide=True):
                state.shift = likelihood.best_shift
        self._fit_amplitudes(stack)
        for state in others:
            # This leaves the prediction at the new shift, against which a glitch shows.
            measure_arrival(state, template, self.grid.step_s, wide=False)

    def _fit_amplitudes(self, stack: Floats) -> None:
        """Fit all plates to one template, whose errors then cancel in their ratios.

        In the symbols of `folding`, a = sum(e f (n - b) / v) / sum((e f)^2 / v).
        """
        template = estimate_template(stack)
        if np.ptp(template.flux) > 0:
            slope = np.gradient(template.flux)
            self.delay_epoch_s = self.grid.mean_time_s(slope**2 * template.weight)
            self.amplitude_epoch_s = self.grid.mean_time_s(template.flux**2 * template.weight)
        table = folding.integral_table(template.flux)
        for state in self.states:
            state.flux = state.fold(table, state.shift)
            on_grid = (state.stop > state.shift) & (state.start < state.shift + self.grid.cells)
            for _ in range(2):  # The variance v depends on the amplitude, so the fit is repeated.
                overlap, norm, from_background = state.project(state.flux, state.flux * on_grid)
                state.amplitude = overlap / (norm + 1e-300)
                sigma = np.sqrt(norm + from_background) / (norm + 1e-300)
                state.amplitude_sigma = np.where(norm > 0, sigma, np.inf)

    def _leave_one_out_likelihoods(
        self, stack: Floats, terms: list[Floats], wide: bool
    ) -> list[ArrivalLikelihood]:
        """Compare each satellite that is bright enough with the stack less its own term."""
        bright = [
            (state, term)
            for state, term in zip(self.states, terms, strict=True)
            if state.significance > _SATELLITE_SIGMA
        ]
        if len(bright) < 2:
            return []
        likelihoods = [
            measure_arrival(state, estimate_template(stack - term), self.grid.step_s, wide)
            for state, term in bright
        ]
        return [each for each in likelihoods if each]

    def _update_delays(self, likelihoods: list[ArrivalLikelihood]) -> float:
        """Measure the delays and move the satellites. Returns the largest move, in sigma."""
        self.rms_frequency = float(np.quantile([each.rms_frequency for each in likelihoods], 0.75))
        finest_width = min(each.state.bin_width for each in likelihoods)
        for each in likelihoods:
            # Bins that are wide against the burst's structure would blur the template. This tuned
            # roll-off halves their weight when the extra width spans 2 radians.
            blur_rad = (each.state.bin_width - finest_width) * self.rms_frequency
            each.state.stack_weight = 1 / (1 + (blur_rad / 2) ** 4)
        clocks = {state.spacecraft.name: state.spacecraft.clock_sigma_s for state in self.states}
        counted = self._as_delays(likelihoods)
        self._resolution = (
            finest_width * self.grid.step_s,
            finest_width * self.rms_frequency,
            float(np.mean([each.state.peak_spread() for each in likelihoods])),
        )
        aliasing_s = self.aliasing_s([each.gaussian(clocks[each.name]) for each in counted])
        measured = [each.blurred(aliasing_s) for each in counted]
        with_clocks = [each.blurred(clocks[each.name]) for each in measured]
        self.delays, wavefront, self.findings = reconcile(with_clocks)
        return self._move_satellites({each.name: each for each in measured}, wavefront)

    def _as_delays(self, likelihoods: list[ArrivalLikelihood]) -> list[Delay]:
        """The likelihoods in seconds, corrected for the template's noise and the further errors."""
        step_s = self.grid.step_s
        observed = sum(each.observed_information for each in likelihoods)
        expected = sum(each.expected_information for each in likelihoods)
        information_ratio = float(np.clip(observed / expected, *_INFORMATION_RATIO_LIMITS))
        total_significance2 = sum(each.state.significance**2 for each in likelihoods)
        delays = []
        timescale = 1 / max(self.rms_frequency, 1e-9)
        biases = spectral_bias([each.state for each in likelihoods], timescale)
        for each, bias, bias_sigma in zip(likelihoods, *biases, strict=True):
            state = each.state
            delay = Delay.tabulated(
                state.spacecraft.name,
                self._position_km(state),
                each.shifts * step_s,
                each.log_likelihood * information_ratio,
            )
            delay = delay.blurred(delay.finest_s * math.sqrt(each.variance_factor - 1))
            # The offset from the current shift was measured against the others alone. Against the
            # mean of all, it is smaller by this satellite's own fraction of the stack.
            own_fraction = state.significance**2 / total_significance2
            delay = delay.shifted(-bias * step_s).blurred(bias_sigma * step_s)
            delays.append(delay.shifted(own_fraction * (state.shift * step_s - delay.mean_s)))
        return delays

    def _move_satellites(self, measured: dict[str, Delay], wavefront: Wavefront) -> float:
        """Set each satellite's shift for the next stack. Returns the largest move, in sigma.

        `measured` holds the delays without clock errors.
        """
        step_s = self.grid.step_s
        accepted = {each.name: each for each in self.delays}
        moves = []
        for state in self.states:
            name = state.spacecraft.name
            arrival_s = wavefront.arrival_s(self._position_km(state))
            if name in measured:
                # The residual from the wavefront is part noise and part clock error. Only the noise
                # is taken off, for a clock error really moves the burst in this satellite's data.
                own = measured[name]
                noise_fraction = 0.0
                if name in accepted:
                    noise_fraction = (own.sigma_s / accepted[name].sigma_s) ** 2
                arrival_s = own.mean_s + noise_fraction * (arrival_s - own.mean_s)
                moves.append((arrival_s - state.shift * step_s, own.sigma_s))
            elif len(self.delays) < 4:
                continue  # It takes four delays to fix the direction, and so to predict another.
            state.shift = float(np.clip(arrival_s, *state.interval.delay_range_s)) / step_s
            if len(self.delays) >= 3:
                self._correct_doppler(state, wavefront.direction)
        moves_s, sigmas_s = np.array(moves).T
        common_s = np.average(moves_s, weights=sigmas_s**-2)  # This only moves the template.
        return float(np.max(abs(moves_s - common_s) / sigmas_s))

    def _arrival_epoch_s(self, state: FitState) -> float:
        """When the part of the burst that carries the timing information reaches a satellite."""
        return self.delay_epoch_s + state.shift * self.grid.step_s

    def _position_km(self, state: FitState) -> Floats:
        return state.spacecraft.position_at(self._arrival_epoch_s(state))

    def _correct_doppler(self, state: FitState, direction: Floats) -> None:
        """Stretch the bins by 1 + v . n / c, as motion towards the burst compresses it so much."""
        stretch = float(state.spacecraft.velocity_km_s @ direction) / LIGHT_KM_S
        pivot_s = self._arrival_epoch_s(state)
        curve = state.interval.curve
        state.place_bins(
            self.grid.position(curve.start_s + stretch * (curve.start_s - pivot_s)),
            self.grid.position(curve.stop_s + stretch * (curve.stop_s - pivot_s)),
        )


def fit_window(window: Window, clean: bool) -> ForwardFit:
    """Fit a window. For `clean`, see `ForwardFit.solve`.

    A long burst is fitted in wide bins first, and again in finer ones for as long as it shows
    structure near their width.
    """
    bin_s = min(each.bin_s for each in window.intervals)
    factor = math.ceil(window.length_s / bin_s / _FIRST_PASS_BINS)
    while True:
        fit = ForwardFit(window.rebinned(factor * bin_s) if factor > 1 else window)
        fit.solve(clean)
        rad_per_bin = fit.rms_frequency / fit.grid.step_s * bin_s
        resolving_factor = max(1, int(_RESOLVED_RAD / (rad_per_bin + 1e-12)))
        if fit.glitches or resolving_factor >= factor:
            return fit
        # Wide bins hide structure, so the next pass goes somewhat finer than seems needed.
        factor = max(1, min(resolving_factor * 2 // 3, factor // 2))


def _choose_grid(window: Window) -> folding.TimeGrid:
    """A grid over the window, as fine as the finer bins of the satellites that saw the burst."""
    # The margin leaves room for the delays to move away from those of the search.
    margin_s = max(min(each.delay_span_s, 1.0) for each in window.intervals) / 4
    length_s = window.length_s + 2 * margin_s
    detected = [each for each in window.intervals if each.detected] or window.intervals
    bin_s = min(float(np.quantile(each.curve.width_s, 0.2)) for each in detected)
    if length_s / bin_s < _OVERSAMPLE_BELOW_BINS:
        step_s = bin_s / 2
    else:
        step_s = max(bin_s, length_s / _MOST_CELLS)
    cells = max(_LEAST_CELLS, int(length_s / step_s) + 1)
    return folding.TimeGrid(window.start_s - margin_s, step_s, cells)
