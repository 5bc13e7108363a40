"""What the model leaves over: particle hits, and signs of a second source.

Each plate's counts are compared with the burst that the other satellites predict for it, in runs of
1, 2, 4 and more bins. A run's excess X is its residual less the mean of its flanks, so that neither
the background fit nor a slow source hides or mimics it. Its significance is

    2 (sqrt(V + X + 1/2) - sqrt(V + 1/2)).

For many counts this is X / sqrt(V), and for few the square root keeps its tail near a Gaussian's.
V holds the Poisson variance, the noise of the prediction, and a tolerance: a fraction of what the
predicted burst changes between the run and its flanks. Where the stated bands differ, a satellite
may also have pulses of its own, as long as they are no faster than the burst.

Significant runs in several satellites within the light time are a second source. Otherwise a brief
one that stands out from the other satellites' worst is a particle hit. Its bins get a live time of
0, and the caller starts again from the search.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from flightsw.numeric import Floats, kernel
from groundsim.core.observation import SpacecraftData
from groundsim.localize.findings import Spike
from groundsim.localize.fit_state import FitState
from groundsim.localize.saturation import rate_error
from groundsim.localize.search import max_delay_s

# Noise passes this in 1e-8 of the runs, so that a clean observation seldom loses bins.
_RUN_SIGMA = 5.6
# Plates that see other energies, or through other bins, differ in shape by about this fraction.
SHAPE_TOLERANCE = 0.15
# A hit exceeds the median of the others' worst runs by this factor. A lower one finds fainter
# hits, but may blank a real spike in the satellite that sees it best.
_PEER_RATIO = 1.6
_LONGEST_HIT_S = 0.25
BRIEF_S = 2 * _LONGEST_HIT_S
_FLANK_RUNS = 3  # the length of each flank
_PARTS = 7  # of a burst, of which a hit may cover three
_MOST_HITS = 40  # for each satellite and fit, which bounds the time
# Two of a long burst's many hits may coincide by chance, so a source must reach this share too.
_SOURCE_SHARE = 0.25


class Hits(NamedTuple):
    """What is to be done about one satellite's particle hits."""

    cleaned: SpacecraftData  # its data with those bins blanked
    worst: Spike


class SecondSource(NamedTuple):
    satellites: list[str]  # those that show it
    time_s: float
    length_s: float

    def is_near(self, time_s: float) -> bool:
        return abs(time_s - self.time_s) < BRIEF_S


class _Run(NamedTuple):
    sigma: float
    first: int
    bins: int
    plate: int


class Residuals:
    """The residuals of all satellites, as the fit now stands.

    The hits that are already `blanked` may yet prove to be a source. `by_band` is the fraction by
    which the stated bands may make the curves differ, and adds to every tolerance.
    """

    def __init__(self, states: list[FitState], blanked: dict[str, Hits], by_band: float) -> None:
        self._states = states
        self._blanked = blanked
        self._by_plate = [_by_plate(each, by_band) for each in states]

    def second_source(self, tolerance: float) -> SecondSource | None:
        return self._coincidence(self._worst_runs(tolerance))

    def hits(self, tolerance: float) -> dict[str, Hits]:
        """The satellites that have particle hits, by name. Beside a second source none has."""
        runs = self._worst_runs(tolerance)
        found: dict[str, Hits] = {}
        if len(runs) < 2 or self._coincidence(runs):
            return found
        sigmas = [each.sigma for each in runs]
        for at in np.flatnonzero(np.greater(sigmas, _RUN_SIGMA)):
            state = self._states[at]
            threshold = max(_RUN_SIGMA, _PEER_RATIO * float(np.median(np.delete(sigmas, at))))
            if hits := _blank(state, _table(self._by_plate[at], tolerance), threshold, tolerance):
                found[state.spacecraft.name] = hits
        return found

    def _worst_runs(self, tolerance: float) -> list[_Run]:
        return [
            _Run(*_worst_run(_table(each, tolerance), each.shape[2])) for each in self._by_plate
        ]

    def _coincidence(self, runs: list[_Run]) -> SecondSource | None:
        found = [
            (state.spacecraft, *_span_s(state, run))
            for state, run in zip(self._states, runs, strict=True)
            if run.sigma > _RUN_SIGMA
        ]
        found += [(each.cleaned, each.worst.time_s, 0.0) for each in self._blanked.values()]
        for one, time_s, length_s in sorted(found, key=lambda each: each[2]):
            together = {
                other.name
                for other, other_s, own_length_s in found
                if abs(time_s - other_s) < max_delay_s(one, other, time_s) + length_s + own_length_s
            }
            if len(together) >= max(2, _SOURCE_SHARE * len(self._states)):
                return SecondSource(sorted(together), time_s, length_s)
        return None


