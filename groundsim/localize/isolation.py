"""Finds the stretch of data that one source explains, and fits it.

The first fit takes the whole excess, and blanks particle hits (see `glitches`). It is rejected if
the model misfits (see `goodness`), or if what looks like particle hits reaches several satellites
at once. Both are signs of a second source, such as a solar flare under the burst. The fit is then
repeated in ever shorter windows, in which the slower source counts as background, until one
passes. If none does, the whole excess is fitted with nothing shared blanked, and the misfit is
returned with it.

A `search_s` that is far shorter than the excess confines the window from the start.
"""

from collections.abc import Iterator
from typing import NamedTuple

from groundsim.core.observation import NotLocalizedError
from groundsim.localize.findings import Finding, ShortenedWindow
from groundsim.localize.forward import ForwardFit, fit_window
from groundsim.localize.glitches import Glitch, find_glitches
from groundsim.localize.goodness import Misfit, find_misfit
from groundsim.localize.scan import OnOffScan
from groundsim.localize.search import Detection, find_burst, max_delay_s
from groundsim.localize.window import Window, find_window

Span = tuple[float, float]

# One glitch can hide another, so blanking is repeated. Each time costs a new search and fit.
_MOST_CLEANINGS = 4
# Each window is this many times shorter than the last. A smaller step wastes less of the burst,
# but takes more fits.
_SHORTER = 3.0
_LEAST_WINDOW_BINS = 24
_SPIKE_REACH_S = 0.5  # a spike in one satellite is this near to its peak in any other
# `search_s` only picks the peak unless the excess is this many times as long. The ground's own
# `search_s` spans a minute, and must not cut the slow rise off a long burst.
_CONFINING_RATIO = 4.0


class _Limits(NamedTuple):
    peak_s: Span  # where to look for the peak
    within_s: Span  # where the window must lie
    length_s: float  # its greatest length


class SourceFit(NamedTuple):
    detection: Detection
    window: Window
    fit: ForwardFit
    findings: list[Finding]
    misfit: Misfit | None
    shared_spike_s: float | None  # when several satellites have an excess over the model
    whole: Window | None = None  # the whole excess, if `window` is only a part of it

    @property
    def acceptable(self) -> bool:
        return self.misfit is None and self.shared_spike_s is None

    @property
    def sharp_fault_s(self) -> float | None:
        """When the model misses something brief, if it does."""
        if self.misfit and self.misfit.time_s is not None:
            return self.misfit.time_s
        return self.shared_spike_s


def fit_source(scans: list[OnOffScan], detection: Detection, search_s: Span | None) -> SourceFit:
    """`detection` is what the search found in those scans."""
    window = find_window(detection)
    confined = search_s and window.length_s > _CONFINING_RATIO * (search_s[1] - search_s[0])
    first = None if confined else _fit_cleanly(scans, search_s, None, (detection, window))
    if first and first.acceptable:
        return first
    for limits in _confinements(window, search_s, first):
        try:
            attempt = _fit_cleanly(scans, limits.peak_s, limits)
        except NotLocalizedError:
            continue
        if attempt.acceptable and _is_a_source(attempt, first):
            used_s = attempt.window.start_s, attempt.window.stop_s
            cut = ShortenedWindow((window.start_s, window.stop_s), used_s, by_search=first is None)
            return attempt._replace(findings=[*attempt.findings, cut], whole=window)
    return first or _fit_cleanly(scans, search_s, None, (detection, window))


def _is_a_source(attempt: SourceFit, first: SourceFit | None) -> bool:
    """A window that is short enough always fits, because it holds only noise or a particle hit."""
    timed_before = len(first.fit.delays) if first else 0
    if first and len(attempt.fit.findings) > max(1, len(first.fit.findings)):
        return False  # Its arrival times agree less than before.
    return len(attempt.fit.delays) >= max(2, timed_before / 2)


def _confinements(
    window: Window, search_s: Span | None, first: SourceFit | None
) -> Iterator[_Limits]:
    """Ever shorter windows. They are put on a brief fault, since that is the sharper source."""
    within_s = peak_s = search_s or (window.start_s, window.stop_s)
    spike_s = first.sharp_fault_s if first else None
    if spike_s is not None and peak_s[0] < spike_s < peak_s[1]:
        peak_s = spike_s - _SPIKE_REACH_S, spike_s + _SPIKE_REACH_S
    least_s = _LEAST_WINDOW_BINS * min(each.bin_s for each in window.intervals)
    length_s = max(min(within_s[1] - within_s[0], window.length_s / _SHORTER), least_s)
    while least_s <= length_s < window.length_s:
        yield _Limits(peak_s, within_s, length_s)
        length_s /= _SHORTER


def _fit_cleanly(
    scans: list[OnOffScan],
    search_s: Span | None,
    limits: _Limits | None,
    found: tuple[Detection, Window] | None = None,
) -> SourceFit:
    """Search and fit. A glitch may have misled the search too, so both are repeated after one."""
    blanked: dict[str, Glitch] = {}  # the first for each satellite
    first = None
    scans = list(scans)
    for attempt in range(_MOST_CLEANINGS + 1):
        detection, window = found or _search(scans, search_s, limits)
        first = first or (detection, window)
        found = None
        if not window.intervals:
            raise NotLocalizedError("no satellite has data during the burst")
        fit = fit_window(window, clean=attempt < _MOST_CLEANINGS)
        if not fit.glitches:
            break
        blanked = fit.glitches | blanked
        if _shared_time_s(list(blanked.values()), len(fit.states)) is not None:
            # A poor first template can cause this too, and then it goes away in the finished fit.
            fit = fit_window(first[1], clean=False)
            shared_s = _shared_time_s(list(find_glitches(fit.states).values()), len(fit.states))
            return SourceFit(*first, fit, [], find_misfit(fit.states), shared_s)
        for number, scan in enumerate(scans):
            if glitch := fit.glitches.get(scan.spacecraft.name):
                scans[number] = OnOffScan(glitch.cleaned)
    spikes: list[Finding] = [each.worst for each in blanked.values()]
    return SourceFit(detection, window, fit, spikes, find_misfit(fit.states), None)


def _search(
    scans: list[OnOffScan], search_s: Span | None, limits: _Limits | None
) -> tuple[Detection, Window]:
    if limits is None:
        detection = find_burst(scans, search_s)
        return detection, find_window(detection)
    (earliest_s, latest_s), length_s = limits.within_s, limits.length_s
    detection = find_burst(scans, search_s, widest_s=length_s / 3)
    # Bursts fade more slowly than they rise, so more of the length comes after the peak.
    start_s = max(min(detection.time_s - 0.4 * length_s, latest_s - length_s), earliest_s)
    start_s = min(start_s, detection.time_s - detection.width_s / 2)
    return detection, find_window(detection, (start_s, start_s + length_s))


def _shared_time_s(glitches: list[Glitch], satellites: int) -> float | None:
    """When a quarter of the satellites have a glitch within the light time, as no particles do.

    In a large fleet, two of a long burst's many hits may well coincide by chance.
    """
    least = max(2, satellites / 4)
    for one in glitches:
        time_s = one.worst.time_s
        together = sum(
            abs(time_s - other.worst.time_s) < max_delay_s(one.cleaned, other.cleaned, time_s)
            for other in glitches
        )
        if together >= least:
            return time_s
    return None
