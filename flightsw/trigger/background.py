"""The running background of each plate, with its uncertainty.

Counts are summed into cells of half a second. Three Kalman filters follow the logarithm of the rate and its
slope: one for a quiet sky, one for ramps, one for fast changes. They are mixed by how well each predicts
(an interacting multiple model), so the estimate is as precise as a long average while nothing happens and
as quick as a short fit once something does. The plates pool their evidence, since a ramp reaches them all.
Cells reach the filters late, and outlying cells not at all,
so that a burst does not raise its own background.
"""

import math

import numpy as np

from flightsw.numeric import Floats, kernel
from flightsw.trigger.interface import Setup

_CELL_S = 0.5
_DELAY_S = 4.0
_CELLS_TO_START = 4
_COUNTS_TO_START = 30.0
_GATE_SIGMA = 6.0  # lower, and the sudden start of a ramp would be shut out as a burst
_RETURN_SIGMA = 1.5
_LONGEST_COAST_S = 60.0  # an excess that lasts longer is the new background

_MODELS = 3
_SLOPE_DIFFUSION = np.array(
    [1e-10, 1e-7, 1e-5]
)  # variance of the logarithmic slope gained in a second
_FIRST_SLOPE_SIGMA = np.array([2e-4, 4e-3, 2e-2])  # per second
_FIRST_WEIGHT = np.array([0.8, 0.19, 0.01])
_SWITCH_PER_S = np.array(
    [[0.0, 3e-4, 1e-5], [1e-2, 0.0, 1e-3], [1e-3, 3e-2, 0.0]]
)  # from row to column

# A filter's state.
_WEIGHT, _LEVEL, _SLOPE, _VAR_LEVEL, _COVARIANCE, _VAR_SLOPE = range(6)
# A plate's bookkeeping.
_CELLS, _START_COUNTS, _START_LIVE, _COAST_S, _CALM_CELLS, _RATE, _STEP, _VARIANCE = range(8)


class Background:
    """Predicts each bin's background from the bins before it."""

    def __init__(self, setup: Setup) -> None:
        plates = len(setup.plates)
        self._cell_bins = setup.bins(_CELL_S)
        self._cell_s = self._cell_bins * setup.bin_s
        delay_cells = math.ceil(_DELAY_S / self._cell_s)
        self.warm_up_s = (delay_cells + _CELLS_TO_START) * self._cell_s
        self._cells = np.zeros((delay_cells + 1, plates, 2))
        self._filters = np.zeros((plates, _MODELS, 6))
        self._books = np.zeros((plates, 8))
        self._seen = 0

    def predict(self, counts: Floats, live: Floats) -> tuple[Floats, Floats]:
        """Expected counts and their relative variance. `live` is the live share of each bin, 0 in a gap."""
        expected, uncertainty = np.empty_like(counts), np.empty_like(counts)
        _follow(
            counts,
            live,
            self._seen,
            self._cell_bins,
            self._cell_s,
            self._cells,
            self._filters,
            self._books,
            expected,
            uncertainty,
        )
        self._seen += len(counts)
        return expected, uncertainty


@kernel
def _follow(
    counts: Floats,
    live: Floats,
    seen: int,
    cell_bins: int,
    cell_s: float,
    cells: Floats,
    filters: Floats,
    books: Floats,
    expected: Floats,
    uncertainty: Floats,
) -> None:
    scratch, evidence = np.empty((_MODELS, 6)), np.empty(_MODELS)
    start = 0
    while start < len(counts):
        cell, phase = divmod(seen + start, cell_bins)
        stop = min(len(counts), start + cell_bins - phase)
        newest, oldest = cell % len(cells), (cell + 1) % len(cells)
        for plate in range(counts.shape[1]):
            rate, step, variance = books[plate, _RATE], books[plate, _STEP], books[plate, _VARIANCE]
            total, exposure = cells[newest, plate, 0], cells[newest, plate, 1]
            for row in range(start, stop):
                expected[row, plate] = (rate + step * (phase + row - start)) * live[row, plate]
                uncertainty[row, plate] = variance if live[row, plate] > 0 else 0.0
                total += counts[row, plate]
                exposure += live[row, plate]
            cells[newest, plate, 0], cells[newest, plate, 1] = total, exposure
        if phase + stop - start == cell_bins:
            evidence[:] = 1.0
            for plate in range(counts.shape[1]):
                total, exposure = cells[oldest, plate, 0], cells[oldest, plate, 1]
                _imm_step(filters[plate], books[plate], total, exposure, cell_s, scratch, evidence)
            for plate in range(counts.shape[1]):
                _weigh(filters[plate], evidence)
                _forecast(filters[plate], books[plate], len(cells) * cell_s, cell_s, cell_bins)
            cells[oldest] = 0.0
        start = stop


@kernel
def _imm_step(
    filters: Floats,
    book: Floats,
    counts: float,
    live: float,
    cell_s: float,
    scratch: Floats,
    evidence: Floats,
) -> None:
    if book[_CELLS] == 0:
        _start(filters, book, counts, live)
        return
    _advance(filters, cell_s, scratch)
    if live > 0 and _innovation_gate(filters, book, counts, live):
        _update(filters, counts, live, evidence)
        book[_CELLS] += 1
        book[_COAST_S] = 0.0
        return
    book[_COAST_S] += cell_s
    # With only a cell or two behind it, the estimate is as likely to be the outlier as the new cell is.
    if book[_COAST_S] > _LONGEST_COAST_S or (live > 0 and book[_CELLS] < _CELLS_TO_START):
        book[:] = 0.0