def _table(by_plate: Floats, tolerance: float) -> Floats:
    """The residual, its variance, the error allowed to the burst, and the exposure."""
    table = by_plate[:4].copy()
    table[2] += tolerance * by_plate[4]
    return table


def _span_s(state: FitState, run: _Run) -> tuple[float, float]:
    """A run's middle and its length."""
    curve = state.interval.curve
    first_s, last_s = curve.start_s[run.first], curve.stop_s[run.first + run.bins - 1]
    return float(first_s + last_s) / 2, float(last_s - first_s)


def _blank(state: FitState, table: Floats, threshold: float, tolerance: float) -> Hits | None:
    """Blank the brief runs above `threshold`, the worst first. This overwrites `table`."""
    spacecraft = state.spacecraft
    original, fitted = spacecraft.curve, state.interval.curve  # The second may be rebinned.
    livetime = original.livetime_fraction.reshape(len(original), -1, state.channels).copy()
    spikes = []
    for _ in range(_MOST_HITS):
        run = _Run(*_worst_run(table, int(_LONGEST_HIT_S / state.interval.bin_s)))
        if run.sigma < threshold:
            break
        first, stop = max(run.first - max(1, run.bins // 4), 0), run.first + run.bins
        residual, variance, allowed, _ = table[:, run.plate]
        excess, noise = table[:2, run.plate, run.first : stop].sum(axis=1)
        sigma = 2 * (math.sqrt(noise + excess) - math.sqrt(noise))
        spikes.append(Spike(spacecraft.name, _span_s(state, run)[0], sigma, state.significance))
        # The less the prediction is trusted, the more of it may be the hit's own afterglow.
        faded = _faded(residual + tolerance * allowed, variance, stop, run.bins)
        # A prompt hit may cross several plates, but an afterglow stays in one.
        crossed = min(stop + 1, faded) if run.bins <= 2 else first
        for plates, end in ((slice(None), crossed), (slice(run.plate, run.plate + 1), faded)):
            table[:, plates, first:end] = 0
            if end > first:
                first_s, last_s = fitted.start_s[first] + 1e-7, fitted.stop_s[end - 1] - 1e-7
                livetime[(original.stop_s > first_s) & (original.start_s < last_s), plates] = 0
    if not spikes:
        return None
    curve = original.with_livetime(livetime.reshape(len(original), -1))
    return Hits(replace(spacecraft, curve=curve), spikes[0])


def _faded(excess: Floats, variance: Floats, first: int, bins: int) -> int:
    """The bin by which an afterglow has sunk into the noise, in ever longer steps from `first`."""
    while first < len(excess):
        rows = slice(first, first := first + bins)
        bins += (bins + 1) // 2
        if excess[rows].sum() <= math.sqrt(variance[rows].sum()):
            break
    return min(first, len(excess))


def _by_plate(state: FitState, by_band: float) -> Floats:
    """The residual, its variance, the known errors, the exposure and the burst.

    Each is [plate, bin], and 0 where there is no prediction. Channels count by their noise.
    """
    counts, background, exposure_s = state.bins
    flux, flux_variance, known = state.prediction or (state.flux, 0 * state.flux, True)
    columns = len(state.amplitude)
    flux, flux_variance = (np.tile(each.T, columns // len(each)) for each in (flux, flux_variance))
    used = (exposure_s > 0) & np.reshape(known, (-1, 1))
    response = state.lit_amplitude * exposure_s
    source = response * np.maximum(flux, 0)
    noise = np.sqrt(state.interval.background_rate).reshape(-1, state.channels)
    weight = noise.min(axis=1, keepdims=True) / noise
    weight *= (weight.sum(axis=1) / (weight**2).sum(axis=1))[:, None]

    def summed(values: Floats, power: int = 1) -> Floats:
        by_channel = (values * used).reshape(len(values), *weight.shape)
        return np.asarray(np.einsum("bpc,pc->pb", by_channel, weight**power))

    excess = summed(counts - background)
    scale = _robust_scale(excess, summed(source))
    variance = summed(background, 2) + scale * summed(source, 2)
    variance += (scale * summed(response * np.sqrt(flux_variance))) ** 2
    burst = scale * summed(source)
    errors = scale * summed(rate_error(state.interval) * source)
    if by_band:
        total = burst.sum(axis=0)
        timescale_bins = np.linalg.norm(total) / (np.linalg.norm(np.diff(total)) + 1e-300)
        slow = uniform_filter1d(
            excess * (total.max() > 0), int(min(timescale_bins, len(total))) | 1
        )
        errors += by_band * np.maximum(burst, slow)
    return np.array([excess - burst, variance, errors, summed(exposure_s), burst])


def _robust_scale(excess: Floats, source: Floats) -> Floats:
    """The factor [plate, 1] on the `source` [plate, bin] that fits most of the `excess`.

    A hit has raised the amplitudes, and would hide behind them. So this is the median of the ratio
    in parts of the burst that have equal sums of its root.
    """
    excess, source = (uniform_filter1d(each, 3) for each in (excess, source))
    total = np.sqrt(source.sum(axis=0).clip(0))
    fluence = np.cumsum(total * (total > total.max() / 3))  # The rest may be the template's noise.
    starts = np.unique(np.searchsorted(fluence, fluence[-1] * (np.arange(_PARTS) + 0.5) / _PARTS))
    overlap, norm = (np.add.reduceat(each * source, starts, axis=1) for each in (excess, source))
    return np.asarray(np.maximum(np.median(overlap / (norm + 1e-9), axis=1, keepdims=True), 0))


@kernel
def _worst_run(table: Floats, most_bins: int) -> tuple[float, int, int, int]:
    """The significance, first bin, length and plate of the most significant run."""
    best = (0.0, 0, 1, 0)
    size = table.shape[2]
    totals = np.zeros((size + 1, 4))
    for plate in range(table.shape[1]):
        for row in range(size):
            for kind in range(4):
                totals[row + 1, kind] = totals[row, kind] + table[kind, plate, row]
        bins = 1
        while bins <= min(most_bins, size // 2):
            for first in range(0, size - bins + 1, max(1, bins // 2)):
                stop = first + bins
                excess = totals[stop, 0] - totals[first, 0]
                variance = totals[stop, 1] - totals[first, 1]
                # X / sqrt(V) is an upper limit of the significance, and saves most of the work.
                if excess <= 0 or excess * excess <= best[0] ** 2 * variance:
                    continue
                # A bin on each side is neither run nor flank, since a pulse may spill into it.
                before, after = max(first - 1, 0), min(stop + 1, size)
                low, high = (
                    max(before - _FLANK_RUNS * bins, 0),
                    min(after + _FLANK_RUNS * bins, size),
                )
                exposure = totals[stop, 3] - totals[first, 3]
                to_left = exposure / (totals[before, 3] - totals[low, 3] + 1e-300)
                to_right = exposure / (totals[high, 3] - totals[after, 3] + 1e-300)
                to_run = 1 / (1 / to_left + 1 / to_right + 1e-300)
                flanks = totals[before, 0] - totals[low, 0] + totals[high, 0] - totals[after, 0]
                excess -= max(to_run * flanks, 0.0)
                left = to_left * (totals[before, 2] - totals[low, 2])
                right = to_right * (totals[high, 2] - totals[after, 2])
                wider = totals[after, 2] - totals[before, 2]
                least = min(left, right) * (after - before) / bins
                variance += max(abs(wider - least), abs(left - right)) ** 2
                sigma = 2 * (
                    math.sqrt(variance + max(excess, 0.0) + 0.5) - math.sqrt(variance + 0.5)
                )
                if sigma > best[0]:
                    best = (sigma, first, bins, plate)
            bins *= 2
    return best
