"""From an observation to a sky map. These are the steps, and their modules:

1. Find the burst as a coincidence between satellites (`scan`, `search`). A faint flash is found and
   timed by `flashes`, and goes straight to step 5.
2. Find its duration and each plate's background (`window`, `background`).
3. Fit the delays and the plates' amplitudes (`forward`). If that exposes particle hits or a
   second source, blank the hits or shorten the window, and start again (`isolation`).
4. Form the likelihood of directions. The method `timing` uses the fit's delays (`delays`,
   `timing`), and `xcorr` uses delays from cross-correlation in their place (`xcorr`). The method
   `joint` multiplies the likelihood of `timing` by that of the amplitudes (`rates`).
5. Evaluate it on an adaptive HEALPix grid (`refinement`).

Positions are GCRS, so the likelihoods are functions of the apparent direction. The map is ICRS.
The Earth's orbital velocity makes the two differ by up to 20.5 arcseconds of aberration.
"""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from flightsw.clock import TICKS_PER_S, ticks
from flightsw.numeric import Floats
from groundsim.core.methods import Method
from groundsim.core.modes import ambiguity, find_modes
from groundsim.core.observation import NotLocalizedError, Observation, SpacecraftData
from groundsim.core.skymap import SkyMap
from groundsim.core.vectors import aberrate
from groundsim.localize.columns import in_columns
from groundsim.localize.delays import reconcile
from groundsim.localize.drift import delay_drift
from groundsim.localize.event import Localization
from groundsim.localize.flashes import Flash, find_faint_flash
from groundsim.localize.isolation import SourceFit, fit_source
from groundsim.localize.rates import RateLikelihood, saturated
from groundsim.localize.refinement import build_map
from groundsim.localize.scan import OnOffScan
from groundsim.localize.search import Detection, find_burst
from groundsim.localize.timing import TimingLikelihood
from groundsim.localize.xcorr import xcorr_delays
from groundsim.orbits import earth

# A 90% region larger than this, which is about three quarters of the sky, is no position.
_MOST_OF_THE_SKY_DEG2 = 30_000.0
# Beyond this misfit the curves have too little in common for their delays to mean anything.
_MOST_DISTORTION = 0.5
# The joint position lies beyond this level of the timing map by chance less than once in 10,000.
_CONTRADICTION_LEVEL = 0.9999
_CONTRADICTION = (
    "the count rates, or the Earth's shadow, contradict the arrival times, so check the normals, "
    "areas and positions"
)
# With a second source, the delays lie between the two sources', about this many times the rms of
# their drift from either. The plates' amplitudes are then mixed too.
_DRIFT_FACTOR, _MIXED_RATE_ERROR = 2.0, 0.2
_MOST_STRAY_SHARE = 1 / 8  # of the satellites, if the light curves misfit too
_ROUGH_RAD = 0.01  # the pixels of the map at whose peak the spectrum is fitted
_SELF_CHECKING = 5  # So many arrival times are unlikely to fit one direction by chance.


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
    found = _search(satellites, observation.search_s, with_flashes=method != "xcorr")
    if isinstance(found, Flash):
        return _locate_flash(observation, found, method, warnings)
    source = fit_source(*found, observation.search_s)
    detection = source.detection
    window = source.window
    fit = source.fit
    whole = source.whole or window
    warnings += source.warnings
    delay_error_s, rate_error = _model_errors(source, warnings)
    calibration_sigma = math.hypot(observation.calibration_sigma, rate_error)

    delays, delay_warnings = fit.delays, fit.warnings
    if method == "xcorr":
        delays = xcorr_delays(window, rebin)
        delay_warnings = []
        if delays:
            aliasing_s = fit.aliasing_s(delays)
            delays, _, delay_warnings = reconcile([each.blurred(aliasing_s) for each in delays])
    delays = [each.blurred(delay_error_s) for each in delays]
    warnings += delay_warnings

    beta = earth.orbital_beta(observation.epoch_tick / TICKS_PER_S + detection.time_s)
    timing: list[_Likelihood] = [TimingLikelihood(delays)] if len(delays) > 1 else []
    skymap = timing_map = _sky_map(timing, beta) if timing else None
    used = {each.name for each in delays}
    if method == "joint" and len(delays) >= _SELF_CHECKING and saturated(fit.states):
        warnings.append("the burst saturates the detectors, so their count rates are not used")
    elif method == "joint":
        rates = RateLikelihood(fit.states, fit.amplitude_epoch_s, calibration_sigma)
        joint_map = _joint_map(timing, rates, beta, warnings)
        if joint_map and timing_map and timing_map.level_at(joint_map.best) > _CONTRADICTION_LEVEL:
            if len(delays) < _SELF_CHECKING or delay_warnings:
                raise NotLocalizedError(f"{_CONTRADICTION}; check the clocks too, or use `timing`")
            warnings.append(
                f"{_CONTRADICTION}; the times agree with each other, and are used alone"
            )
        elif joint_map:
            skymap = joint_map
            used = used | rates.satellites
    if skymap is None:
        raise NotLocalizedError("the burst is too faint to be timed in two satellites")
    if skymap.area_deg2(0.9) > _MOST_OF_THE_SKY_DEG2:
        raise NotLocalizedError(
            "the data allow most of the sky: the burst is too slow or too faint for these baselines"
            + ("; if there are several sources, give search_s" if source.warnings else "")
        )
    unused = sorted({each.name for each in observation.satellites} - used)
    left_out = {name: _reason_left_out(name, source, warnings) for name in unused}
    modes = find_modes(skymap)
    if remark := ambiguity(skymap, modes):
        warnings.append(remark)
    return Localization(
        method=method,
        skymap=skymap,
        timing_map=timing_map if method == "joint" else None,
        peak_tick=observation.epoch_tick + ticks(detection.time_s),
        window_s=(float(window.start_s), float(window.stop_s)),
        excess_s=(float(whole.start_s), float(whole.stop_s)),
        significance=detection.significance,
        satellites=sorted(used),
        delays=delays,
        modes=modes,
        left_out=left_out,
        warnings=sorted(warnings),
    )


