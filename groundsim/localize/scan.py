"""The on/off test of one satellite's light curve, at every time and on every time scale.

The curve is divided into equal cells, whose width doubles from one scale to the next. The on
region is two cells, and it advances by one cell. On each side lie a guard, which keeps the burst's
wings out of the background, and a flank:

    |  flank: 12 cells  | guard: 2 | on: 2 | guard: 2 |  flank: 12 cells  |

The off region is the brighter flank, so that a step or a ramp in the background is no burst. With
counts N and exposures T, a plate's squared significance is that of Li and Ma (1983), eq. 17:

    S^2 = 2 [N_on ln(N_on / (r T_on)) + N_off ln(N_off / (r T_off))],
    r = (N_on + N_off) / (T_on + T_off).

The test statistic is the sum of S^2 over the plates that have an excess. On background alone each
plate has one half of the time, so the statistic follows a binomial mixture of chi-square
distributions. That gives its p-value, which is somewhat too large because the brighter flank was
chosen. P-values are kept as -ln p, since those of bright bursts would underflow.
"""

import copy
import functools
import math
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from flightsw.numeric import Floats, inner_kernel, kernel
from flightsw.trigger.coherent import survival_function
from groundsim.core.lightcurve import CumulativeCounts
from groundsim.core.observation import SpacecraftData

# The range of scales. Finer cells cost time and trials, and wider ones see the background vary.
_FINEST_CELL_S = 0.002
_WIDEST_CELL_S = 70.0
_MOST_CELLS = 1 << 21  # This bounds the memory that a long curve takes.

# A longer flank has less noise, but follows a varying background less well.
_FLANK_CELLS = 12
_GUARD_CELLS = 2
_CELLS_TO_FLANK_CENTRE = 1 + _GUARD_CELLS + _FLANK_CELLS // 2
_ON_EDGE = _FLANK_CELLS + _GUARD_CELLS  # counted from the start of the earlier flank
_LAST_EDGE = 2 * _ON_EDGE + 2
_BLOCK_CELLS = 500
# A flank with less than this fraction of the on region's exposure is too noisy to be used.
_LEAST_FLANK_EXPOSURE = 0.4
# One flank cannot tell a ramp from a burst, so this fractional slope is allowed as an error.
_ONE_SIDED_DRIFT_PER_S = 0.004

# Particle hits may be brighter than the burst, so each candidate that could be one has a successor.
_CANDIDATES, _HIT_P_VALUE = 4, 0.1
# A candidate does not hide windows this much narrower: they may be a burst on a background hump.
_NESTED_WIDTH_RATIO = 8


class OnRegion(NamedTuple):
    """An on region, which runs from `time_s - cell_s` to `time_s + cell_s`."""

    minus_log_p: float
    time_s: float
    cell_s: float


class Scan(Protocol):
    """What the search needs of one satellite. `OnOffScan` describes the methods."""

    spacecraft: SpacecraftData
    cumulative: CumulativeCounts
    trials: int

    def candidates(self, search_s: tuple[float, float], widest_s: float) -> list[OnRegion]: ...

    def counterpart(self, candidate: OnRegion, max_delay_s: float) -> OnRegion | None: ...

    def rates(self, time_s: float, cell_s: float) -> tuple[Floats, Floats]: ...


