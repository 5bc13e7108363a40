"""A measured light curve as a burst profile.

Theory of operation
-------------------
Every satellite would see the same noise in a raw template, and the same edges in a blocky one, and
both would pass for timing signal. So the curve is rebuilt from smooth pulses, and only from as many
as the data demand. With a quadratic background b, fitted outside the burst, the model of bin i is

    m_i = b_i + livetime_i * sum over pulses of h exp(-(i - centre)^2 / (2 width^2)).

Pulses are added greedily. A matched filter on the residuals proposes the next one. All pulses are
then refitted to minimise the Poisson deviance of the counts n,

    D = 2 sum over bins of (m - n + n ln(n / m)),

and the new pulse is kept if D falls by at least `_NEEDED_SIGMA` squared.

In the fit, times are in bins and a pulse is the row (ln h, centre, ln width). The logarithms keep
heights and widths positive.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from flightsw.numeric import Flags, Floats
from groundsim.core.errors import InputError
from groundsim.core.excess import mark_excess
from groundsim.core.lightcurve import LightCurve
from groundsim.sky.profiles import Profile

# What the burst and each pulse must reach. It is high because every centre and width is tried. A
# lower limit would keep finer structure, and with it noise.
_NEEDED_SIGMA = 4.8
_PROPOSAL_SIGMA = 3  # a weaker peak of the matched filter is not worth a fit
# The allowance for a real background's relative drift. A hump within it is not a burst.
_BACKGROUND_DRIFT_PER_S = 0.002
_BACKGROUND_PASSES = 4  # of marking the burst and refitting the rest
_FEWEST_BACKGROUND_BINS = 8
# These limits bound the run time and the memory.
_MOST_PULSES = 40
_MOST_SEARCH_BINS = 200_000
_MOST_FIT_BINS = 3000
_MOST_PROFILE_STEPS = 2_000_000
_FINEST_BIN_S = 0.002


@dataclass(frozen=True)
class TemplatePulses:
    pulses: Floats  # [pulse, 3]
    edges_s: Floats  # of the equal bins in which they were fitted, on the curve's axis

    def shapes(self, time_s: Floats) -> Floats:
        """Each pulse's values, [pulse, time]."""
        step_s = self.edges_s[1] - self.edges_s[0]
        return _gaussians(self.pulses, (time_s - self.edges_s[0]) / step_s - 0.5)

    def profile(self, factors: Floats | None = None) -> Profile:
        """Their sum, with `factors` on their heights.

        It reaches six widths beyond every pulse, in steps of 1/40 of the narrowest.
        """
        centre = self.pulses[:, 1]
        width = np.exp(self.pulses[:, 2])
        first = (centre - 6 * width).min()
        last = (centre + 6 * width).max()
        steps = min(_MOST_PROFILE_STEPS, int((last - first) / width.min() * 40))
        grid = np.linspace(first, last, steps)
        factors = np.ones(len(centre)) if factors is None else factors
        scaled = zip(factors, self.pulses, strict=True)
        flux = sum(factor * _gaussians(pulse[None], grid)[0] for factor, pulse in scaled)
        onset = (centre - 2 * width).min()
        step_s = self.edges_s[1] - self.edges_s[0]
        return Profile.from_flux((grid - onset) * step_s, np.asarray(flux))


def template_pulses(curve: LightCurve, source: str) -> TemplatePulses:
    """The pulses in the sum of all detectors. `source` names the curve in errors."""
    whole = curve.regular(_bin_for(curve, _MOST_SEARCH_BINS))
    counts, exposure = _summed(whole)
    rate, burst = _background(whole.middle_s, counts, exposure, source)

    # The burst is fitted on finer bins, with half its length to spare on each side.
    first_s, last_s = whole.start_s[burst][0], whole.stop_s[burst][-1]
    margin_s = max(last_s - first_s, 0.25) / 2
    part = curve.between(first_s - margin_s, last_s + margin_s)
    part = part.regular(_bin_for(part, _MOST_FIT_BINS))
    counts, exposure = _summed(part)
    step_s = float(part.width_s[0])
    background = np.interp(part.middle_s, whole.middle_s, rate) * exposure
    pulses = _fit_pulses(counts, background, exposure / step_s)
    if not len(pulses):
        raise _no_burst(source)
    return TemplatePulses(pulses, np.append(part.start_s, part.stop_s[-1]))


def _no_burst(source: str) -> InputError:
    return InputError(
        f"{source}: no burst stands out from the background, so it cannot be a template"
    )


def _bin_for(curve: LightCurve, most_bins: int) -> float:
    """A whole multiple of the widest bin, so that rebinning adds no pattern."""
    widest = float(curve.width_s.max())
    wanted = max(_FINEST_BIN_S, (curve.stop_s[-1] - curve.start_s[0]) / most_bins)
    return widest * max(1, int(np.ceil(wanted / widest - 1e-6)))


def _summed(curve: LightCurve) -> tuple[Floats, Floats]:
    """The detectors' total counts and mean exposure in s, [time]; zero where any has a gap."""
    present = (curve.livetime_fraction > 0).all(axis=1)
    return curve.band_counts.sum(axis=1) * present, curve.exposure_s.mean(axis=1) * present


