"""Each plate's background: a polynomial in time, fitted to the cells outside the burst.

The rate is c . x with the terms x = (1, u, u^2), where u runs from -1 at the first cell to 1 at the
last. A cell with n counts in the exposure e is given the variance r e, where r is the plate's mean
rate. Weighted least squares then has the normal equations

    (sum(e x x^T) / r + P) c = sum(n x) / r,

and the inverse of the matrix on the left is the covariance of c. P is the precision of a weak
Gaussian prior. The quadratic term is kept only where the data demand it, and lie on both sides of
the burst. From one side it would follow the start of a slow rise.

The fit starts from the median rate, and leaves out the cells that lie far off, in units of the
median residual. So it follows the larger part of the data, and no particle hit, further burst or
steep rise at the end of a file. Residuals beyond the counting noise widen the covariance.
"""

import numpy as np

from flightsw.numeric import Flags, Floats, Ints

_MOST_GROUPS = 192  # Cells are summed into at most this many groups, for speed.
# P r^2. A prior sigma of r / 2 for slope and curvature steadies the fit to a short flank.
_PRIOR_PRECISION = np.diag([1e-9, 4.0, 4.0])
# A needless quadratic term would add much variance under the burst.
_CURVATURE_SIGMA = 3.0
# A background that changes is no exact polynomial. Its level and its curvature under the burst are
# uncertain by this fraction of the change, which is tuned on long bursts in the belt.
_MODEL_ERROR = 0.15
_STRETCHES = 20  # of a curve whose background is not known
_MOST_ROUNDS = 3
_CLIP_SIGMA = 4.0
_MEDIAN_RESIDUAL_SIGMA = 0.6745  # for a normal distribution


def polynomial_basis(position: Floats) -> Floats:
    """The terms x at each position u, [position, term]."""
    return np.stack([np.ones_like(position), position, position**2], axis=-1)


def fit_background(counts: Floats, exposure: Floats, excluded: Flags) -> tuple[Floats, Floats]:
    """The coefficients c [plate, term] in counts/s, and their covariance [plate, term, term].

    `counts` and `exposure` (s) are [cell, plate] on equal cells. `excluded` [cell] is the burst.
    """
    starts = np.arange(0, len(counts), -(-len(counts) // _MOST_GROUPS))
    usable = _background_cells(counts.sum(axis=1), exposure.sum(axis=1), excluded)[:, None]
    middle = np.searchsorted(np.cumsum(excluded), excluded.sum() / 2)
    flanked = bool(usable[: middle + 1].any() and usable[middle:].any())
    basis = np.add.reduceat(polynomial_basis(np.linspace(-1, 1, len(counts))) * usable, starts)
    basis /= np.maximum(basis[:, :1], 1)  # [group, term], the mean over the usable cells
    counts = np.add.reduceat(counts * usable, starts).T  # [plate, group]
    exposure = np.add.reduceat(exposure * usable, starts).T
    present = exposure > 0
    mean = _median(counts / (exposure + 1e-300), present) * exposure
    kept = np.zeros_like(present)
    scatter = np.full((len(counts), 1), np.inf)  # It only falls, so the fit cannot creep up a rise.
    for round_number in range(_MOST_ROUNDS):
        residual = abs(counts - mean) / np.sqrt(mean + 1)
        scatter = np.clip(_median(residual, present) / _MEDIAN_RESIDUAL_SIGMA, 1, scatter)
        near = present & (residual < _CLIP_SIGMA * scatter)
        if round_number and (near == kept).all():
            break
        kept = near
        coefficients, covariance = _least_squares(counts * kept, exposure * kept, basis, flanked)
        mean = np.maximum(coefficients @ basis.T, 0) * exposure
    covariance *= scatter[:, :, None] ** 2
    change = np.hypot(coefficients[:, 1], coefficients[:, 2])
    covariance[:, [0, 2], [0, 2]] += (_MODEL_ERROR * change[:, None]) ** 2
    return coefficients, covariance


def _median(values: Floats, present: Flags) -> Floats:
    """[plate, 1], of the `values` [plate, group] that are present. It is 0 if none is."""
    ranked = np.sort(np.where(present, values, np.inf), axis=1)
    middle = np.take_along_axis(ranked, present.sum(axis=1, keepdims=True) // 2, axis=1)
    return np.where(np.isfinite(middle), middle, 0.0)


def _least_squares(
    counts: Floats, exposure: Floats, basis: Floats, flanked: bool
) -> tuple[Floats, Floats]:
    """Solve the normal equations. `counts` and `exposure` are [plate, group]."""
    rate = (counts.sum(axis=1) + 0.5) / (exposure.sum(axis=1) + 1e-9)
    normal = np.einsum("pc,ci,cj->pij", exposure, basis, basis) / rate[:, None, None]
    normal += _PRIOR_PRECISION / rate[:, None, None] ** 2
    right = counts @ basis / rate[:, None]
    covariance = np.linalg.inv(normal)
    curvature = np.einsum("pj,pj->p", covariance[:, 2], right)
    curved = abs(curvature) > _CURVATURE_SIGMA * np.sqrt(covariance[:, 2, 2])
    # The plates share their environment, so either all get a parabola or all get a line.
    if not (flanked and curved.any()):
        covariance[:] = 0
        covariance[:, :2, :2] = np.linalg.inv(normal[:, :2, :2])
    return np.einsum("pij,pj->pi", covariance, right), covariance


def _background_cells(counts: Floats, exposure: Floats, excluded: Flags) -> Flags:
    """The cells to fit, from the counts and exposure of all plates together, [cell].

    If the burst takes over half of the curve, a slope from one flank would be extrapolated far. So
    the outer 5% at each end are used too, unless they lie 3 sigma above the known background.
    """
    rows = np.flatnonzero(exposure > 0)
    usable = ~excluded & (exposure > 0)
    if usable.sum() >= len(rows) / 2:
        return usable
    if usable.sum() < len(rows) / _STRETCHES:
        usable[_quiet_rows(counts, exposure, rows)] = True
        return usable
    known_s = exposure[usable].sum()
    rate = counts[usable].sum() / known_s
    end_cells = len(rows) // _STRETCHES + 1
    for end in (rows[:end_cells], rows[-end_cells:]):
        end_s = exposure[end].sum()
        mean = rate * end_s
        usable[end] |= counts[end].sum() < mean + 3 * np.sqrt(mean * (1 + end_s / known_s))
    return usable


def _quiet_rows(counts: Floats, exposure: Floats, rows: Ints) -> Ints:
    """The background of a curve that the burst seems to fill.

    It is the stretches that are as low as the lowest. On a slope, it is also an end that is the
    lowest of its half. Any other end lies on the source.
    """
    stretches = np.array_split(rows, min(_STRETCHES, len(rows)))
    total, total_s = np.transpose([[counts[x].sum(), exposure[x].sum()] for x in stretches])

    def as_low(among: slice) -> Flags:
        excess = total - (total / total_s)[among].min() * total_s
        return np.asarray(excess <= _CLIP_SIGMA * np.sqrt(total))

    half = (len(stretches) + 1) // 2
    quiet = as_low(slice(None))
    quiet[0] |= as_low(slice(half))[0]
    quiet[-1] |= as_low(slice(-half, None))[-1]
    return np.concatenate([each for each, low in zip(stretches, quiet, strict=True) if low])
