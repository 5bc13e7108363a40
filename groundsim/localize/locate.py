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
from groundsim.core.modes import Mode, find_modes, shape_of
from groundsim.core.observation import NotLocalizedError, Observation, SpacecraftData
from groundsim.core.skymap import SkyMap
from groundsim.core.vectors import aberrate
from groundsim.localize.columns import in_columns
from groundsim.localize.delays import reconcile
from groundsim.localize.drift import delay_drift
from groundsim.localize.event import Localization
from groundsim.localize.findings import (
    BurstNotSeen,
    DelayDrift,
    FaintFlash,
    Finding,
    FlashNotSeen,
    LeftOut,
    NoNormals,
    NoUsableBins,
    RatesAgainstTimes,
    Ring,
    Saturation,
    SeveralSpots,
    SharedExcess,
    TooFaint,
    UnlikeShapes,
)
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
    findings: list[Finding] = []
    satellites = _usable_satellites(observation, findings)
    method = _choose_method(method, satellites, findings)
    found = _search(satellites, observation.search_s, with_flashes=method != "xcorr")
    if isinstance(found, Flash):
        return _locate_flash(observation, found, method, findings)
    source = fit_source(*found, observation.search_s)
    detection = source.detection
    window = source.window
    fit = source.fit
    whole = source.whole or window
    findings += source.findings
    delay_error_s, rate_error = _model_errors(source, findings)
    calibration_sigma = math.hypot(observation.calibration_sigma, rate_error)

    delays, delay_findings = fit.delays, fit.findings
    if method == "xcorr":
        delays = xcorr_delays(window, rebin)
        delay_findings = []
        if delays:
            aliasing_s = fit.aliasing_s(delays)
            delays, _, delay_findings = reconcile([each.blurred(aliasing_s) for each in delays])
    delays = [each.blurred(delay_error_s) for each in delays]
    findings += delay_findings

    beta = earth.orbital_beta(observation.epoch_tick / TICKS_PER_S + detection.time_s)
    timing: list[_Likelihood] = [TimingLikelihood(delays)] if len(delays) > 1 else []
    skymap = timing_map = _sky_map(timing, beta) if timing else None
    used = {each.name for each in delays}
    if method == "joint" and len(delays) >= _SELF_CHECKING and saturated(fit.states):
        findings.append(Saturation())
    elif method == "joint":
        rates = RateLikelihood(fit.states, fit.amplitude_epoch_s, calibration_sigma)
        joint_map = _joint_map(timing, rates, beta, findings)
        if joint_map and timing_map and timing_map.level_at(joint_map.best) > _CONTRADICTION_LEVEL:
            if len(delays) < _SELF_CHECKING or delay_findings:
                raise NotLocalizedError(
                    f"{RatesAgainstTimes.CAUSE}; check the clocks too, or use `timing`"
                )
            findings.append(RatesAgainstTimes())
        elif joint_map:
            skymap = joint_map
            used = used | rates.satellites
    if skymap is None:
        raise NotLocalizedError("the burst is too faint to be timed in two satellites")
    if skymap.area_deg2(0.9) > _MOST_OF_THE_SKY_DEG2:
        raise NotLocalizedError(
            "the data allow most of the sky: the burst is too slow or too faint for these baselines"
            + ("; if there are several sources, give search_s" if source.findings else "")
        )
    unused = sorted({each.name for each in observation.satellites} - used)
    findings += [_why_unused(name, source) for name in unused if name not in _left_out(findings)]
    modes = find_modes(skymap)
    findings += _ambiguity(skymap, modes)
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
        left_out={name: str(_left_out(findings)[name]) for name in unused},
        findings=findings,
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
    observation: Observation, flash: Flash, method: Method, findings: list[Finding]
) -> Localization:
    detection = flash.detection
    delays, _, delay_findings = reconcile(flash.delays)
    beta = earth.orbital_beta(observation.epoch_tick / TICKS_PER_S + detection.time_s)
    skymap = _sky_map([TimingLikelihood(delays)], beta)
    modes = find_modes(skymap)
    used = {each.name for each in delays}
    findings += [*delay_findings, FaintFlash(), *_ambiguity(skymap, modes)]
    reasons = _left_out(findings)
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
        left_out={name: str(reasons.get(name, FlashNotSeen(name))) for name in unused},
        findings=findings,
    )


