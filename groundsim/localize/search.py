"""Finds the burst: the excess that several satellites show within the light time between them."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from flightsw.numeric import Floats, kernel
from flightsw.trigger.coherent import survival_function
from groundsim.core.lightcurve import CumulativeCounts
from groundsim.core.observation import NotLocalizedError, SpacecraftData
from groundsim.core.vectors import LIGHT_KM_S

_FINEST_CELL_S = 0.002
_MOST_CELLS = 1 << 21
_WIDEST_CELL_S = 70.0
_FLANK_CELLS, _GUARD_CELLS = 12, 2
_ONE_SIDED_DRIFT_PER_S = 0.004  # with background on one side only, a ramp this steep is no burst
_CANDIDATES_A_VIEW = 4
_CLOCK_MARGIN_S = (
    0.12  # beyond the light time, so that a wrong clock is noticed and not just missed
)
_SUPPORT = -math.log(
    2e-5
)  # the evidence without the loudest satellite's, as minus the logarithm of its chance
_DETECTION = -math.log(1e-6)  # all the evidence, after trials
_SEEN = -math.log(3e-3)  # one satellite's


@dataclass(frozen=True)
class Sighting:
    """One satellite's part in the burst that was found. Delays are against the burst's `time_s`."""

    view: SpacecraftData
    sums: CumulativeCounts
    seen: bool
    delay_s: float
    reach_s: float  # no delay can be larger
    excess_rate: Floats  # of each plate in the window
    background_rate: Floats


class Found(NamedTuple):
    time_s: float
    width_s: float
    significance: float
    sightings: list[Sighting]


class _Peak(NamedTuple):
    evidence: float
    time_s: float
    cell_s: float


class Scan:
    """One satellite's excess over its flanks, for windows of every length. A window is two cells."""

    def __init__(self, view: SpacecraftData) -> None:
        curve = view.curve
        self.view, self.sums = view, CumulativeCounts(curve)
        self._start_s, span_s = float(curve.start_s[0]), float(curve.stop_s[-1] - curve.start_s[0])
        bin_s = float(np.quantile(curve.width_s, 0.1))
        # Half a wide bin, so that a flash within one bin fills a window.
        cell_s = (
            bin_s / 2
            if bin_s > 8 * _FINEST_CELL_S
            else bin_s * math.ceil(_FINEST_CELL_S / bin_s - 1e-6)
        )
        cell_s *= math.ceil(span_s / cell_s / _MOST_CELLS)
        self._totals = self.sums.up_to(
            self._start_s + cell_s * np.arange(int(span_s / cell_s + 1e-6) + 1)
        )
        self._cell_s = cell_s
        self._scales: list[Floats] = []
        while not self._scales or (cell_s < span_s / 6 and cell_s < _WIDEST_CELL_S):
            self._scales.append(_contrast(self._totals, 1 << len(self._scales), cell_s))
            cell_s *= 2
        self.trials = sum(map(len, self._scales)) + 1

    def peaks(self, search_s: tuple[float, float]) -> list[_Peak]:
        """The best few windows that do not overlap."""
        peaks: list[_Peak] = []
        for _ in range(_CANDIDATES_A_VIEW):
            best = _Peak(0.0, 0.0, 0.0)
            for scale, statistic in enumerate(self._scales):
                cell_s = self._cell_s * (1 << scale)
                rows = self._rows(cell_s, *search_s)
                free = statistic[rows].copy()
                for peak in peaks:
                    if (
                        cell_s / peak.cell_s >= 1 / 8
                    ):  # a much narrower one may be a burst on a false hump
                        taken = self._rows(
                            cell_s,
                            peak.time_s - peak.cell_s - cell_s,
                            peak.time_s + peak.cell_s + cell_s,
                        )
                        free[max(taken.start - rows.start, 0) : max(taken.stop - rows.start, 0)] = 0
                if len(free) and free.max() > best.evidence:
                    best = _Peak(
                        float(free.max()),
                        self._start_s + cell_s * (rows.start + int(free.argmax()) + 1),
                        cell_s,
                    )
            if best.evidence:
                peaks.append(best)
        return [peak._replace(evidence=self._evidence(peak.evidence)) for peak in peaks]

    def match(self, peak: _Peak, reach_s: float) -> _Peak | None:
        """The best window like `peak` within reach, with its evidence after trials; None without data there."""
        scale = min(max(round(math.log2(peak.cell_s / self._cell_s)), 0), len(self._scales) - 1)
        cell_s = self._cell_s * (1 << scale)
        rows = self._rows(cell_s, peak.time_s - reach_s - cell_s, peak.time_s + reach_s + cell_s)
        statistic = self._scales[scale][rows]
        trials = int((statistic >= 0).sum())
        if not trials:
            return None
        evidence = self._evidence(float(statistic.max()))
        evidence = (
            evidence - math.log(trials)
            if evidence > 30
            else -math.log(-math.expm1(trials * math.log1p(-math.exp(-evidence))))
        )
        return _Peak(
            evidence, self._start_s + cell_s * (rows.start + int(statistic.argmax()) + 1), cell_s
        )

    def rates(self, time_s: float, cell_s: float) -> tuple[Floats, Floats]:
        """Each plate's excess and background rate in one window."""
        cells = np.array([1 + _GUARD_CELLS + _FLANK_CELLS, 1 + _GUARD_CELLS, 1])
        counts, exposure = np.diff(
            self.sums.up_to(time_s + cell_s * np.concatenate([-cells, cells[::-1]])), axis=1
        )
        background = (counts[0] + counts[4] + 0.5) / (exposure[0] + exposure[4] + 1e-12)
        excess = counts[2] - background * exposure[2]
        return np.where(excess > np.sqrt(background * exposure[2]), excess, 0) / (
            exposure[2] + 1e-12
        ), background

    def _rows(self, cell_s: float, first_s: float, last_s: float) -> slice:
        first, last = (
            min(max((time_s - self._start_s) / cell_s - 1, -1), _MOST_CELLS)
            for time_s in (first_s, last_s)
        )
        return slice(max(0, math.ceil(first)), math.floor(last) + 1)

    def _evidence(self, statistic: float) -> float:
        roots, offsets = _evidence_table(self._totals.shape[2])
        return statistic / 2 + float(np.interp(math.sqrt(statistic), roots, offsets))


