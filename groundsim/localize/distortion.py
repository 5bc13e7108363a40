"""How the errors of a light curve's model move its arrival time.

No two instruments see quite the same curve. Their bands, angles, dead times and backgrounds differ.
Near the best shift, a satellite's flux y is the template f, moved by dt, plus such errors:

    y = A f + dt g + sum(c[m] x[m]) + noise,    g = df/dt.

Each x is the shape of one error, and its size c has a Gaussian prior. The model is linear, so all c
are integrated out in closed form. With the columns X = (g, f, x...), the weights W, and the priors'
covariance P,

    N = X^T W X + P^-1,    r = X^T W y,
    dt = (N^-1 r)[0],    var(dt) = N^-1[0, 0],    ln evidence = (r^T N^-1 r - ln det N P) / 2.

An error that looks like a shift adds to the variance in full. One that the data can tell from a
shift is fitted, and costs little. That deals with the errors whose causes are known.

The rest is the distortion, whose size eps is the rms fraction by which the curves differ in shapes
that no shift explains. Its evidence is worked out for each of `SIZES`. What causes a distortion
also moves the curve, by about eps over the template's rms angular frequency, and no fit can see
that part. So the shapes that show tell how large that error is.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solveh_banded
from scipy.special import softmax

from flightsw.numeric import Floats

SIZES = np.append(0.0, np.geomspace(0.004, 2.0, 10))
# The prior probability of a distortion of any size, and that of a large one from unlike bands,
# unless all satellites state the same band.
_ANY_SIZE, _UNLIKE_BANDS = 0.02, 0.18
_BY_BANDS = SIZES > 0.1
# The prior probability that one satellite is more distorted than its fleet.
_ODD_ONE = 0.01
_NEGLIGIBLE_ALIASING = 0.01  # Below this share of the noise's variance, it is not worth its time.
# A stack favours the satellites whose bins are dimmer on an edge. So this share of the aliased
# fluence is lost, and not just moved.
_LOST_SHARE = 0.4


class Shapes(NamedTuple):
    """The template in a satellite's bins, and its first two derivatives, each [band, bin]."""

    flux: Floats
    slope: Floats
    bend: Floats


class KnownError(NamedTuple):
    shapes: Floats  # [term, band, bin]
    covariance: Floats  # [term, term], of their sizes


class ModelErrors(NamedTuple):
    """The offset and the variances are those beyond a fit that allows for noise alone."""

    offset: float
    known_variance: float
    aliasing_variance: float
    significance: float  # of the scale A, with the known errors allowed for
    log_evidence: Floats  # [size]


def model_errors(
    difference: Floats,
    weight: Floats,
    shapes: Shapes,
    aliasing: Floats,
    known: list[KnownError],
    distortions: Floats,
    reach: float,
) -> ModelErrors:
    """`difference` is W (y - f), and `reach` is the most that dt can be.

    `distortions` are the `distortion_shapes` in these bins. For `aliasing`, see
    `_aliasing_products`.
    """
    known_shapes = [each.shapes for each in known]
    columns = np.concatenate([[shapes.slope, shapes.flux], *known_shapes, distortions])
    weighted = np.concatenate([columns * weight, [difference]])
    columns = columns.reshape(len(columns), -1)
    products = columns @ weighted.reshape(len(weighted), -1).T
    weak_prior = np.diag([reach**-2, 1])
    plain = np.linalg.inv(products[:2, :2] + weak_prior)[0]
    plain_offset = plain @ products[:2, -1]
    if (weight * aliasing**2).max() > _NEGLIGIBLE_ALIASING:
        kept = 1 / (1 + weight * _LOST_SHARE**2 * (aliasing**2).mean(axis=0))
        weighted *= kept
        products = columns @ weighted.reshape(len(weighted), -1).T
        products -= _aliasing_products(weighted, weight * kept, aliasing)[:-1]
    with_aliasing = np.linalg.inv(products[:2, :2] + weak_prior)[0, 0]

    # With a root R of the priors, P = R R^T, the matrix R^T N R is regular even where P is not.
    root = np.eye(len(columns))
    root[0, 0] = reach
    first = 2
    for each in known:
        terms = slice(first, first := first + len(each.shapes))
        root[terms, terms] = np.linalg.cholesky(each.covariance + 1e-200 * root[terms, terms])
    scales = np.ones((len(SIZES), len(root)))
    scales[:, first:] = SIZES[:, None]
    normal = root.T @ products[:, :-1] @ root * scales[:, None] * scales[:, :, None]
    normal += np.eye(len(root))
    right = products[:, -1] @ root * scales
    fitted = np.linalg.solve(normal, right[:, :, None])[:, :, 0]
    log_evidence = ((fitted * right).sum(axis=1) - np.linalg.slogdet(normal)[1]) / 2
    inverse = np.linalg.inv(normal[0])
    return ModelErrors(
        offset=float(reach * fitted[0, 0] - plain_offset),
        known_variance=max(float(reach**2 * inverse[0, 0] - with_aliasing), 0),
        aliasing_variance=max(float(with_aliasing - plain[0]), 0),
        significance=float(inverse[1, 1] ** -0.5),
        log_evidence=log_evidence - log_evidence.max(),
    )