def _background(
    time_s: Floats, counts: Floats, exposure: Floats, source: str
) -> tuple[Floats, Flags]:
    """The background in counts/s, and which bins hold the burst. All arrays are [time]."""
    exposed = exposure > 0
    if exposed.sum() < _FEWEST_BACKGROUND_BINS:
        raise InputError(f"{source}: too few bins for a template")
    # The median of coarse blocks is a start that a long, bright burst cannot lift.
    blocks = np.array_split(np.flatnonzero(exposed), min(40, exposed.sum() // 2))
    block_rates = [counts[rows].sum() / exposure[rows].sum() for rows in blocks]
    rate = np.full_like(time_s, np.median(block_rates))
    drift_per_bin = _BACKGROUND_DRIFT_PER_S * (time_s[1] - time_s[0])
    for _ in range(_BACKGROUND_PASSES):
        burst = mark_excess(counts, rate * exposure, _NEEDED_SIGMA, drift_per_bin)
        rows = exposed & ~burst
        if rows.sum() >= _FEWEST_BACKGROUND_BINS:
            times = time_s[rows]
            rates = counts[rows] / exposure[rows]
            fit = np.polynomial.Polynomial.fit(times, rates, 2, w=np.sqrt(exposure[rows]))
            # Beyond the fitted bins the rate is held, as a parabola extrapolates badly.
            rate = np.maximum(fit(np.clip(time_s, times[0], times[-1])), 0)
    if not burst.any():
        raise _no_burst(source)
    return rate, burst


def _gaussians(pulses: Floats, at: Floats) -> Floats:
    """The values of `pulses`, [pulse, 3], at the times `at`. The result is [pulse, time]."""
    log_height = pulses[:, :1]
    centre = pulses[:, 1:2]
    width = np.exp(pulses[:, 2:])
    return np.asarray(np.exp(log_height - 0.5 * ((at - centre) / width) ** 2))


def _propose_pulse(counts: Floats, model: Floats, livetime: Floats) -> tuple[float, ...]:
    """The significance, height, centre and width of the Gaussian that best fits the residuals.

    For a shape g and variances V, the least-squares height is A / B and its significance is
    A / sqrt(B), where A = sum(livetime g (n - m) / V) and B = sum((livetime g)^2 / V). Convolution
    gives them for every centre. Widths rise by factors of sqrt(2) from 0.6 bins.
    """
    from scipy.signal import fftconvolve  # slow to import, and only templates need it

    variance = model + 0.5  # the half keeps nearly empty bins from dominating
    candidates = []
    for width in 0.6 * 2 ** np.arange(0, np.log2(len(counts) / 4), 0.5):
        reach = int(4 * width) + 1
        shape = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
        a = fftconvolve(livetime * (counts - model) / variance, shape, "same")
        b = np.maximum(fftconvolve(livetime**2 / variance, shape**2, "same"), 1e-9)
        centre = int(np.argmax(a / np.sqrt(b)))
        candidates.append((a[centre] / np.sqrt(b[centre]), a[centre] / b[centre], centre, width))
    return max(candidates)


def _fit_pulses(counts: Floats, background: Floats, livetime: Floats) -> Floats:
    """The pulses that the data demand, [pulse, 3]. The arguments are [time]."""
    at = np.arange(len(counts), dtype=float)

    def mean(parameters: Floats) -> Floats:
        signal = _gaussians(parameters.reshape(-1, 3), at).sum(axis=0)
        return np.asarray(background + livetime * signal + 1e-3)  # never zero, for the logarithm

    def residuals(parameters: Floats) -> Floats:
        """The deviance residuals r, whose squares add up to D."""
        model = mean(parameters)
        half = model - counts + counts * np.log(np.maximum(counts, 1e-9) / model)
        return np.asarray(np.sign(model - counts) * np.sqrt(2 * np.maximum(half, 0)))

    def jacobian(parameters: Floats) -> Floats:
        """[time, parameter], from dr/dm = (1 - n / m) / r, which tends to m^-1/2 at r = 0."""
        pulses = parameters.reshape(-1, 3)
        model = mean(parameters)
        r = residuals(parameters)
        dr_dm = np.where(abs(r) > 1e-3, (1 - counts / model) / np.where(r == 0, 1, r), model**-0.5)
        width = np.exp(pulses[:, 2:])
        offset = (at - pulses[:, 1:2]) / width
        by_height = _gaussians(pulses, at) * livetime * dr_dm
        columns = [by_height, by_height * offset / width, by_height * offset**2]
        return np.stack(columns, axis=1).reshape(-1, len(at)).T

    # The data cannot fix a width under half a bin, and a very wide pulse would mimic background.
    lowest = [-30, -1, np.log(0.5)]
    highest = [40, len(at), np.log(len(at) / 3)]
    best: Floats = np.zeros(0)
    for count in range(1, _MOST_PULSES + 1):
        sigma, height, centre, width = _propose_pulse(counts, mean(best), livetime)
        if sigma < _PROPOSAL_SIGMA:
            break
        low = np.tile(lowest, count)
        high = np.tile(highest, count)
        start = np.clip(np.append(best, [np.log(height), centre, np.log(width)]), low, high)
        fit = least_squares(
            residuals, start, jacobian, (low, high), x_scale="jac", ftol=1e-5, max_nfev=25
        )
        if (residuals(best) ** 2).sum() - 2 * fit.cost < _NEEDED_SIGMA**2:  # the cost is D / 2
            break
        best = fit.x
    return best.reshape(-1, 3)