@kernel
def _start(filters: Floats, book: Floats, counts: float, live: float) -> None:
    book[_START_COUNTS] += counts
    book[_START_LIVE] += live
    if book[_START_COUNTS] < _COUNTS_TO_START or book[_START_LIVE] <= 0:
        return
    filters[:] = 0.0
    for model in range(_MODELS):
        filters[model, _WEIGHT] = _FIRST_WEIGHT[model]
        filters[model, _LEVEL] = math.log(book[_START_COUNTS] / book[_START_LIVE])
        filters[model, _VAR_LEVEL] = 1.0 / book[_START_COUNTS]
        filters[model, _VAR_SLOPE] = _FIRST_SLOPE_SIGMA[model] ** 2
    book[_CELLS] = 1
    book[_CALM_CELLS] = 2


@kernel
def _advance(filters: Floats, step_s: float, before: Floats) -> None:
    """Let the filters trade probability, then move each one cell on."""
    before[:] = filters
    share = np.empty(_MODELS)
    switch_s = min(step_s, 10.0)  # keeps the chances below one for very wide bins
    for to in range(_MODELS):
        for source in range(_MODELS):
            chance = _SWITCH_PER_S[source, to] * switch_s
            if source == to:
                chance = 1.0 - _SWITCH_PER_S[source].sum() * switch_s
            share[source] = chance * before[source, _WEIGHT]
        weight = share.sum()
        level = slope = var_level = covariance = var_slope = 0.0
        for source in range(_MODELS):
            share[source] /= weight
            level += share[source] * before[source, _LEVEL]
            slope += share[source] * before[source, _SLOPE]
        for source in range(_MODELS):
            off_level, off_slope = before[source, _LEVEL] - level, before[source, _SLOPE] - slope
            var_level += share[source] * (before[source, _VAR_LEVEL] + off_level**2)
            covariance += share[source] * (before[source, _COVARIANCE] + off_level * off_slope)
            var_slope += share[source] * (before[source, _VAR_SLOPE] + off_slope**2)
        gained = _SLOPE_DIFFUSION[to] * step_s
        filters[to, _WEIGHT] = weight
        filters[to, _LEVEL] = level + slope * step_s
        filters[to, _SLOPE] = slope
        filters[to, _VAR_LEVEL] = var_level + step_s * (
            2 * covariance + step_s * (var_slope + gained / 3)
        )
        filters[to, _COVARIANCE] = covariance + step_s * (var_slope + gained / 2)
        filters[to, _VAR_SLOPE] = var_slope + gained


@kernel
def _mixture(filters: Floats, lead_s: float) -> tuple[float, float, float]:
    """Logarithmic rate, its slope and its variance, `lead_s` ahead of the filters."""
    level = slope = variance = 0.0
    for state in filters:
        level += state[_WEIGHT] * (state[_LEVEL] + state[_SLOPE] * lead_s)
        slope += state[_WEIGHT] * state[_SLOPE]
    for model in range(_MODELS):
        state = filters[model]
        growth = state[_VAR_SLOPE] + _SLOPE_DIFFUSION[model] * lead_s / 3
        own = state[_VAR_LEVEL] + lead_s * (2 * state[_COVARIANCE] + lead_s * growth)
        variance += state[_WEIGHT] * (own + (state[_LEVEL] + state[_SLOPE] * lead_s - level) ** 2)
    return level, slope, variance


@kernel
def _innovation_gate(filters: Floats, book: Floats, counts: float, live: float) -> bool:
    """Shut out an outlying cell, and those after it until two in a row are back at the background."""
    level, _, variance = _mixture(filters, 0.0)
    mean = math.exp(level) * live
    deviance = 2 * (mean - counts + (counts * math.log(counts / mean) if counts > 0 else 0.0))
    sigma = math.sqrt(max(deviance, 0.0) / (1 + mean * variance))
    if sigma > _GATE_SIGMA or (book[_CALM_CELLS] < 2 and counts > mean and sigma > _RETURN_SIGMA):
        book[_CALM_CELLS] = 0
    else:
        book[_CALM_CELLS] += 1
    return bool(book[_CALM_CELLS] >= 2)


@kernel
def _update(filters: Floats, counts: float, live: float, evidence: Floats) -> None:
    for model in range(_MODELS):
        state = filters[model]
        mean = math.exp(state[_LEVEL]) * live
        innovation = counts / mean - 1
        spread = state[_VAR_LEVEL] + 1 / mean
        gain_level, gain_slope = state[_VAR_LEVEL] / spread, state[_COVARIANCE] / spread
        state[_LEVEL] += gain_level * innovation
        state[_SLOPE] += gain_slope * innovation
        state[_VAR_SLOPE] -= gain_slope * state[_COVARIANCE]
        state[_COVARIANCE] *= 1 - gain_level
        state[_VAR_LEVEL] *= 1 - gain_level
        evidence[model] *= math.exp(-min(0.5 * innovation**2 / spread, 200.0)) / (
            mean * math.sqrt(spread)
        )
    evidence /= evidence.max()


@kernel
def _weigh(filters: Floats, evidence: Floats) -> None:
    total = 1e-300
    for model in range(_MODELS):
        filters[model, _WEIGHT] *= evidence[model]
        total += filters[model, _WEIGHT]
    for model in range(_MODELS):
        filters[model, _WEIGHT] = max(filters[model, _WEIGHT] / total, 1e-12)


@kernel
def _forecast(filters: Floats, book: Floats, lead_s: float, cell_s: float, cell_bins: int) -> None:
    if book[_CELLS] < _CELLS_TO_START:
        return
    level, slope, book[_VARIANCE] = _mixture(filters, lead_s)
    book[_STEP] = math.exp(level) * max(-1.0, min(1.0, slope * cell_s)) / cell_bins
    book[_RATE] = math.exp(level) - book[_STEP] * (cell_bins - 1) / 2