class OnOffScan:
    """The test statistic of one satellite for all on regions, whose number is `trials`."""

    def __init__(self, spacecraft: SpacecraftData) -> None:
        curve = spacecraft.curve
        self.spacecraft = spacecraft
        self.cumulative = CumulativeCounts(curve)
        self._start_s = float(curve.start_s[0])
        span_s = float(curve.stop_s[-1] - curve.start_s[0])
        cell_s = _finest_cell_s(float(np.quantile(curve.width_s, 0.1)), span_s)
        self._cell_s = cell_s
        edges_s = self._start_s + cell_s * np.arange(int(span_s / cell_s + 1e-6) + 1)
        totals = self.cumulative.up_to(edges_s)
        self._statistics: list[Floats] = []  # [scale][on region]
        # Six cells hold the on region and its guards, so wider cells would leave no flank.
        while not self._statistics or (cell_s < span_s / 6 and cell_s < _WIDEST_CELL_S):
            stride = 1 << len(self._statistics)
            self._statistics.append(_li_ma_statistic(totals, stride, cell_s, spacecraft.flicker))
            cell_s *= 2
        self.trials = sum(map(len, self._statistics)) + 1

    def without(self, first_s: float, last_s: float) -> "OnOffScan":
        """The scan of the same curve with a gap between two times."""
        curve = self.spacecraft.curve
        outside = (curve.stop_s <= first_s) | (curve.start_s >= last_s)
        blanked = curve.with_livetime(curve.livetime_fraction * outside[:, None])
        other = copy.copy(self)
        other.spacecraft = replace(self.spacecraft, curve=blanked)
        other.cumulative = CumulativeCounts(blanked)
        other._statistics = [each.copy() for each in self._statistics]
        inside = np.flatnonzero(~outside)
        if len(inside):
            other._renew_round(curve.start_s[inside[0]], curve.stop_s[inside[-1]])
        return other

    def _renew_round(self, first_s: float, last_s: float) -> None:
        """A gap empties its own on regions, and changes those that have an end of it in reach."""
        reach = _ON_EDGE + 2
        for scale, statistic in enumerate(self._statistics):
            cell_s = self._cell_s * (1 << scale)
            statistic[self._rows(cell_s, first_s, last_s)] = -1
            for end_s in (first_s, last_s):
                rows = self._rows(cell_s, end_s - reach * cell_s, end_s + reach * cell_s)
                first, stop = max(rows.start - reach, 0), min(rows.stop + reach, len(statistic) + 1)
                totals = self.cumulative.up_to(self._start_s + cell_s * np.arange(first, stop + 1))
                renewed = _li_ma_statistic(totals, 1, cell_s, self.spacecraft.flicker)
                statistic[rows] = renewed[rows.start - first : rows.stop - first]

    def candidates(self, search_s: tuple[float, float], widest_s: float) -> list[OnRegion]:
        """The best few on regions that do not overlap, with their p-values before trials."""
        found: list[OnRegion] = []
        while len(found) < _CANDIDATES and (
            best := self._best_apart_from(found, search_s, widest_s)
        ):
            found.append(best)
            if best.minus_log_p < math.log(self.trials / _HIT_P_VALUE):
                break
        return found

    def _best_apart_from(
        self, taken: list[OnRegion], search_s: tuple[float, float], widest_s: float
    ) -> OnRegion | None:
        best, highest = None, 0.0
        for scale, statistic in enumerate(self._statistics):
            cell_s = self._cell_s * (1 << scale)
            if scale and 2 * cell_s > widest_s:
                break
            rows = self._rows(cell_s, *search_s)
            free = statistic[rows].copy()
            for other in taken:
                if cell_s / other.cell_s >= 1 / _NESTED_WIDTH_RATIO:
                    overlap = self._rows_near(cell_s, other.time_s, other.cell_s)
                    first = max(overlap.start - rows.start, 0)
                    free[first : max(overlap.stop - rows.start, 0)] = 0
            if len(free) and free.max() > highest:
                highest = float(free.max())
                time_s = self._centre_s(cell_s, rows.start + int(free.argmax()))
                best = OnRegion(self._minus_log_p(highest), time_s, cell_s)
        return best

    def counterpart(self, candidate: OnRegion, max_delay_s: float) -> OnRegion | None:
        """The best on region of about the candidate's width, within `max_delay_s` of it.

        Its p-value is after trials, 1 - (1 - p)^trials. Without data there the result is None.
        """
        nearest_scale = round(math.log2(candidate.cell_s / self._cell_s))
        scale = min(max(nearest_scale, 0), len(self._statistics) - 1)
        cell_s = self._cell_s * (1 << scale)
        rows = self._rows_near(cell_s, candidate.time_s, max_delay_s)
        statistic = self._statistics[scale][rows]
        trials = int((statistic >= 0).sum())
        if not trials:
            return None
        single = self._minus_log_p(float(statistic.max()))
        time_s = self._centre_s(cell_s, rows.start + int(statistic.argmax()))
        return OnRegion(after_trials(single, trials), time_s, cell_s)

    def rates(self, time_s: float, cell_s: float) -> tuple[Floats, Floats]:
        """The excess rate and the background rate in one on region, each [plate] in counts/s.

        Here both flanks give the background. An excess below 1 sigma is returned as 0.
        """
        cells = np.array([1 + _GUARD_CELLS + _FLANK_CELLS, 1 + _GUARD_CELLS, 1])
        edges_s = time_s + cell_s * np.concatenate([-cells, cells[::-1]])
        counts, exposure = np.diff(self.cumulative.up_to(edges_s), axis=1)
        before = 0
        on = 2
        after = 4
        off_counts = counts[before] + counts[after] + 0.5
        background_rate = off_counts / (exposure[before] + exposure[after] + 1e-12)
        background = background_rate * exposure[on]
        excess = counts[on] - background
        excess = np.where(excess > np.sqrt(background), excess, 0)
        return excess / (exposure[on] + 1e-12), background_rate

    def _centre_s(self, cell_s: float, row: int) -> float:
        return self._start_s + cell_s * (row + 1)

    def _rows(self, cell_s: float, first_s: float, last_s: float) -> slice:
        """The on regions whose centres lie between two times, which may be infinite."""

        def row(time_s: float) -> float:
            return min(max((time_s - self._start_s) / cell_s - 1, -1), _MOST_CELLS)

        return slice(max(0, math.ceil(row(first_s))), math.floor(row(last_s)) + 1)

    def _rows_near(self, cell_s: float, time_s: float, within_s: float) -> slice:
        """The on regions that come within `within_s` of a time."""
        return self._rows(cell_s, time_s - within_s - cell_s, time_s + within_s + cell_s)

    def _minus_log_p(self, statistic: float) -> float:
        return minus_log_p(statistic, len(self.spacecraft.curve.names))