def _search(
    satellites: list[SpacecraftData], search_s: tuple[float, float] | None, with_flashes: bool
) -> Flash | tuple[list[OnOffScan], Detection]:
    scans = [OnOffScan(each) for each in satellites]
    try:
        detection = find_burst(scans, search_s)
    except NotLocalizedError:
        if with_flashes and (flash := find_faint_flash(scans, search_s, None)):
            return flash
        raise
    flash = find_faint_flash(scans, search_s, detection) if with_flashes else None
    return flash or (scans, detection)


def _locate_flash(
    observation: Observation, flash: Flash, method: Method, warnings: list[str]
) -> Localization:
    detection = flash.detection
    delays, _, delay_warnings = reconcile(flash.delays)
    beta = earth.orbital_beta(observation.epoch_tick / TICKS_PER_S + detection.time_s)
    skymap = _sky_map([TimingLikelihood(delays)], beta)
    modes = find_modes(skymap)
    used = {each.name for each in delays}
    warnings += [
        *delay_warnings,
        "the flash has so few counts that only its arrival times are used",
    ]
    warnings += filter(None, [ambiguity(skymap, modes)])
    unused = sorted({each.name for each in observation.satellites} - used)
    span_s = (detection.time_s - detection.width_s / 2, detection.time_s + detection.width_s / 2)
    return Localization(
        method=method,
        skymap=skymap,
        timing_map=skymap if method == "joint" else None,
        peak_tick=observation.epoch_tick + ticks(detection.time_s),
        window_s=span_s,
        excess_s=span_s,
        significance=detection.significance,
        satellites=sorted(used),
        delays=delays,
        modes=modes,
        left_out={
            name: _said_of(name, warnings) or f"{name} has no firm counterpart of the flash"
            for name in unused
        },
        warnings=sorted(warnings),
    )


def _usable_satellites(observation: Observation, warnings: list[str]) -> list[SpacecraftData]:
    """The satellites that have data, with their channels as columns."""
    satellites = list(observation.satellites)
    # The order is canonical, so that neither the given order nor the names can change a digit.
    satellites.sort(key=lambda each: (*each.position_km.tolist(), each.curve.counts.sum()))
    usable = [each for each in satellites if each.curve.livetime_fraction.any()]
    warnings += [f"{each.name} has no usable bins" for each in satellites if each not in usable]
    return in_columns(usable)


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


