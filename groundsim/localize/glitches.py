"""Glitches: an excess that one satellite shows and the others do not, such as a particle hit.

Each plate's counts are compared with the burst that the other satellites predict for it. The
residuals are summed over runs of 1, 2, 4 and more bins. A run with the excess X and the variance V
has the significance

    2 (sqrt(V + X + 1/2) - sqrt(V + 1/2)).

For many counts this is X / sqrt(V), and for few the square root keeps its tail near a Gaussian's.
V holds the Poisson variance, the noise of the prediction, and a tolerance for the pulse shape,
which grows if most satellites see the channels differ in shape.

A run is a glitch if it is significant, and also stands out from the worst runs of the satellite's
peers. A template that fits all satellites badly therefore blames none. The bins of a glitch get a
livetime of 0, and the caller starts again from the search.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from flightsw.numeric import Floats, kernel
from groundsim.core.observation import SpacecraftData
from groundsim.localize.aliasing import RESOLVED_BELOW, unresolved_fraction
from groundsim.localize.findings import Spike
from groundsim.localize.fit_state import FitState

# Noise passes this in 1e-8 of the runs, so that a clean observation seldom loses bins.
_GLITCH_SIGMA = 5.6
# A glitch exceeds the median of the peers' worst runs by this factor. A lower one finds fainter
# hits, but may blank a real spike in the satellite that sees it best.
_PEER_RATIO = 1.6
# A satellite whose bins are this many times as wide is no peer, since it would dilute a spike.
_PEER_WIDTH_RATIO = 6
# A longer run is not tested, as it may be a difference in background or spectrum.
_LONGEST_S = 0.25
_MOST_GLITCHES = 40  # for each satellite and fit, which bounds the time
# The fraction by which the burst's shape may differ between detectors.
_SHAPE_TOLERANCE = 0.1
_SPIKE_TOLERANCE = 0.5  # the same for a burst that the bins do not resolve
_EVOLUTION_SHARE = 0.25  # of the channels' difference in shape, by which plates may differ too
_PULSE_BINS = 64
_BURST_FROM = 0.05  # of the peak flux
# A lone spike has at most one bin near it with more than this fraction of its excess.
_LONE_SPIKE_FRACTION = 0.2


class Glitch(NamedTuple):
    """What is to be done about one satellite's glitches."""

    cleaned: SpacecraftData  # its data with those bins blanked
    worst: Spike


def find_glitches(states: list[FitState]) -> dict[str, Glitch]:
    """The satellites that have glitches, by name."""
    bin_s = [state.interval.bin_s for state in states]
    longest = [max(1, int(_LONGEST_S / each)) for each in bin_s]
    evolution = float(np.median([_channel_misfit(state) for state in states]))
    residuals = [_residuals(state, evolution) for state in states]
    worst_sigma = [
        _worst_run(excess, variance, bins)[0]
        for (excess, variance), bins in zip(residuals, longest, strict=True)
    ]
    compared = [number for number, state in enumerate(states) if state.others_flux is not None]
    glitches = {}
    for number, state in enumerate(states):
        peers = [
            worst_sigma[other]
            for other in compared
            if other != number and bin_s[other] < _PEER_WIDTH_RATIO * bin_s[number]
        ]
        if not peers:
            continue
        if len(peers) == 1:
            # Two that differ may be two kinds of instrument, so only one towering bin is blamed.
            threshold = 2 * _GLITCH_SIGMA
            most_bins = 1
        else:
            threshold = max(_GLITCH_SIGMA, _PEER_RATIO * float(np.median(peers)))
            most_bins = longest[number]
        if worst_sigma[number] >= threshold:
            excess, variance = residuals[number]
            if glitch := _blank(state, excess, variance, threshold, most_bins):
                glitches[state.spacecraft.name] = glitch
    return glitches