@functools.cache
def _evidence_table(plates: int) -> tuple[Floats, Floats]:
    roots = np.linspace(0, 30, 151)
    return roots, -np.log(survival_function(roots**2, np.ones(plates, int))) - roots**2 / 2


@kernel
def _contrast(totals: Floats, stride: int, cell_s: float) -> Floats:
    """Sum over plates of the squared significance against the higher flank; -1 where there are no data."""
    cells = (totals.shape[1] - 1) // stride
    result = np.full(max(cells - 1, 0), -1.0)
    for at in range(cells - 1):
        for plate in range(totals.shape[2]):
            counts = totals[0, (at + 2) * stride, plate] - totals[0, at * stride, plate]
            exposure = totals[1, (at + 2) * stride, plate] - totals[1, at * stride, plate]
            rate, off_exposure, sides = -1.0, 0.0, 0
            for first in (at - _GUARD_CELLS - _FLANK_CELLS, at + 2 + _GUARD_CELLS):
                low, high = (
                    min(max(first, 0), cells) * stride,
                    min(max(first + _FLANK_CELLS, 0), cells) * stride,
                )
                side_exposure = totals[1, high, plate] - totals[1, low, plate]
                if side_exposure > 0.4 * exposure > 1e-9:
                    sides += 1
                    side_rate = (
                        totals[0, high, plate] - totals[0, low, plate] + 0.5
                    ) / side_exposure
                    if side_rate > rate:
                        rate, off_exposure = side_rate, side_exposure
            if not sides:
                continue
            result[at] = max(result[at], 0.0)
            mean = rate * exposure
            if counts > mean:
                drift = _ONE_SIDED_DRIFT_PER_S * 9 * cell_s * (sides == 1)
                both = (counts + rate * off_exposure) / (exposure + off_exposure)
                ratio = counts * math.log(
                    counts / (both * exposure)
                ) + rate * off_exposure * math.log(rate / both)
                result[at] += 2 * ratio / (1 + mean * drift**2)
    return result