def minus_log_p(statistic: float, plates: int) -> float:
    roots, remainders = _p_value_table(plates)
    return statistic / 2 + float(np.interp(math.sqrt(statistic), roots, remainders))


def after_trials(single: float, trials: int) -> float:
    """From -ln p to -ln(1 - (1 - p)^trials)."""
    if single > 30:  # So small a p-value is simply multiplied, and cannot underflow.
        return single - math.log(trials)
    return -math.log(-math.expm1(trials * math.log1p(-math.exp(-single))))


def _finest_cell_s(bin_s: float, span_s: float) -> float:
    if bin_s > 8 * _FINEST_CELL_S:
        # The cell is half of a wide bin, so that a flash within one bin fills an on region.
        cell_s = bin_s / 2
    else:
        cell_s = bin_s * math.ceil(_FINEST_CELL_S / bin_s - 1e-6)
    return cell_s * math.ceil(span_s / cell_s / _MOST_CELLS)


@functools.cache
def _p_value_table(plates: int) -> tuple[Floats, Floats]:
    """The root of the statistic, and -ln p less statistic / 2, which varies only slowly."""
    roots = np.linspace(0, 30, 151)
    return roots, -np.log(survival_function(roots**2, np.ones(plates, int))) - roots**2 / 2


@kernel
def _li_ma_statistic(totals: Floats, stride: int, cell_s: float, flicker: float) -> Floats:
    """The test statistic of each on region, or -1 where no plate has data and a flank.

    `totals` is cumulative, [counts or exposure, edge, plate]. A cell is `stride` of its steps.
    """
    cells = (totals.shape[1] - 1) // stride
    result = np.full(max(cells - 1, 0), -1.0)
    # A fractional error d of the background B raises the variance to B (1 + B d^2).
    wander = flicker**2 * _CELLS_TO_FLANK_CENTRE * cell_s
    drift = (_ONE_SIDED_DRIFT_PER_S * _CELLS_TO_FLANK_CENTRE * cell_s) ** 2
    # Each plate's edges are copied into a row, in blocks that stay in the processor's cache.
    rows = np.empty((2, totals.shape[2], _BLOCK_CELLS + _LAST_EDGE))
    for first in range(0, len(result), _BLOCK_CELLS):
        block = result[first : first + _BLOCK_CELLS]
        for at in range(len(block) + _LAST_EDGE):
            edge = min(max(first + at - _ON_EDGE, 0), cells) * stride
            for plate in range(totals.shape[2]):
                rows[0, plate, at] = totals[0, edge, plate]
                rows[1, plate, at] = totals[1, edge, plate]
        for plate in range(totals.shape[2]):
            _add_plate(block, rows[0, plate], rows[1, plate], wander, drift)
    return result


@inner_kernel
def _add_plate(
    statistic: Floats, counts: Floats, exposure: Floats, wander: float, drift: float
) -> None:
    """The cumulative `counts` and `exposure` start at the first on region's earlier flank.

    The loop has no branch that would keep it from compiling to vector instructions.
    """
    for at in range(len(statistic)):
        on_counts = counts[at + _ON_EDGE + 2] - counts[at + _ON_EDGE]
        on_s = exposure[at + _ON_EDGE + 2] - exposure[at + _ON_EDGE]
        before_s = exposure[at + _FLANK_CELLS] - exposure[at]
        after_s = exposure[at + _LAST_EDGE] - exposure[at + _LAST_EDGE - _FLANK_CELLS]
        least_s = _LEAST_FLANK_EXPOSURE * on_s
        has_before = (before_s > least_s) & (least_s > 1e-9)
        has_after = (after_s > least_s) & (least_s > 1e-9)
        # Half a count keeps the logarithm finite for an empty flank.
        before = counts[at + _FLANK_CELLS] - counts[at] + 0.5
        after = counts[at + _LAST_EDGE] - counts[at + _LAST_EDGE - _FLANK_CELLS] + 0.5
        later = has_after & ((after * before_s > before * after_s) | (not has_before))
        off_counts, off_s = (after if later else before), (after_s if later else before_s)
        null_rate = (on_counts + off_counts) / (on_s + off_s)
        log_ratio = on_counts * _log_of_ratio(on_counts, null_rate * on_s)
        log_ratio += off_counts * _log_of_ratio(off_counts, null_rate * off_s)
        errors = wander + (0.0 if has_before & has_after else drift)
        squared = 2 * log_ratio * off_s / (off_s + off_counts * on_s * errors)
        total = max(statistic[at], 0.0) + (squared if on_counts * off_s > off_counts * on_s else 0)
        statistic[at] = total if has_before | has_after else statistic[at]


@inner_kernel
def _log_of_ratio(above: float, below: float) -> float:
    """Borchardt's algorithm as Carlson (1972) sped it up, for `math.log` takes no vectors.

    Its error is 3e-5 of the result at a ratio of 7, which is the most that a whole on region has.
    """
    ratio = above / below
    root = math.sqrt(ratio)
    return 90 * (ratio - 1) / (7 * (1 + ratio) + 12 * root + 32 * math.sqrt(root) * (1 + root))
