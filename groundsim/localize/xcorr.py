"""The classical method: cross-correlate each pair of background-subtracted curves, and combine the rings."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.optimize import nnls

from flightsw.numeric import Floats, Ints
from groundsim.localize.delays import Delay
from groundsim.localize.folding import spread
from groundsim.localize.window import SourceInterval, Window

_MOST_CELLS = 1 << 15
_LEAST_PEAK_SIGMA = 4.0
_STRAY_PAIR_SIGMA = 4.0


class PairLags(NamedTuple):
    """For each pair, how much later the second curve is than the first, in cells."""

    first: Ints
    second: Ints
    lag: Floats
    sigma: Floats  # infinite where the correlation has no clear peak
    rebin: int


def pair_lags(
    curves: Floats, variances: Floats, reach: float, rebin: int | None = None
) -> PairLags:
    """Cross-correlate the rows of `curves` for lags up to `reach` cells.

    The curves are rebinned by `rebin` at every phase, and the peak is where a parabola through three points
    of that spacing has its own. Without `rebin`, the factor with the least predicted error is taken.
    """
    pairs, cells = _Pairs(curves, variances, reach), curves.shape[1]
    steps = range(int(2 * math.log2(max(cells / 6, 1))), -1, -1)
    best: PairLags | None = None
    for factor in (
        [rebin] if rebin else sorted({round(2 ** (step / 2)) for step in steps}, reverse=True)
    ):
        # A finer binning is judged at the lags found so far: at its own peaks, noise would look sharp.
        sigma = pairs.errors(factor, best.lag) if best else None
        if (
            best is None
            or _overall(sigma) < 0.98 * _overall(best.sigma)
            or not np.isfinite(best.sigma).any()
        ):
            lag = pairs.peaks(factor)
            best = PairLags(
                pairs.first,
                pairs.second,
                lag,
                pairs.errors(factor, lag) if sigma is None else sigma,
                factor,
            )
        elif best.rebin > 6 * factor:
            break
    assert best is not None
    return best._replace(
        sigma=np.where(np.isfinite(best.sigma), pairs.errors(best.rebin, best.lag), np.inf)
    )


def _overall(sigma: Floats | None) -> float:
    return math.inf if sigma is None else 1 / math.sqrt(np.sum(sigma**-2.0) + 1e-300)


class _Pairs:
    """The cross-spectra of all pairs of curves."""

    def __init__(self, curves: Floats, variances: Floats, reach: float) -> None:
        self._variances, cells = variances, curves.shape[1]
        self._size = fft.next_fast_len(cells + min(int(reach), cells) + 2, real=True)
        self._reach = min(int(reach) + 1, self._size // 2 - 2)
        self._spectra, self._omega = (
            fft.rfft(curves, self._size),
            2 * np.pi * fft.rfftfreq(self._size),
        )
        self.first, self.second = np.triu_indices(len(curves), 1)

    def _smoothing(self, factor: int) -> Floats:
        """The transfer function of the rebinning and the parabola, as far as it matters."""
        turns = factor * self._omega[self._omega * factor < 4 * np.pi] / (2 * np.pi)
        return np.asarray(np.sinc(turns) ** 2 * np.sinc(2 * turns))

    def _derivatives(self, smoothing: Floats, lag: Floats) -> tuple[Floats, Floats, Floats]:
        """The correlation at each pair's lag, its slope, and its downward curvature."""
        spectra, omega = self._spectra[:, : len(smoothing)], self._omega[: len(smoothing)]
        turned = (
            spectra[self.second]
            * spectra[self.first].conj()
            * smoothing
            * np.exp(1j * omega * lag[:, None])
            * 2
            / self._size
        )
        return (
            turned.real.sum(axis=1) - turned.real[:, 0] / 2,
            -turned.imag @ omega,
            turned.real @ omega**2,
        )

    def peaks(self, factor: int) -> Floats:
        smoothing, trials = self._smoothing(factor), np.arange(-self._reach, self._reach + 1)
        spectra = self._spectra[:, : len(smoothing)]
        correlation = fft.irfft(
            spectra[self.second] * spectra[self.first].conj() * smoothing, self._size
        )
        lag: Floats = trials[np.argmax(correlation[:, trials], axis=1)].astype(float)
        for _ in range(2):
            _, slope, curvature = self._derivatives(smoothing, lag)
            lag += np.clip(slope / np.maximum(curvature, 1e-100), -1, 1)
        return lag

    def errors(self, factor: int, lag: Floats) -> Floats:
        """The scatter of the slope over the curvature. All pairs share one shape, so they pool its sharpness."""
        smoothing = self._smoothing(factor)
        height, _, curvature = self._derivatives(smoothing, lag)
        noise = [self._scatter(smoothing, order) for order in range(3)]
        weight = np.maximum(height, 0) / noise[0] ** 2 * (height > _LEAST_PEAK_SIGMA * noise[0])
        sharpness, doubt = weight @ curvature, np.linalg.norm(weight * noise[2])
        if sharpness <= _LEAST_PEAK_SIGMA * doubt:
            return np.full(len(lag), np.inf)
        return np.where(
            weight > 0,
            noise[1] / np.maximum(height * (sharpness - doubt / 2) / (weight @ height), 1e-100),
            np.inf,
        )

    def _scatter(self, smoothing: Floats, order: int) -> Floats:
        """Of the correlation's derivative of that order. The burst adds to the noise where it is."""
        one, other, omega = self.first, self.second, self._omega[: len(smoothing)]
        filtered = (
            fft.irfft(
                self._spectra[:, : len(omega)] * smoothing * (1j * omega) ** order, self._size
            )
            ** 2
        )
        energy, inside = filtered.sum(axis=1), filtered[:, : self._variances.shape[1]]
        noise = (inside * self._variances).sum(axis=1) / np.maximum(inside.sum(axis=1), 1e-300)
        power = self._variances.sum(axis=1)
        both = (
            power[one]
            * power[other]
            / inside.shape[1]
            * 2
            / self._size
            * np.sum(smoothing**2 * omega ** (2 * order))
        )
        return np.asarray(
            np.sqrt(
                np.maximum(noise[one] * energy[other] + noise[other] * energy[one] - both, both)
                + 1e-300
            )
        )