def _reach_s(one: SpacecraftData, other: SpacecraftData, time_s: float) -> float:
    baseline_km = float(np.linalg.norm(one.position_at(time_s) - other.position_at(time_s)))
    return (
        baseline_km / LIGHT_KM_S * 1.001
        + 5 * math.hypot(one.clock_sigma_s, other.clock_sigma_s)
        + _CLOCK_MARGIN_S
    )


def _combine(evidences: list[float]) -> float:
    """Fisher's combination. Satellites that saw nothing dilute it, so the best one alone is tried as well."""
    if not evidences:
        return 0.0
    total = sum(evidences)
    everyone = -math.log(special.gammaincc(len(evidences), total)) if total < 500 else total
    return max(everyone, max(evidences) - math.log(len(evidences))) - math.log(
        min(len(evidences), 2)
    )


def find_burst(scans: list[Scan], search_s: tuple[float, float] | None) -> Found:
    """A peak counts for no more than the other satellites support it, so a local spike cannot win."""
    best: tuple[float, float, Scan, _Peak, list[_Peak | None]] | None = None
    loudest, overlap = (0.0, ""), len(scans) == 1
    for scan in scans:
        for peak in scan.peaks(search_s or (-np.inf, np.inf)):
            own = peak.evidence - math.log(scan.trials * len(scans))
            reaches_s = [_reach_s(scan.view, other.view, peak.time_s) for other in scans]
            matches = [
                other.match(peak, reach_s) for other, reach_s in zip(scans, reaches_s, strict=True)
            ]
            evidences = [match.evidence for match in matches if match]
            others = [
                match.evidence
                for other, match in zip(scans, matches, strict=True)
                if match and other is not scan
            ]
            support = _combine(sorted(evidences)[:-1]) if len(scans) > 1 else np.inf
            loudest, overlap = max(loudest, (own, scan.view.name)), overlap or bool(others)
            total = own + _combine(others)
            matches[scans.index(scan)] = peak
            rank = min(peak.evidence, support) + 1e-3 * math.log1p(peak.evidence)
            if support > _SUPPORT and total > _DETECTION and (best is None or rank > best[0]):
                best = rank, total, scan, peak, matches
    if best is None:
        if not overlap and not _any_overlap([scan.view for scan in scans]):
            raise NotLocalizedError(
                "the curves do not overlap in time, even allowing for the light time between the satellites"
            )
        if loudest[0] > _DETECTION:
            raise NotLocalizedError(
                f"only {loudest[1]} shows an excess, and no other satellite confirms it"
            )
        raise NotLocalizedError("no burst stands out from the background")
    _, total, reference, peak, matches = best
    sightings = []
    for scan, match in zip(scans, matches, strict=True):
        if match is not None:
            seen = scan is reference or match.evidence > _SEEN
            reach_s = _reach_s(reference.view, scan.view, peak.time_s)
            # A best window that is no detection still is the best guess, unless it could be anywhere.
            time_s = match.time_s if seen or reach_s < 30 * match.cell_s else peak.time_s
            sightings.append(
                Sighting(
                    scan.view,
                    scan.sums,
                    seen,
                    time_s - peak.time_s,
                    reach_s,
                    *scan.rates(time_s, match.cell_s),
                )
            )
    return Found(peak.time_s, 2 * peak.cell_s, math.sqrt(2 * total), sightings)


def _any_overlap(views: list[SpacecraftData]) -> bool:
    return any(
        max(one.curve.start_s[0], other.curve.start_s[0])
        - min(one.curve.stop_s[-1], other.curve.stop_s[-1])
        < _reach_s(one, other, float(one.curve.start_s[0])) - _CLOCK_MARGIN_S
        for number, one in enumerate(views)
        for other in views[:number]
    )