def distortion_shapes(flux: Floats, weight: Floats) -> Floats:
    """The shapes x [distortion, band, cell] of a template. They share the norm of f, across f.

    They get their size on the template's grid. Wide bins average them away, and so are no evidence
    that the curves are alike.
    """
    slope = np.gradient(flux, axis=1)
    bend = np.gradient(slope, axis=1)
    power = (weight * flux**2).sum(axis=0) + 1e-300
    information = (weight * slope**2).sum(axis=0) + 1e-300
    by_power, by_information = (
        np.pi * (np.cumsum(each) - each / 2) / each.sum() for each in (power, information)
    )
    steepness = np.sqrt(slope**2 + information.sum() / power.sum() * flux**2) + 1e-300
    found = np.array(
        [
            abs(flux) * slope / steepness,  # Every rise is lower, and every decay higher.
            flux * np.sqrt(abs(flux)),  # Peaks are harder, and dead time flattens them.
            bend,  # Pulses are wider.
            flux * np.cos(by_power),  # The spectrum changes from pulse to pulse,
            flux * np.cos(2 * by_power),
            slope * np.cos(by_information),  # and so does the lag.
            slope * np.cos(2 * by_information),
        ]
    ).reshape(-1, flux.size)
    raw_norms = found**2 @ weight.ravel()
    found -= np.outer(found @ (weight * flux).ravel() / power.sum(), flux)
    norms = found**2 @ weight.ravel() + 1e-9 * raw_norms + 1e-300
    found *= np.sqrt(power.sum() / len(found) / norms)[:, None]
    return found.reshape(-1, *flux.shape)


def _aliasing_products(weighted: Floats, weight: Floats, aliasing: Floats) -> Floats:
    """What unresolved structure takes off X^T W X, by Woodbury's identity.

    `weighted` is W X [column, band, bin]. The template cannot say on which side of a bin's edge
    some of the fluence lies. `aliasing` [first or last edge, band, bin] is the sigma of that error,
    which one bin gains and its neighbour loses.
    """
    first, last = aliasing
    shape = len(weight), weight.shape[1] + 1
    pulls = np.zeros((len(weighted), *shape))
    pulls[:, :, :-1] = weighted * first
    pulls[:, :, 1:] -= weighted * last
    diagonals = np.zeros((2, *shape))
    diagonals[0] = 1
    diagonals[0, :, :-1] += weight * first**2
    diagonals[0, :, 1:] += weight * last**2
    diagonals[1, :, :-1] = -weight * first * last
    pulls = pulls.reshape(len(pulls), -1)
    solved = solveh_banded(diagonals.reshape(2, -1), pulls.T, lower=True, check_finite=False)
    return np.asarray(pulls @ solved)


def pooled_sizes(log_evidence: Floats, one_band: bool) -> tuple[Floats, Floats]:
    """For each size of the fleet's distortion, its probability and each satellite's mean eps^2.

    `log_evidence` is [satellite, size]. The results are [size] and [size, satellite].
    """
    # A satellite's own size is half-normal about the fleet's, on these logarithmic steps.
    ratio = (SIZES + 1e-9) / (SIZES[:, None] + 1e-9)
    usual = ratio * np.exp(-(ratio**2) / 2)
    own = (1 - _ODD_ONE) * usual / usual.sum(axis=1, keepdims=True) + _ODD_ONE / len(SIZES)
    joint = own[:, None] * np.exp(np.maximum(log_evidence, -600))  # [fleet's, satellite, its own]
    evidence = joint.sum(axis=2)
    prior = _ANY_SIZE / (len(SIZES) - 1) + (not one_band) * _UNLIKE_BANDS * _BY_BANDS / sum(
        _BY_BANDS
    )
    prior[0] = 1 - prior[1:].sum()
    # The mean of the roots keeps a slight chance of a large size from widening a satellite's core.
    sizes = (joint @ np.sqrt(SIZES) / evidence) ** 2
    return softmax(np.log(prior) + np.log(evidence).sum(axis=1)), sizes**2
