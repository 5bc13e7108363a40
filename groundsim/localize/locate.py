"""From an observation to a sky map."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from flightsw.clock import TICKS_PER_S, ticks
from flightsw.numeric import Floats
from groundsim.core.methods import Method
from groundsim.core.observation import NotLocalizedError, Observation, SpacecraftData
from groundsim.core.skymap import SkyMap
from groundsim.core.vectors import aberrate
from groundsim.localize.delays import TimingScore, reconcile
from groundsim.localize.event import Localization
from groundsim.localize.forward import ForwardFit, fit_window
from groundsim.localize.rates import RateScore
from groundsim.localize.refinement import build_map
from groundsim.localize.search import Found, Scan, find_burst
from groundsim.localize.window import Window, find_window
from groundsim.localize.xcorr import xcorr_delays
from groundsim.orbits import earth

_MOST_OF_THE_SKY_DEG2 = 30_000.0  # a 90% region larger than this is no position
_CLEANINGS = 4


class _Score(Protocol):
    @property
    def finest_rad(self) -> float: ...

    def __call__(self, directions: Floats, blur_rad: float) -> Floats: ...


def locate(
    observation: Observation, method: Method | None = None, rebin: int | None = None
) -> Localization:
    """Raises `NotLocalizedError`. The default method is `joint` where normals are known, else `timing`."""
    # The fit works in one energy band.
    views = [replace(each, curve=each.curve.in_one_band()) for each in observation.satellites]
    # A canonical order, so that neither the order nor the names of the satellites can change a digit.
    views = sorted(
        views, key=lambda view: (*view.position_km.tolist(), view.curve.band_counts.sum())
    )
    warnings = [
        f"{view.name} has no usable bins"
        for view in views
        if not view.curve.livetime_fraction.any()
    ]
    views = [
        replace(view, curve=view.curve.pile_up_corrected(view.pile_up_s))
        if view.pile_up_s
        else view
        for view in views
        if view.curve.livetime_fraction.any()
    ]
    with_normals = any(view.has_normals for view in views)
    if method == "joint" and not with_normals:
        warnings.append("no plate has a normal, so `joint` is `timing`")
    method = "timing" if method != "xcorr" and not with_normals else method or "joint"
    if len(views) < (1 if method == "joint" else 2):
        raise NotLocalizedError(
            "triangulation needs at least two satellites, and rates alone need the plates' normals and `joint`"
        )

    found, window, fit = _fit_cleanly(views, observation.search_s, warnings)
    delays, remarks = fit.delays, fit.warnings
    if method == "xcorr":
        delays, remarks = xcorr_delays(window, rebin), []
        if delays:
            delays, _, remarks = reconcile(delays)
    warnings += remarks
    warnings += [
        f"{view.name} has no data that show the burst"
        for view in views
        if all(cut.view.name != view.name for cut in window.cuts)
    ]

    beta = earth.orbital_beta(observation.epoch_tick / TICKS_PER_S + found.time_s)
    timing: list[_Score] = [TimingScore(delays)] if len(delays) > 1 else []
    skymap = timing_map = _map(timing, beta) if timing else None
    used = {each.name for each in delays}
    if method == "joint":
        rates = RateScore(fit.tracks, fit.centroid_s, observation.calibration_sigma)
        for _ in range(len(views) + 4):
            skymap = _map([*timing, rates], beta) if rates.informative else timing_map
            remark = (
                rates.reconcile(aberrate(skymap.best, beta))
                if skymap and rates.informative
                else None
            )
            if remark is None:
                break
            warnings += [remark] * (remark not in warnings)
        used |= rates.satellites if rates.informative else set()
    if skymap is None:
        raise NotLocalizedError("the burst is too faint to be timed in two satellites")
    if skymap.area_deg2(0.9) > _MOST_OF_THE_SKY_DEG2:
        raise NotLocalizedError(
            "the data allow most of the sky: the burst is too slow or too faint for these baselines"
        )
    return Localization(
        method,
        skymap,
        timing_map if method == "joint" else None,
        observation.epoch_tick + ticks(found.time_s),
        (float(window.start_s), float(window.stop_s)),
        found.significance,
        sorted(used),
        delays,
        sorted(warnings),
    )


def _fit_cleanly(
    views: list[SpacecraftData], search_s: tuple[float, float] | None, warnings: list[str]
) -> tuple[Found, Window, ForwardFit]:
    """Fit, blank the particle hits that the fit exposes, and start again."""
    remarks: dict[str, str] = {}
    scans = [Scan(view) for view in views]
    for attempt in range(_CLEANINGS + 1):
        found = find_burst(scans, search_s)
        window = find_window(found)
        if not window.cuts:
            raise NotLocalizedError("no satellite has data during the burst")
        fit = fit_window(window, clean=attempt < _CLEANINGS)
        cleaned = fit.glitches
        if not cleaned:
            break
        scans = [
            Scan(cleaned[scan.view.name][0]) if scan.view.name in cleaned else scan
            for scan in scans
        ]
        remarks = {name: remark for name, (_, remark) in cleaned.items()} | remarks
    warnings += remarks.values()
    return found, window, fit


def _map(scores: Sequence[_Score], beta: Floats) -> SkyMap:
    def total(directions: Floats, blur_rad: float) -> Floats:
        apparent = aberrate(directions, beta)
        return np.asarray(sum(score(apparent, blur_rad) for score in scores))

    return build_map(total, sum(score.finest_rad**-2 for score in scores) ** -0.5)