def _blank(
    state: FitState, excess: Floats, variance: Floats, threshold: float, most_bins: int
) -> Glitch | None:
    """Blank the runs above `threshold`, the worst first. This overwrites `excess`."""
    spacecraft = state.spacecraft
    original, fitted = spacecraft.curve, state.interval.curve  # The second may be rebinned.
    livetime = original.livetime_fraction.reshape(len(original), -1, state.channels).copy()
    spikes = []
    for _ in range(_MOST_GLITCHES):
        sigma, row, length, plate = _worst_run(excess, variance, most_bins)
        if sigma < threshold or (most_bins == 1 and not _is_lone_spike(excess[:, plate], row)):
            break
        # An afterglow fades into the noise in about ln(sigma) decay times, and the length of the
        # best run is a little more than one decay time.
        tail = max(1, int((length - 1) * math.log(sigma) * 0.8))
        first = max(row - max(1, length // 4), 0)
        stop = min(row + length + tail, len(fitted))
        # A prompt hit may cross several plates, but an afterglow stays in one.
        plates = slice(None) if length <= 2 else slice(plate, plate + 1)
        excess[first:stop, plates] = 0
        first_s, last_s = fitted.start_s[first] + 1e-7, fitted.stop_s[stop - 1] - 1e-7
        livetime[(original.stop_s > first_s) & (original.start_s < last_s), plates, :] = 0
        spikes.append(Spike(spacecraft.name, float(fitted.start_s[row]), sigma))
    if not spikes:
        return None
    curve = original.with_livetime(livetime.reshape(len(original), -1))
    return Glitch(replace(spacecraft, curve=curve), spikes[0])


def _is_lone_spike(excess: Floats, row: int) -> bool:
    """Whether the third highest of the seven bins round `row` is small. A hit may fill two."""
    third_highest = np.sort(excess[max(row - 3, 0) : row + 4])[-3:][0]
    return bool(third_highest <= _LONE_SPIKE_FRACTION * excess[row])


def _channel_misfit(state: FitState) -> float:
    """The largest rms fraction by which a channel's light curve differs from the template."""
    if state.channels == 1:
        return 0.0
    interval = state.interval
    rows = state.flux > _BURST_FROM * state.flux.max()
    source = state.source_counts(state.flux)
    excess, variance, source = (
        each.reshape(len(each), -1, state.channels)[rows].sum(axis=1)
        for each in (state.residual(source), interval.background + source + 1e-9, source)
    )
    beyond_noise = (excess**2 / variance).sum(axis=0) - rows.sum() - 2 * math.sqrt(2 * rows.sum())
    return math.sqrt(np.clip(beyond_noise / ((source**2 / variance).sum(axis=0) + 1), 0, 1).max())


def _residuals(state: FitState, evolution: float) -> tuple[Floats, Floats]:
    """The counts above the model, and their variance, each [bin, plate] with channels summed."""
    interval = state.interval
    flux = state.flux if state.others_flux is None else state.others_flux
    response = state.significant_amplitude * state.exposure_s
    source = state.source_counts(np.maximum(flux, 0))
    tolerance = _SHAPE_TOLERANCE + state.pile_up_error(flux).max(initial=0)
    excess = state.by_plate(state.residual(source))
    variance = state.by_plate(interval.background + source, 2)
    variance += state.by_plate(state.saturation_error() * source) ** 2
    summed = state.by_plate(source)
    variance += (tolerance * summed) ** 2 + state.aliasing_variance(summed)
    if evolution:
        # A plate's own mix of energies changes the shape over a whole pulse, and not bin by bin.
        pulse_bins = int(np.clip(np.maximum(flux, 0).sum() / (flux.max() + 1e-300), 1, _PULSE_BINS))
        around = maximum_filter1d(summed, pulse_bins, axis=0)
        variance += pulse_bins * (_EVOLUTION_SHARE * evolution * around) ** 2
    if state.sharpness >= RESOLVED_BELOW:
        # A spike may put into one bin all that the template spreads over three.
        nearby = 3 * uniform_filter1d(summed, 3, axis=0)
        variance += (_SPIKE_TOLERANCE * unresolved_fraction(state.sharpness) * nearby) ** 2
    if state.others_variance is not None:
        variance += state.by_plate(response) ** 2 * state.others_variance[:, None]
    return excess, variance


@kernel
def _worst_run(excess: Floats, variance: Floats, most_bins: int) -> tuple[float, int, int, int]:
    """The significance, first bin, length and plate of the most significant run."""
    best = (0.0, 0, 1, 0)
    for plate in range(excess.shape[1]):
        length = 1
        while length <= most_bins:
            for row in range(0, len(excess) - length + 1, max(1, length // 2)):
                run_excess = run_variance = 0.0
                for at in range(row, row + length):
                    run_excess += excess[at, plate]
                    run_variance += variance[at, plate]
                # X / sqrt(V) is an upper limit of the significance, and saves most of the roots.
                if run_excess > 0 and run_excess * run_excess > best[0] ** 2 * run_variance:
                    root = math.sqrt(run_variance + run_excess + 0.5)
                    sigma = 2 * (root - math.sqrt(run_variance + 0.5))
                    if sigma > best[0]:
                        best = (sigma, row, length, plate)
            length *= 2
    return best