def helpful_plates(excess: Floats, variance: Floats) -> Ints:
    """The plates whose sum has the best signal to noise: a plate seen edge on adds more noise than signal."""
    ranked = np.argsort(-excess / variance)
    return ranked[
        : int(np.argmax(np.cumsum(excess[ranked]) / np.sqrt(np.cumsum(variance[ranked])))) + 1
    ]


def _co_added(
    cut: SourceInterval, start_s: float, step_s: float, cells: int, offset_s: float
) -> Floats:
    """The helpful plates' summed excess on the grid, and its variance."""
    curve = cut.curve
    plates = helpful_plates(
        cut.excess_rate, cut.background.sum(axis=0) / (curve.exposure_s.sum(axis=0) + 1e-12) + 1e-9
    )
    present = (curve.livetime_fraction[:, plates] > 0).all(axis=1, keepdims=True)
    live = np.where(present, curve.livetime_fraction[:, plates], np.inf)
    excess = ((curve.band_counts - cut.background)[:, plates] / live).sum(axis=1)
    variance = (
        np.maximum(
            (curve.band_counts + cut.background) / 2,
            curve.band_counts - 2 * np.sqrt(curve.band_counts),
        )[:, plates]
        / live**2
    ).sum(axis=1)
    edges = ((each - start_s - offset_s) / step_s for each in (curve.start_s, curve.stop_s))
    return spread(next(edges), next(edges), 0.0, np.stack([excess, variance]), cells)


def xcorr_delays(window: Window, rebin: int | None) -> list[Delay]:
    """The arrival times that fit all pairs' lags. Pairs share satellites, so their rings are not independent."""
    cuts = [cut for cut in window.cuts if cut.excess_rate.any()]
    if len(cuts) < 2:
        return []
    length_s = window.stop_s - window.start_s
    step_s = max(min(float(np.median(cut.curve.width_s)) for cut in cuts), length_s / _MOST_CELLS)
    cells = int(length_s / step_s) + 1
    offsets = np.array([cut.delay_s for cut in cuts])
    reach_s = min(length_s / 2, max(cut.lags_s[1] - cut.lags_s[0] for cut in cuts))
    for _ in range(2):  # the second time, every curve is cut at the same part of the burst
        curves = np.array(
            [
                _co_added(cut, window.start_s, step_s, cells, offset)
                for cut, offset in zip(cuts, offsets, strict=True)
            ]
        )
        pairs = pair_lags(curves[:, 0], curves[:, 1], reach_s / step_s, rebin)
        shifts, sigmas = _solve(pairs, len(cuts))
        offsets = offsets + shifts * step_s
    middle_s = (window.start_s + window.stop_s) / 2
    return [
        # A lag within a wide bin is not resolved.
        Delay(
            cut.view.name, cut.view.position_at(middle_s + offset), offset, sigma * step_s
        ).blurred(
            math.hypot(
                cut.view.clock_sigma_s,
                max(float(np.median(cut.curve.width_s)) - pairs.rebin * step_s, 0.05 * step_s)
                / math.sqrt(12),
            )
        )
        for cut, offset, sigma in zip(cuts, offsets.tolist(), sigmas.tolist(), strict=True)
        if math.isfinite(sigma)
    ]


def _solve(pairs: PairLags, count: int) -> tuple[Floats, Floats]:
    """Each curve's shift and its error, such that a pair's variance is the sum of its two curves'."""
    design = np.zeros((len(pairs.lag), count))
    design[np.arange(len(design)), pairs.first], design[np.arange(len(design)), pairs.second] = (
        -1,
        1,
    )
    used = np.isfinite(pairs.sigma)
    while used.any():
        rows, sigma = design[used] / pairs.sigma[used, None], pairs.sigma[used]
        shifts = np.linalg.lstsq(rows, pairs.lag[used] / sigma)[0]
        misfit = abs(rows @ shifts - pairs.lag[used] / sigma)
        if misfit.max() < _STRAY_PAIR_SIGMA:
            break
        used[np.flatnonzero(used)[np.argmax(misfit)]] = False  # it locked on to another peak
    else:
        return np.zeros(count), np.full(count, np.inf)
    variances = nnls(abs(rows) / sigma[:, None], np.ones(len(sigma)))[0]
    least = np.array(
        [sigma[rows[:, curve] != 0].min(initial=np.inf) ** 2 for curve in range(count)]
    )
    if used.sum() < count:
        variances = least / 2
    # Curves that no chain of pairs ties to the best pair share no origin with it.
    tied = abs(rows[np.argmin(sigma)]) > 0
    for _ in range(count):
        tied |= (abs(rows[abs(rows) @ tied > 0]) > 0).any(axis=0)
    return shifts * tied, np.where(tied, np.sqrt(np.maximum(variances, least / 20)), np.inf)
