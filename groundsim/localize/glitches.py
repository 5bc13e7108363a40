"""Excess that one satellite shows and the others do not: a particle hit during the burst."""

import math
from dataclasses import replace

import numpy as np

from flightsw.numeric import Floats, kernel
from groundsim.localize.forward import Track
from groundsim.localize.observation import View

_GLITCH_SIGMA = 5.6
_STANDS_OUT = 1.6  # over the typical satellite's worst residual
_LONGEST_S = 0.25
_SHAPE_TOLERANCE = 0.1


def without_glitches(tracks: list[Track]) -> dict[str, tuple[View, str]]:
    """For each satellite with a glitch: its view with those bins blanked, and a warning."""
    compared = [track for track in tracks if track.others_flux is not None]
    residuals = {track.cut.view.name: _residuals(track) for track in (tracks if len(compared) > 2 else compared)}
    longest = {track.cut.view.name: max(1, int(_LONGEST_S / np.median(track.cut.curve.width_s))) for track in tracks}
    # Two satellites that differ could be two instruments that differ, so only a lone bin is blamed on one.
    worst = {name: _worst(*pair, longest[name] if len(compared) > 2 else 1)[0] for name, pair in residuals.items()}
    cleaned = {}
    for track in tracks:
        view, curve = track.cut.view, track.cut.curve
        others = [worst[each.cut.view.name] for each in compared if each is not track]
        if view.name not in worst or not others:
            continue
        limit = max(_GLITCH_SIGMA, (_STANDS_OUT if len(others) > 1 else 3.0) * float(np.median(others)))
        if worst[view.name] < limit:
            continue
        (excess, variance), live, times = residuals[view.name], view.curve.live.copy(), []
        offset = int(np.searchsorted(view.curve.start_s, curve.start_s[0]))
        for _ in range(40):
            sigma, row, length, plate = _worst(excess, variance, longest[view.name] if len(compared) > 2 else 1)
            if sigma < limit:
                break
            # An afterglow fades through about as many decay times as the logarithm of its significance.
            rows = slice(
                max(row - max(1, length // 4), 0),
                row + length + (1 if length == 1 else int(length * math.log(sigma) * 0.8)),
            )
            plates = slice(None) if length <= 2 else slice(plate, plate + 1)
            excess[rows, plates] = 0
            live[offset + rows.start : offset + rows.stop, plates] = 0
            times.append(float(curve.start_s[row]))
        warning = (
            f"{view.name} has a spike at {times[0]:.3f} s ({worst[view.name]:.0f} sigma) that the others do not show, "
            "probably a particle hit; those bins are not used"
        )
        cleaned[view.name] = replace(view, curve=replace(view.curve, live=live)), warning
    return cleaned


def _residuals(track: Track) -> tuple[Floats, Floats]:
    flux = track.flux if track.others_flux is None else track.others_flux
    response = track.lit * track.exposure
    source = response * np.maximum(flux, 0)[:, None]
    variance = track.cut.background + source + (_SHAPE_TOLERANCE * source) ** 2
    if track.others_variance is not None:
        variance += response**2 * track.others_variance[:, None]
    return (track.cut.curve.counts - track.cut.background - source) * (track.exposure > 0), variance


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
