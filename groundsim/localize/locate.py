"""From an observation to a sky map. These are the steps, and their modules:

1. Find the burst as a coincidence between satellites (`scan`, `search`).
2. Find its duration and each plate's background (`window`, `background`).
3. Fit the delays and the plates' amplitudes (`forward`). If that exposes particle hits, blank them
   and start again (`glitches`).
4. Form the likelihood of directions. The method `timing` uses the fit's delays (`delays`,
   `timing`), and `xcorr` uses delays from cross-correlation in their place (`xcorr`). The method
   `joint` multiplies the likelihood of `timing` by that of the amplitudes (`rates`).
5. Evaluate it on an adaptive HEALPix grid (`refinement`).

Positions are GCRS, so the likelihoods are functions of the apparent direction. The map is ICRS.
The Earth's orbital velocity makes the two differ by up to 20.5 arcseconds of aberration.
"""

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
from groundsim.localize.delays import reconcile
from groundsim.localize.event import Localization
from groundsim.localize.forward import ForwardFit, fit_window
from groundsim.localize.rates import RateLikelihood
from groundsim.localize.refinement import build_map
from groundsim.localize.scan import OnOffScan
from groundsim.localize.search import Detection, find_burst
from groundsim.localize.timing import TimingLikelihood
from groundsim.localize.window import Window, find_window
from groundsim.localize.xcorr import xcorr_delays
from groundsim.orbits import earth

# A 90% region larger than this, which is about three quarters of the sky, is no position.
_MOST_OF_THE_SKY_DEG2 = 30_000.0
# One glitch can hide another, so blanking is repeated. Each time costs a new search and fit.
_MOST_CLEANINGS = 4


class _Likelihood(Protocol):
    """The log likelihood of apparent directions, in the form that `build_map` describes."""

    @property
    def finest_rad(self) -> float: ...

    def __call__(self, directions: Floats, blur_rad: float) -> Floats: ...


def locate(
    observation: Observation, method: Method | None = None, rebin: int | None = None
) -> Localization:
    """Localise the burst in an observation, or raise `NotLocalizedError` with the reason.

    The default method is `joint` if any plate's normal is known, and otherwise `timing`. `rebin`
    fixes the rebinning factor of `xcorr`.
    """
    warnings: list[str] = []
    satellites = _usable_satellites(observation, warnings)
    method = _choose_method(method, satellites, warnings)
    detection, window, fit = _fit_without_glitches(satellites, observation.search_s, warnings)

    delays, delay_warnings = fit.delays, fit.warnings
    if method == "xcorr":
        delays, delay_warnings = xcorr_delays(window, rebin), []
        if delays:
            delays, _, delay_warnings = reconcile(delays)
    warnings += delay_warnings
    in_window = {each.spacecraft.name for each in window.intervals}
    warnings += [
        f"{each.name} has no data that show the burst"
        for each in satellites
        if each.name not in in_window
    ]

    beta = earth.orbital_beta(observation.epoch_tick / TICKS_PER_S + detection.time_s)
    timing: list[_Likelihood] = [TimingLikelihood(delays)] if len(delays) > 1 else []
    skymap = timing_map = _sky_map(timing, beta) if timing else None
    used = {each.name for each in delays}
    if method == "joint":
        rates = RateLikelihood(fit.states, fit.amplitude_epoch_s, observation.calibration_sigma)
        # Each pass may drop one satellite's rates or widen their errors, and then maps again.
        for _ in range(len(satellites) + 4):
            if not rates.informative:
                skymap = timing_map
                break
            skymap = _sky_map([*timing, rates], beta)
            warning = rates.reconcile(aberrate(skymap.best, beta))
            if warning is None:
                break
            if warning not in warnings:
                warnings.append(warning)
        if rates.informative:
            used |= rates.satellites
    if skymap is None:
        raise NotLocalizedError("the burst is too faint to be timed in two satellites")
    if skymap.area_deg2(0.9) > _MOST_OF_THE_SKY_DEG2:
        raise NotLocalizedError(
            "the data allow most of the sky: the burst is too slow or too faint for these baselines"
        )
    return Localization(
        method=method,
        skymap=skymap,
        timing_map=timing_map if method == "joint" else None,
        peak_tick=observation.epoch_tick + ticks(detection.time_s),
        window_s=(float(window.start_s), float(window.stop_s)),
        significance=detection.significance,
        satellites=sorted(used),
        delays=delays,
        warnings=sorted(warnings),
    )


def _usable_satellites(observation: Observation, warnings: list[str]) -> list[SpacecraftData]:
    """The satellites that have data, in one energy band and corrected for pile-up."""
    satellites = [replace(each, curve=each.curve.in_one_band()) for each in observation.satellites]
    # The order is canonical, so that neither the given order nor the names can change a digit.
    satellites.sort(key=lambda each: (*each.position_km.tolist(), each.curve.band_counts.sum()))
    usable = []
    for each in satellites:
        if not each.curve.livetime_fraction.any():
            warnings.append(f"{each.name} has no usable bins")
        elif each.pile_up_s:
            usable.append(replace(each, curve=each.curve.pile_up_corrected(each.pile_up_s)))
        else:
            usable.append(each)
    return usable


def _choose_method(
    wanted: Method | None, satellites: list[SpacecraftData], warnings: list[str]
) -> Method:
    method: Method = wanted or "joint"
    if method != "xcorr" and not any(each.has_normals for each in satellites):
        method = "timing"
        if wanted == "joint":
            warnings.append("no plate has a normal, so `joint` is `timing`")
    if len(satellites) < (1 if method == "joint" else 2):
        raise NotLocalizedError(
            "triangulation needs at least two satellites, and rates alone need the plates' normals "
            "and `joint`"
        )
    return method


def _fit_without_glitches(
    satellites: list[SpacecraftData], search_s: tuple[float, float] | None, warnings: list[str]
) -> tuple[Detection, Window, ForwardFit]:
    """Search and fit. A glitch may have misled the search too, so both are repeated after one."""
    glitch_warnings: dict[str, str] = {}  # the first for each satellite
    scans = [OnOffScan(each) for each in satellites]
    for attempt in range(_MOST_CLEANINGS + 1):
        detection = find_burst(scans, search_s)
        window = find_window(detection)
        if not window.intervals:
            raise NotLocalizedError("no satellite has data during the burst")
        fit = fit_window(window, clean=attempt < _MOST_CLEANINGS)
        if not fit.glitches:
            break
        for number, spacecraft in enumerate(satellites):
            if glitch := fit.glitches.get(spacecraft.name):
                scans[number] = OnOffScan(glitch.cleaned)
                glitch_warnings.setdefault(spacecraft.name, glitch.warning)
    warnings += glitch_warnings.values()
    return detection, window, fit


def _sky_map(likelihoods: Sequence[_Likelihood], beta: Floats) -> SkyMap:
    """The ICRS map of a product of likelihoods. `beta` is the Earth's velocity over c."""

    def total(directions: Floats, blur_rad: float) -> Floats:
        apparent = aberrate(directions, beta)
        return np.asarray(sum(each(apparent, blur_rad) for each in likelihoods))

    return build_map(total, sum(each.finest_rad**-2 for each in likelihoods) ** -0.5)