def _usable_satellites(observation: Observation, findings: list[Finding]) -> list[SpacecraftData]:
    """The satellites that have data, with their channels as columns."""
    satellites = list(observation.satellites)
    # The order is canonical, so that neither the given order nor the names can change a digit.
    satellites.sort(key=lambda each: (*each.position_km.tolist(), each.curve.counts.sum()))
    usable = [each for each in satellites if each.curve.livetime_fraction.any()]
    findings += [NoUsableBins(each.name) for each in satellites if each not in usable]
    return in_columns(usable)


def _choose_method(
    wanted: Method | None, satellites: list[SpacecraftData], findings: list[Finding]
) -> Method:
    method: Method = wanted or "joint"
    if method != "xcorr" and not any(each.has_normals for each in satellites):
        method = "timing"
        if wanted == "joint":
            findings.append(NoNormals())
    if len(satellites) < (1 if method == "joint" else 2):
        raise NotLocalizedError(
            "triangulation needs at least two satellites, and rates alone need the plates' normals "
            "and `joint`"
        )
    return method


def _model_errors(source: SourceFit, findings: list[Finding]) -> tuple[float, float]:
    """The further errors of the delays (s) and of the rates, if one source does not fit."""
    fit, misfit = source.fit, source.misfit
    timescale = 1 / max(fit.rms_frequency, 1e-9)
    error = _DRIFT_FACTOR * delay_drift(fit.states, timescale)
    rate_error = 0.0
    if error:
        rate_error = _MIXED_RATE_ERROR
        findings.append(DelayDrift(error * fit.grid.step_s))
    if misfit and misfit.distortion > _MOST_DISTORTION:
        raise NotLocalizedError(
            f"the light curves of {', '.join(misfit.satellites)} do not fit one source (by "
            f"{misfit.sigma:.0f} sigma); if there are several, give search_s"
        )
    # A wrong clock spoils the arrival times, and a faulty detector one shape. Neither does both.
    if (error or misfit) and len(fit.findings) >= max(1, _MOST_STRAY_SHARE * len(fit.states)):
        raise NotLocalizedError(
            "the light curves do not fit one source, and their arrival times fit no direction; "
            "if there are several sources, give search_s"
        )
    if misfit:
        error = max(error, misfit.distortion * timescale)
        rate_error = max(rate_error, misfit.distortion)
        findings.append(UnlikeShapes(tuple(misfit.satellites), misfit.distortion, misfit.sigma))
    elif source.shared_spike_s is not None:
        findings.append(SharedExcess(source.shared_spike_s))
    return error * fit.grid.step_s, rate_error


def _joint_map(
    timing: list[_Likelihood],
    rates: RateLikelihood,
    beta: Floats,
    findings: list[Finding],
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
        finding = rates.reconcile(aberrate(skymap.best, beta))
        if finding is None:
            break
        if finding not in findings:
            findings.append(finding)
    return skymap


def _why_unused(name: str, source: SourceFit) -> LeftOut:
    states = {each.spacecraft.name: each for each in source.fit.states}
    return TooFaint(name, states[name].significance) if name in states else BurstNotSeen(name)


def _left_out(findings: list[Finding]) -> dict[str, LeftOut]:
    return {each.satellite: each for each in findings if isinstance(each, LeftOut)}


def _ambiguity(skymap: SkyMap, modes: list[Mode]) -> list[Finding]:
    """Nothing if the map is one spot."""
    shape = shape_of(skymap, modes)
    if shape == "spot":
        return []
    return [SeveralSpots(tuple(modes)) if shape == "spots" else Ring(modes[0].reach_deg)]


def _sky_map(likelihoods: Sequence[_Likelihood], beta: Floats, least_rad: float = 0.0) -> SkyMap:
    """The ICRS map of a product of likelihoods. `beta` is the Earth's velocity over c."""

    def total(directions: Floats, blur_rad: float) -> Floats:
        apparent = aberrate(directions, beta)
        return np.asarray(sum(each(apparent, blur_rad) for each in likelihoods))

    finest_rad = sum(each.finest_rad**-2 for each in likelihoods) ** -0.5
    return build_map(total, finest_rad, least_rad)
