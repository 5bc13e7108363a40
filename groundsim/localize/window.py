"""How long the burst lasts, and each plate's background under it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import label, maximum_filter1d

from flightsw.numeric import Flags, Floats
from groundsim.core.excess import mark_excess
from groundsim.core.lightcurve import LightCurve
from groundsim.core.observation import SpacecraftData
from groundsim.localize.search import Found, Sighting

_MARK_SIGMA = 4.6
_LEAST_FLANK_S = 8.0
_LEAST_PAUSE_S = 6.0  # a pause shorter than this, or than the burst so far, does not end the burst
_MOST_CELLS = 4096
_BACKGROUND_CELLS = 192
_NEAR_S = 1.0  # a satellite this near is searched over all its possible delays
_CURVED_SIGMA = 3.0


@dataclass(frozen=True)
class SourceInterval:
    """One satellite's bins round the burst, with their background."""

    view: SpacecraftData
    curve: LightCurve
    background: Floats  # counts, by bin and plate
    basis: Floats  # of the background's polynomial, by bin
    covariance: Floats  # of its coefficients, by plate
    seen: bool
    delay_s: float
    lags_s: tuple[float, float]  # the delays to try
    excess_rate: Floats


@dataclass(frozen=True)
class Window:
    """A satellite sees the burst from `start_s` to `stop_s` plus its delay."""

    start_s: float
    stop_s: float
    cuts: list[SourceInterval]

    def rebinned(self, bin_s: float) -> "Window":
        return replace(self, cuts=[_rebinned(cut, bin_s) for cut in self.cuts])