def _model_errors(source: SourceFit, warnings: list[str]) -> tuple[float, float]:
    """The further errors of the delays (s) and of the rates, if one source does not fit."""
    fit, misfit = source.fit, source.misfit
    timescale = 1 / max(fit.rms_frequency, 1e-9)
    error = _DRIFT_FACTOR * delay_drift(fit.states, timescale)
    rate_error = 0.0
    if error:
        rate_error = _MIXED_RATE_ERROR
        warnings.append(
            "parts of the light curve give different delays, so the errors were widened by "
            f"{1e3 * error * fit.grid.step_s:.3g} ms; if there are several sources, give search_s"
        )
    if misfit and misfit.distortion > _MOST_DISTORTION:
        raise NotLocalizedError(
            f"the light curves of {', '.join(misfit.satellites)} do not fit one source (by "
            f"{misfit.sigma:.0f} sigma); if there are several, give search_s"
        )
    # A wrong clock spoils the arrival times, and a faulty detector one shape. Neither does both.
    if (error or misfit) and len(fit.warnings) >= max(1, _MOST_STRAY_SHARE * len(fit.states)):
        raise NotLocalizedError(
            "the light curves do not fit one source, and their arrival times fit no direction; "
            "if there are several sources, give search_s"
        )
    if misfit:
        error = max(error, misfit.distortion * timescale)
        rate_error = max(rate_error, misfit.distortion)
        warnings.append(
            f"the light curves of {', '.join(misfit.satellites)} differ from the others by "
            f"{misfit.distortion:.0%} ({misfit.sigma:.0f} sigma), so the errors were widened"
        )
    elif source.shared_spike_s is not None:
        warnings.append(
            f"several satellites have an excess over the fit at {source.shared_spike_s:.2f} s; "
            "if that is another source, give search_s"
        )
    return error * fit.grid.step_s, rate_error


def _joint_map(
    timing: list[_Likelihood],
    rates: RateLikelihood,
    beta: Floats,
    warnings: list[str],
) -> SkyMap | None:
    """The map of timing and rates together, or None if the rates cannot be used."""
    if rates.informative and rates.adaptable:
        rough = _sky_map([*timing, rates], beta, _ROUGH_RAD)
        rates.adapt(aberrate(rough.best, beta))
    # Each pass may drop one satellite's rates or widen their errors, and then maps again.
    for _ in range(len(rates.satellites) + 5):
        if not rates.informative:
            return None
        skymap = _sky_map([*timing, rates], beta)
        warning = rates.reconcile(aberrate(skymap.best, beta))
        if warning is None:
            break
        if warning not in warnings:
            warnings.append(warning)
    return skymap


def _said_of(name: str, warnings: list[str]) -> str | None:
    """The warning that already says why a satellite is left out."""
    starts = (f"{name} contra", f"{name} has no")
    return next((each for each in warnings if each.startswith(starts)), None)


def _reason_left_out(name: str, source: SourceFit, warnings: list[str]) -> str:
    """Why a satellite has no part in the position. A reason that is new joins the warnings."""
    if said := _said_of(name, warnings):
        return said
    states = {each.spacecraft.name: each for each in source.fit.states}
    if name in states:
        sigma = states[name].significance
        warnings.append(
            f"{name} is left out: at {sigma:.1f} sigma, the burst cannot be timed there"
        )
    else:
        warnings.append(f"{name} has no data that show the burst")
    return warnings[-1]


def _sky_map(likelihoods: Sequence[_Likelihood], beta: Floats, least_rad: float = 0.0) -> SkyMap:
    """The ICRS map of a product of likelihoods. `beta` is the Earth's velocity over c."""

    def total(directions: Floats, blur_rad: float) -> Floats:
        apparent = aberrate(directions, beta)
        return np.asarray(sum(each(apparent, blur_rad) for each in likelihoods))

    finest_rad = sum(each.finest_rad**-2 for each in likelihoods) ** -0.5
    return build_map(total, finest_rad, least_rad)
