"""The classical method: cross-correlate each pair of background-subtracted curves, and combine the rings."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.optimize import nnls

from flightsw.numeric import Floats, Ints
from groundsim.localize.delays import Delay
from groundsim.localize.folding import spread
from groundsim.localize.window import Cut, Window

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


def pair_lags(curves: Floats, variances: Floats, reach: float, rebin: int | None = None) -> PairLags:
    """Cross-correlate the rows of `curves` for lags up to `reach` cells.

    The curves are rebinned by `rebin` at every phase, and the peak is where a parabola through three points
    of that spacing has its own. Without `rebin`, the factor with the least predicted error is taken.
    """
    cells = curves.shape[1]
    size = fft.next_fast_len(cells + min(int(reach), cells) + 2, real=True)
    spectra, omega = fft.rfft(curves, size), 2 * np.pi * fft.rfftfreq(size)
    first, second = np.triu_indices(len(curves), 1)
    power = variances.sum(axis=1)
    choices = (
        [rebin]
        if rebin
        else sorted({round(2 ** (step / 2)) for step in range(int(2 * math.log2(max(cells / 6, 1))) + 1)})
    )
    best: PairLags | None = None
    for factor in reversed(choices):
        smoothing = np.sinc(factor * omega / (2 * np.pi)) ** 2 * np.sinc(factor * omega / np.pi)
        lag, sigma = _correlate(
            spectra, variances, power, first, second, smoothing, size, min(int(reach) + 1, size // 2 - 2)
        )
        if best is None or _overall(sigma) < _overall(best.sigma):
            best = PairLags(first, second, lag, sigma, factor)
        elif _overall(sigma) > 1.5 * _overall(best.sigma):
            break
    assert best is not None
    return best


def _overall(sigma: Floats) -> float:
    return 1 / math.sqrt(np.sum(sigma**-2.0) + 1e-300)


def _correlate(
    spectra: Floats,
    variances: Floats,
    power: Floats,
    first: Ints,
    second: Ints,
    smoothing: Floats,
    size: int,
    reach: int,
) -> tuple[Floats, Floats]:
    omega = 2 * np.pi * fft.rfftfreq(size)
    cross = spectra[second] * spectra[first].conj() * smoothing
    trials = np.arange(-reach, reach + 1)
    correlation = fft.irfft(cross, size)[:, trials]
    lag = trials[np.argmax(correlation, axis=1)].astype(float)
    for _ in range(2):
        turned = cross * np.exp(1j * omega * lag[:, None])
        curvature = 2 / size * turned.real @ omega**2
        lag += np.clip(-2 / size * (turned.imag @ omega) / np.maximum(curvature, 1e-300), -1, 1)

    def scatter(order: int) -> Floats:
        """Of the correlation's derivative of that order. The burst adds to the noise where it is."""
        filtered = fft.irfft(spectra * smoothing * (1j * omega) ** order, size)[:, : variances.shape[1]] ** 2
        energy = filtered.sum(axis=1)
        noise = (filtered * variances).sum(axis=1) / np.maximum(energy, 1e-300)
        both = (
            power[first] * power[second] / variances.shape[1] * 2 / size * np.sum(smoothing**2 * omega ** (2 * order))
        )
        return np.asarray(
            np.sqrt(np.maximum(noise[first] * energy[second] + noise[second] * energy[first] - both, both))
        )

    # Noise makes peaks of its own, which look sharp; only curvature beyond that counts.
    curvature = np.sqrt(np.maximum(np.maximum(curvature, 0) ** 2 - 4 * scatter(2) ** 2, 0))
    clear = (correlation.max(axis=1) > _LEAST_PEAK_SIGMA * scatter(0)) & (curvature > 0)
    return lag, np.where(clear, scatter(1) / np.where(clear, curvature, 1), np.inf)


def helpful_plates(excess: Floats, variance: Floats) -> Ints:
    """The plates whose sum has the best signal to noise: a plate seen edge on adds more noise than signal."""
    ranked = np.argsort(-excess / variance)
    return ranked[: int(np.argmax(np.cumsum(excess[ranked]) / np.sqrt(np.cumsum(variance[ranked])))) + 1]


def _co_added(cut: Cut, start_s: float, step_s: float, cells: int, offset_s: float) -> Floats:
    """The helpful plates' summed excess on the grid, and its variance."""
    curve = cut.curve
    plates = helpful_plates(cut.excess_rate, cut.background.sum(axis=0) / (curve.exposure_s.sum(axis=0) + 1e-12) + 1e-9)
    present = (curve.live[:, plates] > 0).all(axis=1, keepdims=True)
    live = np.where(present, curve.live[:, plates], np.inf)
    excess = ((curve.counts - cut.background)[:, plates] / live).sum(axis=1)
    variance = (
        np.maximum((curve.counts + cut.background) / 2, curve.counts - 2 * np.sqrt(curve.counts))[:, plates] / live**2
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
            [_co_added(cut, window.start_s, step_s, cells, offset) for cut, offset in zip(cuts, offsets, strict=True)]
        )
        pairs = pair_lags(curves[:, 0], curves[:, 1], reach_s / step_s, rebin)
        shifts, sigmas = _solve(pairs, len(cuts))
        offsets = offsets + shifts * step_s
    middle_s = (window.start_s + window.stop_s) / 2
    return [
        # A lag within a wide bin is not resolved.
        Delay(cut.view.name, cut.view.position_at(middle_s + offset), offset, sigma * step_s).blurred(
            math.hypot(
                cut.view.clock_sigma_s,
                max(float(np.median(cut.curve.width_s)) - pairs.rebin * step_s, 0.05 * step_s) / math.sqrt(12),
            )
        )
        for cut, offset, sigma in zip(cuts, offsets.tolist(), sigmas.tolist(), strict=True)
        if math.isfinite(sigma)
    ]


def _solve(pairs: PairLags, count: int) -> tuple[Floats, Floats]:
    """Each curve's shift and its error, such that a pair's variance is the sum of its two curves'."""
    design = np.zeros((len(pairs.lag), count))
    design[np.arange(len(design)), pairs.first], design[np.arange(len(design)), pairs.second] = -1, 1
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
    least = np.array([sigma[rows[:, curve] != 0].min(initial=np.inf) ** 2 for curve in range(count)])
    if used.sum() < count:
        variances = least / 2
    # Curves that no chain of pairs ties to the best pair share no origin with it.
    tied = abs(rows[np.argmin(sigma)]) > 0
    for _ in range(count):
        tied |= (abs(rows[abs(rows) @ tied > 0]) > 0).any(axis=0)
    return shifts * tied, np.where(tied, np.sqrt(np.maximum(variances, least / 20)), np.inf)