def _rebinned(cut: SourceInterval, bin_s: float) -> SourceInterval:
    curve = cut.curve
    starts = np.flatnonzero(np.diff((curve.middle_s - curve.start_s[0]) // bin_s, prepend=-1))
    start_s, stop_s = curve.start_s[starts], curve.stop_s[np.append(starts[1:], len(curve)) - 1]
    counts, exposure, background, basis = (
        np.add.reduceat(each, starts)
        for each in (
            curve.band_counts * (curve.livetime_fraction > 0),
            curve.exposure_s,
            cut.background,
            cut.basis,
        )
    )
    wider = LightCurve.unchecked(
        start_s, stop_s, counts[:, :, None], exposure / (stop_s - start_s)[:, None], curve.names
    )
    return replace(cut, curve=wider, background=background, basis=basis / basis[:, :1])


def find_window(found: Found) -> Window:
    """Grow the window from the peak: stack the satellites, mark the excess, fit the background outside it."""
    first_s, last_s = found.time_s - found.width_s, found.time_s + found.width_s
    seen = [each for each in found.sightings if each.seen]
    edges, marked = np.array([first_s, last_s]), np.array([True])
    for _ in range(8):
        earlier = (edges[1:] + edges[:-1]) / 2, marked
        edges = _region(found, first_s, last_s)
        middles = (edges[1:] + edges[:-1]) / 2
        marked = np.interp(middles, *earlier, left=0, right=0) > 0.3
        marked |= (edges[1:] > first_s) & (edges[:-1] < last_s)
        marked = _mark(seen, edges, marked) | (abs(middles - found.time_s) < found.width_s)
        pause = int(max(_LEAST_PAUSE_S, last_s - first_s) / (edges[1] - edges[0]))
        groups, _ = label(maximum_filter1d(marked, pause + 1))
        rows = np.flatnonzero(marked & (groups == groups[np.argmin(abs(middles - found.time_s))]))
        if not len(rows):
            break
        length_s = last_s - first_s
        first_s, last_s = min(first_s, edges[rows[0]]), max(last_s, edges[rows[-1] + 1])
        if last_s - first_s < 1.15 * length_s:
            break
    length_s = last_s - first_s
    start_s, stop_s = (
        first_s - 0.1 * length_s - found.width_s / 2,
        last_s + 0.2 * length_s + found.width_s / 2,
    )
    marked |= (edges[1:] > start_s) & (edges[:-1] < stop_s)
    cuts = [_cut(each, found, start_s, stop_s, edges, marked) for each in found.sightings]
    return Window(start_s, stop_s, [cut for cut in cuts if cut])


def _region(found: Found, first_s: float, last_s: float) -> Floats:
    flank_s = max(
        _LEAST_FLANK_S,
        2 * (last_s - first_s),
        12 * max(float(each.view.curve.width_s[0]) for each in found.sightings),
    )
    low = max(
        first_s - flank_s,
        min(each.view.curve.start_s[0] - each.delay_s for each in found.sightings),
    )
    high = min(
        last_s + flank_s, max(each.view.curve.stop_s[-1] - each.delay_s for each in found.sightings)
    )
    return np.linspace(
        low, high, int(np.clip(4 * (high - low) / found.width_s, 64, _MOST_CELLS)) + 1
    )


def _mark(sightings: list[Sighting], edges: Floats, excluded: Flags) -> Flags:
    total, mean, variance = np.zeros((3, len(excluded)))
    for each in sightings:
        counts, exposure = np.diff(each.sums.up_to(edges + each.delay_s), axis=1)
        coefficients, _ = _fit_background(counts, exposure, excluded)
        background = (
            np.maximum(_basis(np.linspace(-1, 1, len(counts))) @ coefficients.T, 0) * exposure
        )
        weight = each.excess_rate / each.background_rate
        total += counts @ weight
        mean += background @ weight
        variance += background @ weight**2
    to_counts = mean.sum() / max(variance.sum(), 1e-300)
    return mark_excess(total * to_counts, mean * to_counts, _MARK_SIGMA)


def _basis(position: Floats) -> Floats:
    return np.stack([np.ones_like(position), position, position**2], axis=-1)


def _background_rows(counts: Floats, exposure: Floats, excluded: Flags) -> Flags:
    """Where a burst takes most of the curve, its ends count too, or a slope from one flank would run away."""
    rows, usable = np.flatnonzero(exposure > 0), ~excluded & (exposure > 0)
    if usable.sum() >= len(rows) / 2:
        return usable
    filled, known_s = usable.sum() < 0.05 * len(rows), exposure[usable].sum()
    rate = counts[usable].sum() / (known_s + 1e-300)
    for end in (rows[: len(rows) // 20 + 1], rows[-(len(rows) // 20 + 1) :]):
        mean = rate * exposure[end].sum()
        if filled or counts[end].sum() < mean + 3 * np.sqrt(
            mean * (1 + exposure[end].sum() / known_s)
        ):
            usable[end] = True
    return usable


def _fit_background(counts: Floats, exposure: Floats, excluded: Flags) -> tuple[Floats, Floats]:
    """Each plate's rate as a line, or a parabola if it clearly bends, with the coefficients' covariance."""
    starts = np.arange(0, len(counts), -(-len(counts) // _BACKGROUND_CELLS))
    usable = _background_rows(counts.sum(axis=1), exposure.sum(axis=1), excluded)
    basis = np.add.reduceat(_basis(np.linspace(-1, 1, len(counts))) * usable[:, None], starts)
    basis /= np.maximum(basis[:, :1], 1)
    counts, exposure = (
        np.add.reduceat(each * usable[:, None], starts).T for each in (counts, exposure)
    )
    kept = exposure > 0
    for _ in range(3):
        level = ((counts * kept).sum(axis=1) + 0.5) / ((exposure * kept).sum(axis=1) + 1e-9)
        normal = np.einsum("pc,ci,cj->pij", exposure * kept, basis, basis) / level[:, None, None]
        right = (counts * kept) @ basis / level[:, None]
        normal += (
            np.eye(3) * np.array([1e-9, 4.0, 4.0]) / level[:, None, None] ** 2
        )  # tames a short flank
        covariance = np.linalg.inv(normal)
        curved = abs(np.einsum("pj,pj->p", covariance[:, 2], right)) > _CURVED_SIGMA * np.sqrt(
            covariance[:, 2, 2]
        )
        if not curved.any():  # what bends one plate's background bends the others' too
            covariance[:] = 0
            covariance[:, :2, :2] = np.linalg.inv(normal[:, :2, :2])
        coefficients = np.einsum("pij,pj->pi", covariance, right)
        mean = np.maximum(coefficients @ basis.T, 0) * exposure
        pull = (counts - mean) / np.sqrt(mean + 1)
        outlying = kept & (pull > np.maximum(4.0, 0.3 * (pull * kept).max(axis=1, keepdims=True)))
        if not outlying.any():
            break
        kept &= ~outlying
    return coefficients, covariance


def _cut(
    sighting: Sighting, found: Found, start_s: float, stop_s: float, edges: Floats, marked: Flags
) -> SourceInterval | None:
    bin_s = float(np.median(sighting.view.curve.width_s))
    slack_s = found.width_s + bin_s
    lags_s = (-sighting.reach_s - slack_s / 2, sighting.reach_s + slack_s / 2)
    if sighting.reach_s > _NEAR_S + 4 * slack_s:
        if not sighting.seen:
            return None  # nothing says where in its long curve the burst would be
        lags_s = (
            sighting.delay_s - _NEAR_S - 2 * slack_s,
            sighting.delay_s + _NEAR_S + 2 * slack_s,
        )
    curve = sighting.view.curve.between(start_s + lags_s[0], stop_s + lags_s[1])
    if not curve.livetime_fraction.any():
        return None
    # Where the delay is still in doubt, so is the burst's place in this curve.
    doubt = int((bin_s if sighting.seen else sighting.reach_s) / (edges[1] - edges[0]))
    counts, exposure = np.diff(sighting.sums.up_to(edges + sighting.delay_s), axis=1)
    coefficients, covariance = _fit_background(
        counts, exposure, maximum_filter1d(marked, 2 * doubt + 1)
    )
    middles = edges[[0, -1]] + np.array([0.5, -0.5]) * (edges[1] - edges[0]) + sighting.delay_s
    basis = _basis(
        np.clip(2 * (curve.middle_s - middles[0]) / (middles[1] - middles[0]) - 1, -1.2, 1.2)
    )
    rate = np.maximum(basis @ coefficients.T, 0.2 * abs(coefficients[:, 0]) + 1e-3)
    return SourceInterval(
        sighting.view,
        curve,
        rate * curve.exposure_s,
        basis,
        covariance,
        sighting.seen,
        sighting.delay_s,
        lags_s,
        sighting.excess_rate,
    )
