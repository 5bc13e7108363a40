"""A measured light curve as a burst profile.

Every satellite would see the same noise in a raw template, and the same edges in a blocky one, and both
would pass for timing signal. So the curve is rebuilt from Gaussians, the smoothest of pulses, and one more
is added only while the data demand it.
"""

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import fftconvolve

from flightsw.numeric import Flags, Floats
from groundsim.core.errors import InputError
from groundsim.core.excess import mark_excess
from groundsim.core.lightcurve import LightCurve
from groundsim.sky.profiles import Profile

_NEEDED_SIGMA = 4.8  # for each pulse
_BACKGROUND_DRIFT_PER_S = (
    0.002  # a real background wanders this much; a hump within that is no burst
)
_MOST_PULSES = 40
_MOST_BINS = 3000
_FINEST_BIN_S = 0.002


def template_profile(curve: LightCurve, source: str) -> Profile:
    """All detectors are summed, and a quadratic background is taken off."""
    whole = curve.regular(_bin_for(curve, 200_000))
    counts, exposure = _summed(whole)
    rate, burst = _background(whole.middle_s, counts, exposure, source)
    first_s, last_s = whole.start_s[burst][0], whole.stop_s[burst][-1]
    margin_s = max(last_s - first_s, 0.25) / 2
    part = curve.between(first_s - margin_s, last_s + margin_s)
    part = part.regular(_bin_for(part, _MOST_BINS))
    counts, exposure = _summed(part)
    step_s = float(part.width_s[0])
    background = np.interp(part.middle_s, whole.middle_s, rate) * exposure
    pulses = _fit_pulses(counts, background, exposure / step_s)
    if not len(pulses):
        raise InputError(
            f"{source}: no burst stands out from the background, so it cannot be a template"
        )
    centre, width = pulses[:, 1], np.exp(pulses[:, 2])
    first, last = (centre - 6 * width).min(), (centre + 6 * width).max()
    grid = np.linspace(first, last, min(2_000_000, int((last - first) / width.min() * 40)))
    flux = sum(_gaussians(pulse[None], grid)[0] for pulse in pulses)
    return Profile.from_flux((grid - (centre - 2 * width).min()) * step_s, np.asarray(flux))


def _bin_for(curve: LightCurve, most_bins: int) -> float:
    """A whole multiple of the widest bin, so that rebinning adds no pattern."""
    widest = float(curve.width_s.max())
    wanted = max(_FINEST_BIN_S, (curve.stop_s[-1] - curve.start_s[0]) / most_bins)
    return widest * max(1, int(np.ceil(wanted / widest - 1e-6)))


def _summed(curve: LightCurve) -> tuple[Floats, Floats]:
    present = (curve.livetime_fraction > 0).all(axis=1)
    return curve.band_counts.sum(axis=1) * present, curve.exposure_s.mean(axis=1) * present


def _background(
    time_s: Floats, counts: Floats, exposure: Floats, source: str
) -> tuple[Floats, Flags]:
    """The background rate, and where the burst is."""
    quiet = exposure > 0
    if quiet.sum() < 8:
        raise InputError(f"{source}: too few bins for a template")
    # The median of coarse blocks is a start that a long, bright burst cannot lift.
    blocks = np.array_split(np.flatnonzero(quiet), min(40, quiet.sum() // 2))
    rate = np.full_like(
        time_s, np.median([counts[rows].sum() / exposure[rows].sum() for rows in blocks])
    )
    for _ in range(4):
        burst = mark_excess(
            counts,
            rate * exposure,
            _NEEDED_SIGMA,
            _BACKGROUND_DRIFT_PER_S * (time_s[1] - time_s[0]),
        )
        rows = quiet & ~burst
        if rows.sum() >= 8:
            fit = np.polynomial.Polynomial.fit(
                time_s[rows], counts[rows] / exposure[rows], 2, w=np.sqrt(exposure[rows])
            )
            rate = np.maximum(fit(np.clip(time_s, time_s[rows][0], time_s[rows][-1])), 0)
    if not burst.any():
        raise InputError(
            f"{source}: no burst stands out from the background, so it cannot be a template"
        )
    return rate, burst


def _gaussians(pulses: Floats, at: Floats) -> Floats:
    """A row for each pulse: logarithm of the height, centre, logarithm of the width."""
    return np.asarray(
        np.exp(pulses[:, :1] - 0.5 * ((at - pulses[:, 1:2]) / np.exp(pulses[:, 2:])) ** 2)
    )


def _fit_pulses(counts: Floats, background: Floats, live: Floats) -> Floats:
    at = np.arange(len(counts), dtype=float)
    widths = 0.6 * 2 ** np.arange(0, np.log2(len(counts) / 4), 0.5)

    def mean(flat: Floats) -> Floats:
        return np.asarray(
            background + live * _gaussians(flat.reshape(-1, 3), at).sum(axis=0) + 1e-3
        )

    def deviance(flat: Floats) -> Floats:
        model = mean(flat)
        half = model - counts + counts * np.log(np.maximum(counts, 1e-9) / model)
        return np.asarray(np.sign(model - counts) * np.sqrt(2 * np.maximum(half, 0)))

    def slopes(flat: Floats) -> Floats:
        pulses, model, residual = flat.reshape(-1, 3), mean(flat), deviance(flat)
        pull = np.where(
            abs(residual) > 1e-3,
            (1 - counts / model) / np.where(residual == 0, 1, residual),
            model**-0.5,
        )
        shape, width = _gaussians(pulses, at) * live * pull, np.exp(pulses[:, 2:])
        offset = (at - pulses[:, 1:2]) / width
        return (
            np.stack([shape, shape * offset / width, shape * offset**2], axis=1)
            .reshape(-1, len(at))
            .T
        )

    best: Floats = np.zeros(0)
    while len(best) < 3 * _MOST_PULSES:
        model, candidates = mean(best), []
        for width in widths:
            shape = np.exp(-0.5 * (np.arange(-int(4 * width) - 1, int(4 * width) + 2) / width) ** 2)
            pull = fftconvolve(live * (counts - model) / (model + 0.5), shape, "same")
            weight = np.maximum(fftconvolve(live**2 / (model + 0.5), shape**2, "same"), 1e-9)
            centre = int(np.argmax(pull / np.sqrt(weight)))
            candidates.append(
                (
                    pull[centre] / np.sqrt(weight[centre]),
                    pull[centre] / weight[centre],
                    centre,
                    width,
                )
            )
        sigma, height, centre, width = max(candidates)
        if sigma < 3:
            break
        start = np.append(best, [np.log(height), centre, np.log(width)])
        low, high = (
            np.tile(each, len(start) // 3)
            for each in ([-30, -1, np.log(0.5)], [40, len(at), np.log(len(at) / 3)])
        )
        fit = least_squares(
            deviance,
            np.clip(start, low, high),
            slopes,
            (low, high),
            x_scale="jac",
            ftol=1e-5,
            max_nfev=25,
        )
        if (deviance(best) ** 2).sum() - 2 * fit.cost < _NEEDED_SIGMA**2:
            break
        best = fit.x
    return best.reshape(-1, 3)
