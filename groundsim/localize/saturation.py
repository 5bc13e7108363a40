"""What a very bright burst does to the counts, and what its dead time still tells.

The live time corrects the counts for dead time, but not for all of the pile-up, nor for a rate that
changes within a bin. Those errors grow with the share x of the live time that the burst takes.

A sharp flare leaves the plates dead within a bin or two, and their counts then fall as the flux
rises. But x is linear in the part of a bin that follows the onset. So the onset is as long before
the plateau as the integral of x / max(x) over the rise. A plate that is e times as bright
saturates earlier by the integral of (x / max(x)) (1 - x / max(x)), which must be well under a bin.
"""

import math

import numpy as np

from flightsw.numeric import Floats
from groundsim.localize.delays import Arrivals
from groundsim.localize.window import SourceInterval, Window

# The assumed relative error of a corrected rate, over x, while x is small.
_PILE_UP_ERROR = 0.05
# Pile-up moves about this fraction of x of a channel's counts into other channels.
_MIGRATION = 0.6
_QUIET_LIVETIME = 0.75  # Down to this, the usual allowances cover the background's pile-up.
_MOST_CONCENTRATION = 4.0  # the rate of a pulse within a bin, over the bin's mean
_SATURATED = 0.8  # From this x on, even the order of the plates' rates is in doubt.
_ONSET_BINS = 2  # on each side of the bin in which x passes half of its peak


def dead_share(interval: SourceInterval) -> Floats:
    """x [bin, column]. A bin with no live time at all has 1."""
    return np.asarray(np.clip(1 - interval.curve.livetime_fraction / interval.quiet_livetime, 0, 1))


def rate_error(interval: SourceInterval) -> Floats:
    """The relative error [bin, column] of the burst's corrected counts."""
    curve = interval.curve
    pile_up_s = interval.spacecraft.pile_up_s
    if not pile_up_s:
        return np.zeros(curve.livetime_fraction.shape)
    excess = np.maximum(curve.band_counts - interval.background, 0)
    lost = np.minimum(pile_up_s * excess / (curve.exposure_s + 1e-12), 1)
    return np.asarray(lost * (_PILE_UP_ERROR + lost) + dead_share(interval) ** 2 / 2)


def saturates(window: Window) -> bool:
    """Whether most satellites have a plate that the burst leaves dead for a bin or more."""
    peaks = [
        (dead_share(each) * (each.curve.livetime_fraction > 0)).max()
        * bool(each.spacecraft.pile_up_s)
        for each in window.intervals
    ]
    return bool(np.median(peaks) > _SATURATED)


def peak_dead_share(interval: SourceInterval, flux: Floats, amplitude: Floats) -> float:
    """x in the lit plates, at the peak of the `flux` [band, bin]. Without pile-up it is 0."""
    if not interval.spacecraft.pile_up_s:
        return 0.0
    weight = _level(flux)[:, None] ** 4 * amplitude * (interval.curve.livetime_fraction > 0)
    return min(float(np.average(dead_share(interval), weights=weight + 1e-300)), 0.99)


def _level(flux: Floats) -> Floats:
    return np.asarray(np.maximum(flux.mean(axis=0), 0) / (flux.mean(axis=0).max() + 1e-300))


def pile_up_shapes(flux: Floats, peak: float) -> Floats:
    """The errors [term, band, bin] that pile-up may leave in the `flux` [band, bin], at one sigma.

    They go as x and x^2, where x is that of a dead time which gives `peak` at the peak.
    """
    level = _level(flux)
    dead = peak * level / (1 - peak + peak * level)
    in_bands = flux * np.eye(len(flux))[:, :, None]
    return np.asarray(_PILE_UP_ERROR * np.concatenate([dead * in_bands, dead**2 * in_bands]))


def amplitude_error(interval: SourceInterval, flux: Floats, channels: int) -> Floats:
    """The relative error [column] of an amplitude that was fitted to the `flux` [bin].

    A pulse within a bin is dead for longer than the bin's mean says. The flux in the brightest bin
    over that in the dimmer of its neighbours shows by how much.
    """
    spacecraft = interval.spacecraft
    if not spacecraft.pile_up_s:
        return np.zeros(len(interval.excess_rate))
    flux = np.maximum(flux, 0)
    used = flux[:, None] ** 2 * (interval.curve.livetime_fraction > 0) + 1e-300
    beside = flux[max(flux.argmax() - 1, 0) : flux.argmax() + 2].min()
    concentration = min(flux.max() / (beside + 1e-300), _MOST_CONCENTRATION)
    dead = np.minimum(concentration * np.average(dead_share(interval), 0, used), 0.95)
    error = np.average(rate_error(interval), 0, used) + dead**2 / (1 - dead)
    if spacecraft.flicker:  # In the belt, pulses also pile up with the background's.
        dead += np.maximum(1 - interval.quiet_livetime / _QUIET_LIVETIME, 0)
    return np.asarray(np.hypot(error, _MIGRATION * (channels > 1) * dead))


def onset_arrivals(window: Window) -> Arrivals | None:
    """The onsets, if the burst leaves most of the satellites that see it dead within a few bins."""
    seen = [each for each in window.intervals if each.detected]
    if not seen or np.median([_mean_dead_share(each).max() for each in seen]) < _SATURATED:
        return None
    onsets = {each.spacecraft: found for each in seen if (found := _onset_and_bin_s(each))}
    if len(onsets) < max(2, len(seen) / 2):
        return None
    time_s, bin_s = np.transpose(list(onsets.values()))
    # A readout that counts its dead time coarsely gives only the bin in which the onset lies.
    sigma_s = float(bin_s.mean()) / math.sqrt(12)
    return Arrivals.independent(list(onsets), 0.0, time_s, sigma_s / 10, rough_sigma_s=sigma_s)


def _mean_dead_share(interval: SourceInterval) -> Floats:
    """x [bin] of all plates. A bin with no live time at all may be a gap, and has 0."""
    known = interval.curve.livetime_fraction.any(axis=1)
    return np.asarray(dead_share(interval).mean(axis=1) * known)


def _onset_and_bin_s(interval: SourceInterval) -> tuple[float, float] | None:
    known = _mean_dead_share(interval)
    half_way = int(np.argmax(known > known.max() / 2))
    rows = slice(half_way - _ONSET_BINS, half_way + _ONSET_BINS + 1)
    if known.max() < _SATURATED / 2 or rows.start < 0 or rows.stop > len(known):
        return None
    dead = dead_share(interval)[rows].mean(axis=1)
    share = dead / dead.max()
    share[np.argmax(share) :] = 1
    width_s = interval.curve.width_s[rows]
    if share * (1 - share) @ width_s > width_s.max() / 2 or dead.max() < _SATURATED * known.max():
        return None  # A rise this slow has bins that the forward fit can use.
    return float(interval.curve.stop_s[rows][-1] - share @ width_s), float(width_s.max())
