"""Excess that one satellite shows and the others do not: a particle hit during the burst."""

import math
from dataclasses import replace

import numpy as np

from flightsw.numeric import Floats, kernel
from groundsim.core.observation import SpacecraftData
from groundsim.localize.fit_state import FitState

_GLITCH_SIGMA = 5.6
_STANDS_OUT = 1.6  # over the typical satellite's worst residual
_MOST_GLITCHES = 40
_LONGEST_S = 0.25
_SHAPE_TOLERANCE = 0.1


def without_glitches(tracks: list[FitState]) -> dict[str, tuple[SpacecraftData, str]]:
    """For each satellite with a glitch: its view with those bins blanked, and a warning."""
    compared = [track for track in tracks if track.others_flux is not None]
    bin_s = {id(track): float(np.median(track.cut.curve.width_s)) for track in tracks}
    longest = {key: max(1, int(_LONGEST_S / width_s)) for key, width_s in bin_s.items()}
    residuals = {id(track): _residuals(track) for track in tracks}
    worst = {key: _worst(*pair, longest[key])[0] for key, pair in residuals.items()}
    cleaned = {}
    for track in tracks:
        key = id(track)
        peers = [
            worst[id(each)]
            for each in compared
            if each is not track and bin_s[id(each)] < 6 * bin_s[key]
        ]
        if len(peers) >= 2:
            limit, length = max(_GLITCH_SIGMA, _STANDS_OUT * float(np.median(peers))), longest[key]
        elif (
            peers
        ):  # two that differ may be two kinds of instrument, so only a lone, towering bin is blamed
            limit, length = 2 * _GLITCH_SIGMA, 1
        else:
            continue
        if worst[key] >= limit and (found := _blank(track, *residuals[key], limit, length)):
            cleaned[track.cut.view.name] = found
    return cleaned


def _blank(
    track: FitState, excess: Floats, variance: Floats, limit: float, longest: int
) -> tuple[SpacecraftData, str] | None:
    view, curve = track.cut.view, track.cut.curve
    live, remarks = view.curve.livetime_fraction.copy(), []
    for _ in range(_MOST_GLITCHES):
        sigma, row, length, plate = _worst(excess, variance, longest)
        beside = excess[max(row - 3, 0) : row + 4, plate]
        if sigma < limit or (longest == 1 and np.sort(beside)[-3:][0] > 0.2 * excess[row, plate]):
            break
        # An afterglow fades through about as many decay times as the logarithm of its significance.
        first, stop = (
            max(row - max(1, length // 4), 0),
            min(row + length + max(1, int((length - 1) * math.log(sigma) * 0.8)), len(curve)),
        )
        plates = slice(None) if length <= 2 else slice(plate, plate + 1)
        excess[first:stop, plates] = 0
        live[
            (view.curve.stop_s > curve.start_s[first] + 1e-7)
            & (view.curve.start_s < curve.stop_s[stop - 1] - 1e-7),
            plates,
        ] = 0
        remarks.append(
            f"{view.name} has a spike at {curve.start_s[row]:.3f} s ({sigma:.0f} sigma) that the others do not show, "
            "probably a particle hit; those bins are not used"
        )
    return (replace(view, curve=view.curve.with_livetime(live)), remarks[0]) if remarks else None


def _residuals(track: FitState) -> tuple[Floats, Floats]:
    flux = track.flux if track.others_flux is None else track.others_flux
    response = track.lit * track.exposure
    source = response * np.maximum(flux, 0)[:, None]
    variance = (
        track.cut.background
        + source
        + ((_SHAPE_TOLERANCE + track.nonlinearity(flux).max(initial=0)) * source) ** 2
    )
    if track.others_variance is not None:
        variance += response**2 * track.others_variance[:, None]
    return (track.cut.curve.band_counts - track.cut.background - source) * (
        track.exposure > 0
    ), variance


@kernel
def _worst(excess: Floats, variance: Floats, longest: int) -> tuple[float, int, int, int]:
    """Significance, first row, length and plate of the greatest excess."""
    best = (0.0, 0, 1, 0)
    for plate in range(excess.shape[1]):
        length = 1
        while length <= longest:
            for row in range(0, len(excess) - length + 1, max(1, length // 2)):
                total = spread = 0.0
                for at in range(row, row + length):
                    total += excess[at, plate]
                    spread += variance[at, plate]
                if total > 0 and total * total > best[0] ** 2 * spread:
                    # The square-root transform keeps the tail Gaussian at few counts.
                    sigma = 2 * (math.sqrt(spread + total + 0.5) - math.sqrt(spread + 0.5))
                    if sigma > best[0]:
                        best = (sigma, row, length, plate)
            length *= 2
    return best
