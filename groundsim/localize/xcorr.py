"""The classical method: cross-correlate each pair of background-subtracted light curves.

The classical recipe rebins both curves by a factor m, correlates them, and puts a parabola through
the three points round the peak. Here the result is averaged over all phases of the rebinning, and
the three points slide until the outer two are equal. That removes the bias towards whole bins. In
the Fourier domain, with omega in radians per cell, it is the peak of

    C(lag) = sum(X2 conj(X1) H exp(i omega lag)),
    H = sinc(u)^2 sinc(2 u),    u = m omega / (2 pi),

where X1 and X2 are the curves' transforms and sinc(u) = sin(pi u) / (pi u). The first factor of H
is the rebinning of both curves, and the second is the difference between points 2 m apart.

Noise moves the peak by the noise in the slope C', over the curvature -C''. That gives each lag its
error, and the factor m is chosen to make the errors least.

Pairs share satellites, so their lags are not independent. They are reduced to one arrival time and
one error for each satellite, which then go the same way as those of the forward fit.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.optimize import nnls

from flightsw.numeric import Floats, Ints
from groundsim.localize.delays import Arrivals
from groundsim.localize.folding import spread
from groundsim.localize.window import SourceInterval, Window

_MOST_CELLS = 1 << 15  # This bounds the time and the memory, as every pair has a transform.
# A peak or a curvature below this significance gives no lag, since many lags were tried.
_LEAST_PEAK_SIGMA = 4.0
# A pair this far from the common solution has locked on to another peak, and is left out.
_STRAY_PAIR_SIGMA = 4.0

_LEAST_BINS = 6  # The coarsest rebinning leaves about this many bins.
# A finer binning is taken only if it brings the error below this fraction, so noise seldom decides.
_LEAST_GAIN = 0.98
# The search ends once the factor is this many times finer than the best, which saves time.
_GIVE_UP_RATIO = 6
# A curve gets at least the variance of its best pair over this, since the fit can give it 0.
_MOST_VARIANCE_RATIO = 20
# The errors are linear in the noise, and come from the same noisy curves as the lags, at the
# rebinning that made them least. This factor makes up for that; it was set on simulated bursts.
_ERROR_FACTOR = 1.15


class PairLags(NamedTuple):
    """For each pair, how much later the second curve is than the first. The arrays are [pair]."""

    first: Ints
    second: Ints
    lag: Floats  # cells
    sigma: Floats  # cells, and infinite where the correlation has no clear peak
    rebin: int  # m


def pair_lags(
    curves: Floats, variances: Floats, reach: float, rebin: int | None = None
) -> PairLags:
    """Cross-correlate all pairs of `curves`, for lags of up to `reach` cells.

    `curves` and `variances` are [curve, cell], and the background is already subtracted. Without
    `rebin`, factors are tried from coarse to fine in steps of sqrt(2).
    """
    correlator = _Correlator(curves, variances, reach)
    factors = [rebin] if rebin else _rebin_factors(curves.shape[1])
    best_factor = factors[0]
    lag = correlator.peaks(best_factor)
    best_sigma = correlator.errors(best_factor, lag)
    for factor in factors[1:]:
        # A finer binning is judged at the lags found so far. At its own peaks, noise looks sharp.
        sigma = correlator.errors(factor, lag)
        better = _combined_sigma(sigma) < _LEAST_GAIN * _combined_sigma(best_sigma)
        if better or not np.isfinite(best_sigma).any():
            best_factor, best_sigma = factor, sigma
            lag = correlator.peaks(factor)
        elif best_factor > _GIVE_UP_RATIO * factor:
            break
    sigma = np.where(np.isfinite(best_sigma), correlator.errors(best_factor, lag), np.inf)
    return PairLags(correlator.first, correlator.second, lag, sigma, best_factor)


def _rebin_factors(cells: int) -> list[int]:
    half_octaves = int(2 * math.log2(max(cells / _LEAST_BINS, 1)))
    return sorted({round(2 ** (step / 2)) for step in range(half_octaves + 1)}, reverse=True)


def _combined_sigma(sigma: Floats) -> float:
    return 1 / math.sqrt(np.sum(sigma**-2.0) + 1e-300)


class _Correlator:
    """The correlations C of all pairs of curves. Lags and results are [pair]."""

    def __init__(self, curves: Floats, variances: Floats, reach: float) -> None:
        cells = curves.shape[1]
        self._variances = variances
        # The padding keeps the circular correlation from wrapping round at the lags of interest.
        self._size = fft.next_fast_len(cells + min(int(reach), cells) + 2, real=True)
        self._max_lag = min(int(reach) + 1, self._size // 2 - 2)
        self._spectra = fft.rfft(curves, self._size)  # [curve, frequency]
        self._omega = 2 * np.pi * fft.rfftfreq(self._size)
        self.first, self.second = np.triu_indices(len(curves), 1)

    def peaks(self, factor: int) -> Floats:
        """The lag of the highest point of C: the best whole lag, and then two Newton steps."""
        transfer = self._transfer_function(factor)
        correlation = fft.irfft(self._cross_spectra(transfer), self._size)
        trials = np.arange(-self._max_lag, self._max_lag + 1)
        lag: Floats = trials[np.argmax(correlation[:, trials], axis=1)].astype(float)
        for _ in range(2):
            _, slope, curvature = self._derivatives(transfer, lag)
            lag += np.clip(slope / np.maximum(curvature, 1e-100), -1, 1)
        return lag

    def errors(self, factor: int, lag: Floats) -> Floats:
        """The sigma of C' over -C'' at each lag, or infinity without a clear peak.

        One pair's curvature is noisy. All pairs see the same burst, so they share the ratio of
        curvature to height, and each pair's curvature is taken as its height times the mean ratio.
        """
        transfer = self._transfer_function(factor)
        height, _, curvature = self._derivatives(transfer, lag)
        height_sigma, slope_sigma, curvature_sigma = (
            self._noise(transfer, order) for order in range(3)
        )
        clear = height > _LEAST_PEAK_SIGMA * height_sigma
        weight = np.maximum(height, 0) / height_sigma**2 * clear
        pooled = weight @ curvature
        pooled_sigma = np.linalg.norm(weight * curvature_sigma)
        if pooled <= _LEAST_PEAK_SIGMA * pooled_sigma:
            return np.full(len(lag), np.inf)
        # Half a sigma is taken off, since the choice of the best factor favours upward noise.
        own_curvature = height * (pooled - pooled_sigma / 2) / (weight @ height)
        return np.where(weight > 0, slope_sigma / np.maximum(own_curvature, 1e-100), np.inf)

    def _transfer_function(self, factor: int) -> Floats:
        """H [frequency] up to u = 2, beyond which it is below 0.001."""
        u = factor * self._omega[self._omega * factor < 4 * np.pi] / (2 * np.pi)
        return np.asarray(np.sinc(u) ** 2 * np.sinc(2 * u))

    def _cross_spectra(self, transfer: Floats) -> NDArray[np.complex128]:
        spectra = self._spectra[:, : len(transfer)]
        return np.asarray(spectra[self.second] * spectra[self.first].conj() * transfer)

    def _derivatives(self, transfer: Floats, lag: Floats) -> tuple[Floats, Floats, Floats]:
        """C, C' and -C'' at each pair's lag."""
        omega = self._omega[: len(transfer)]
        # Each frequency but 0 also stands for its negative.
        terms = self._cross_spectra(transfer) * np.exp(1j * omega * lag[:, None]) * 2 / self._size
        height = terms.real.sum(axis=1) - terms.real[:, 0] / 2
        return height, -terms.imag @ omega, terms.real @ omega**2

    def _noise(self, transfer: Floats, order: int) -> Floats:
        """The sigma of a derivative of C, of order 0, 1 or 2.

        Let E be a curve's sum of squares after the filter H (i omega)^order, and v its variance in
        a cell. The variance of the derivative is v1 E2 + v2 E1 - N. Here N comes from noise times
        noise, which both of the measured E contain, so that it would be counted twice.
        """
        one, other = self.first, self.second
        cells = self._variances.shape[1]
        omega = self._omega[: len(transfer)]
        filtered = self._spectra[:, : len(omega)] * transfer * (1j * omega) ** order
        squares = fft.irfft(filtered, self._size) ** 2
        energy = squares.sum(axis=1)
        # The burst adds to the noise, so v is averaged over where the filtered curve is large.
        weight = squares[:, :cells]
        variance = (weight * self._variances).sum(axis=1) / np.maximum(weight.sum(axis=1), 1e-300)
        total = self._variances.sum(axis=1)
        filter_power = np.sum(transfer**2 * omega ** (2 * order))
        noise_by_noise = total[one] * total[other] / cells * 2 / self._size * filter_power
        estimate = variance[one] * energy[other] + variance[other] * energy[one] - noise_by_noise
        return np.asarray(np.sqrt(np.maximum(estimate, noise_by_noise) + 1e-300))


def helpful_plates(excess: Floats, variance: Floats) -> Ints:
    """The plates whose plain sum has the best signal to noise. Both arguments are [plate].

    A plate that sees the burst nearly edge on adds more noise than signal.
    """
    ranked = np.argsort(-excess / variance)
    signal_to_noise = np.cumsum(excess[ranked]) / np.sqrt(np.cumsum(variance[ranked]))
    return ranked[: int(np.argmax(signal_to_noise)) + 1]


def xcorr_arrivals(window: Window, rebin: int | None) -> Arrivals | None:
    """The arrival times that fit the lags of all pairs, if two satellites can be timed."""
    intervals = [each for each in window.intervals if each.excess_rate.any()]
    if len(intervals) < 2:
        return None
    step_s = max(min(each.bin_s for each in intervals), window.length_s / _MOST_CELLS)
    delays_s = np.array([each.delay_s for each in intervals])
    max_lag_s = min(window.length_s / 2, max(each.delay_span_s for each in intervals))
    for _ in range(2):  # In the second pass, all curves are cut at the same part of the burst.
        curves = np.array(
            [
                _co_added(interval, window, step_s, delay_s)
                for interval, delay_s in zip(intervals, delays_s, strict=True)
            ]
        )
        pairs = pair_lags(curves[:, 0], curves[:, 1], max_lag_s / step_s, rebin)
        shifts, sigmas = _solve_for_shifts(pairs, len(intervals))
        delays_s = delays_s + shifts * step_s

    timed = np.isfinite(sigmas)
    if timed.sum() < 2:
        return None
    # What a bin has in width beyond the rebinning is not resolved, and is a uniform error. A
    # twentieth of a cell remains as a floor for the brightest bursts.
    bins_s = np.array([each.bin_s for each in intervals])
    unresolved_s = np.maximum(bins_s - pairs.rebin * step_s, 0.05 * step_s)
    sigmas_s = np.hypot(_ERROR_FACTOR * sigmas * step_s, unresolved_s / math.sqrt(12))
    satellites = [each.spacecraft for each in itertools.compress(intervals, timed)]
    return Arrivals.independent(satellites, window.middle_s, delays_s[timed], sigmas_s[timed])


def _co_added(interval: SourceInterval, window: Window, step_s: float, delay_s: float) -> Floats:
    """The sum of the helpful plates over the window, in counts, [excess or variance, cell]."""
    curve, background = interval.curve, interval.background
    counts = curve.band_counts
    background_rate = background.sum(axis=0) / (curve.exposure_s.sum(axis=0) + 1e-12) + 1e-9
    plates = helpful_plates(interval.excess_rate, background_rate)
    # A bin that lacks one of the plates is set to 0, by a division by infinity.
    complete = (curve.livetime_fraction[:, plates] > 0).all(axis=1, keepdims=True)
    livetime = np.where(complete, curve.livetime_fraction[:, plates], np.inf)
    excess = ((counts - background)[:, plates] / livetime).sum(axis=1)
    # The counts alone are a noisy variance. The background steadies it, except in bright bins.
    poisson_variance = np.maximum((counts + background) / 2, counts - 2 * np.sqrt(counts))
    variance = (poisson_variance[:, plates] / livetime**2).sum(axis=1)
    start = (curve.start_s - window.start_s - delay_s) / step_s
    stop = (curve.stop_s - window.start_s - delay_s) / step_s
    cells = int(window.length_s / step_s) + 1
    return spread(start, stop, 0.0, np.stack([excess, variance]), cells)


def _solve_for_shifts(pairs: PairLags, curves: int) -> tuple[Floats, Floats]:
    """Each curve's shift and its sigma, [curve] in cells. The sigma may be infinite.

    The shifts solve shift[second] - shift[first] = lag by weighted least squares. The variances
    solve variance[first] + variance[second] = sigma^2 by non-negative least squares.
    """
    design = np.zeros((len(pairs.lag), curves))
    design[np.arange(len(design)), pairs.first] = -1
    design[np.arange(len(design)), pairs.second] = 1
    used = np.isfinite(pairs.sigma)
    while True:
        if not used.any():
            return np.zeros(curves), np.full(curves, np.inf)
        sigma = pairs.sigma[used]
        rows = design[used] / sigma[:, None]
        shifts = np.linalg.lstsq(rows, pairs.lag[used] / sigma)[0]
        misfit = abs(rows @ shifts - pairs.lag[used] / sigma)
        if misfit.max() < _STRAY_PAIR_SIGMA:
            break
        used[np.flatnonzero(used)[np.argmax(misfit)]] = False

    in_pair = rows != 0  # [pair, curve]
    best_pair_variance = np.where(in_pair, sigma[:, None], np.inf).min(axis=0) ** 2
    if used.sum() < curves:
        variances = best_pair_variance / 2  # There are too few pairs to tell the curves apart.
    else:
        variances = nnls(abs(rows) / sigma[:, None], np.ones(len(sigma)))[0]
    variances = np.maximum(variances, best_pair_variance / _MOST_VARIANCE_RATIO)
    # A curve that no chain of pairs connects with the best pair shares no origin with it.
    connected = in_pair[np.argmin(sigma)]
    for _ in range(curves):
        connected = in_pair[in_pair[:, connected].any(axis=1)].any(axis=0)
    return shifts * connected, np.where(connected, np.sqrt(variances), np.inf)
