"""The 68% error radius in each direction, from the information of the satellites in view.

A burst from the unit vector s reaches satellite i, at r_i, at the time t_i = t_0 - r_i . s / c.
Let d_i be r_i / c in the axes east, north and s, and let u_i be one over the variance of t_i.
As t_0 is not known, the Fisher information on the direction is

    F = sum_i u_i (d_i - m) (d_i - m)^T,   where m = sum_i u_i d_i / sum_i u_i.

The inverse of its east and north block is the covariance of the position, in rad^2. The third
axis serves only to test for a mirror solution. `by_fisher` calculates u_i from the Poisson
statistics of the counts, and `by_pairs` builds F from measured errors of pairs' lags.

Both kernels begin with the same arguments, in GCRS:

    directions    [direction, 3], unit vectors
    positions     [satellite, 3], km
    first_plates  [satellite + 1], where each satellite's plates begin
    face_on       [plate], the area of each plate, cm2
    areas         [direction, plate], its effective area towards the burst, cm2

Both return [direction, 10], with the columns that are named below.
"""

import math

import numpy as np

from flightsw.numeric import Floats, Ints, kernel
from groundsim.core.vectors import LIGHT_KM_S
from groundsim.orbits.earth import RADIUS_KM

# The table of pair weights is even in the root of a satellite's area, as a share of one plate.
# A share above the top is read as the top.
LOOKUP_STEPS = 64
LOOKUP_TOP = 1.8

# The columns of the result.
IN_VIEW = 0  # the number of satellites that see the direction
AREA = 1  # their effective area, cm2
RADIUS = 2  # the 68% radius in degrees, for each of the four flux bins
MINOR_AXIS = 6  # the sigma of the error ellipse's short axis in degrees, for each flux bin

# The rows of `by_fisher`'s work, after c_0 to c_3. The first two are one satellite's I and squared
# signal to noise. `_TIMING` begins the weighted sums of 1, x, y, z and their products, and `_RATES`
# those of the elements of g g^T.
_INFORMATION, _SIGNAL, _TIMING, _RATES, _RADII, _MINOR, _ROWS = 4, 5, 6, 16, 22, 23, 24
_MOST_LANES = 32

_Vector = tuple[float, float, float]

_LEAST_SIGMA = 3.0  # a satellite that sees less of the burst cannot time it
# A mirror solution that is expected to fit worse by a chi-square of D wins with the probability
# Phi(-sqrt(D) / 2), which is 27% at this value. That is near the 32% that a 68% radius leaves out.
_MIRROR_CHI2 = 1.5


@kernel
def _occulted(direction: Floats | _Vector, position: Floats | _Vector) -> bool:
    """Whether the line of sight from a position, in km, meets a spherical Earth."""
    along = direction[0] * position[0] + direction[1] * position[1] + direction[2] * position[2]
    square = position[0] ** 2 + position[1] ** 2 + position[2] ** 2
    return bool(along < 0 and square - along**2 < RADIUS_KM**2)


@kernel
def _frame(direction: Floats, axes: Floats) -> None:
    """Fill the rows of `axes` with east, north and the direction itself."""
    across = math.hypot(direction[0], direction[1])
    east_x, east_y = (-direction[1] / across, direction[0] / across) if across > 0 else (0.0, 1.0)
    axes[0, 0], axes[0, 1], axes[0, 2] = east_x, east_y, 0.0
    axes[1, 0], axes[1, 1], axes[1, 2] = -direction[2] * east_y, direction[2] * east_x, across
    axes[2, 0], axes[2, 1], axes[2, 2] = direction[0], direction[1], direction[2]


@kernel
def _radius(xx: float, xy: float, yy: float) -> tuple[float, float]:
    """The 68% radius for an information matrix, and the sigma of the short axis, in radians.

    The eigenvalues are half -+ spread, and their inverses are the variances a^2 and b^2 along the
    long and the short axis. The radius is taken as

        R^2 = 0.989 a^2 + 1.290 b^2.

    The constants make that exact at both extremes. For a line, R^2 / a^2 is the 68% quantile of
    chi-square with one degree of freedom, 0.989. For a circle it is that with two, 2.279, which
    is 0.989 + 1.290. In between, R is within about 1% of the exact radius. A singular matrix
    stands for a ring or for no position at all, and gives pi.
    """
    half = (xx + yy) / 2
    spread = math.sqrt(((xx - yy) / 2) ** 2 + xy * xy)
    if half - spread <= 1e-9 * half or half <= 0:
        return math.pi, min(math.pi, 1 / math.sqrt(max(half + spread, 1e-30)))
    radius = math.sqrt(0.989 / (half - spread) + 1.290 / (half + spread))
    return min(math.pi, radius), 1 / math.sqrt(half + spread)


@kernel
def _mirror(xx: float, xy: float, yy: float, xz: float, yz: float, zz: float) -> float:
    """The angle to the mirror solution in radians, or 0 if the timing excludes that solution.

    Satellites in a plane with the normal n cannot tell s from s - 2 (n . s) n, which lies
    2 asin|n . s| away. The expected chi-square against it is 4 (n . s)^2 n^T F n. The arguments
    are the elements of F, whose z axis is s.
    """
    a = yy * zz - yz * yz
    b = xz * yz - xy * zz
    c = xy * yz - xz * yy
    d = xx * zz - xz * xz
    e = xy * xz - xx * yz
    f = xx * yy - xy * xy
    # The normal is the weakest eigenvector of F, and so the leading one of its adjugate. Two steps
    # of power iteration from the z axis approximate it.
    x = a * c + b * e + c * f
    y = b * c + d * e + e * f
    z = c * c + e * e + f * f
    norm = math.sqrt(x * x + y * y + z * z)
    if norm == 0:
        return 0.0
    x = x / norm
    y = y / norm
    z = z / norm
    thickness = xx * x * x + yy * y * y + zz * z * z + 2 * (xy * x * y + xz * x * z + yz * y * z)
    return 2 * math.asin(min(abs(z), 1.0)) if 4 * z * z * thickness < _MIRROR_CHI2 else 0.0


@kernel
def pooled_radius(radii: Floats) -> float:
    """The radius that holds 68% of all misses, given each equally likely class's own.

    Each class k is taken as a circular Gaussian with the 68% radius R_k, so that the share

        P_k(R) = exp(-1.139 R^2 / R_k^2),   where 1.139 = -ln(0.32),

    of its misses lies outside R. A class with no position, R_k = pi, is always outside. Newton's
    method in ln R^2 solves mean(P_k) = 0.32, starting from the geometric mean of the radii.
    Radii are in radians.
    """
    square = 0.0
    for radius in radii:
        square += math.log(radius)
    square = math.exp(2 * square / len(radii))
    for _ in range(4):
        outside = slope = 0.0
        for radius in radii:
            depth = 1.139 * square / radius**2 if radius < math.pi else 0.0
            share = math.exp(-depth)
            outside, slope = outside + share, slope + share * depth
        # The step is limited because the slope vanishes far from the root.
        step = max(-2.0, min(2.0, (outside - 0.32 * len(radii)) / (slope + 1e-12)))
        square *= math.exp(step)
        if abs(step) < 0.05:  # Newton's next step would be under a part in a thousand
            break
    return min(math.pi, math.sqrt(square))


@kernel
def by_fisher(
    directions: Floats,
    positions: Floats,
    first_plates: Ints,
    floor_cm2: Floats,
    areas: Floats,
    east_slopes: Floats,
    north_slopes: Floats,
    backgrounds: Floats,
    classes: Floats,
    clock_sigma_s: float,
    calibration: float,
) -> Floats:
    """Predict the method `timing` or, with a `calibration` of 0 or more, `joint`.

    A plate of effective area A and background B counts at the rate B + A f(t), where f is the
    burst's flux. Its Fisher information on the arrival time, in 1/s^2, is

        I = integral (A f')^2 / (B + A f) dt,   taken as   c_0 A^2 / (B + c_1 A).

    A satellite's I is the sum over its plates, and u = 1 / (1 / I + clock_sigma_s^2). It counts
    only if its squared signal-to-noise ratio, the sum of c_2 A^2 / (B + c_3 A), is high enough.

    For `joint`, each plate also measures its A, with the variance

        V = (B + c_3 A) / c_2 + (calibration A)^2 + floor^2.

    That gives the information sum g g^T / V on (ln flux, east, north), where g is
    (A, dA/d east, dA/d north). The unknown flux is eliminated, and the rest is added to F. The
    rates are taken to exclude the mirror solution.

        floor_cm2                  [plate], in place of `face_on`: the least error of an area
        east_slopes, north_slopes  [direction, plate], the derivatives of `areas`, cm2/rad
        backgrounds                [direction, plate], B in counts/s
        classes                    [4, flux bin x class], c_0 to c_3 of `burst_classes`
        calibration                the relative error of a plate's area

    A lane is one class of one flux bin. The short axis is that of each flux bin's middle class.
    """
    lanes = classes.shape[1]
    count = classes.shape[1] // 4
    assert lanes <= _MOST_LANES
    result = np.zeros((len(directions), 10))
    axes = np.empty((3, 3))
    # With all rows in one array of fixed width, the compiler can vectorise loops that touch many.
    work = np.empty((_ROWS, _MOST_LANES))
    for order, lane in np.ndindex(4, lanes):
        work[order, lane] = classes[order, lane]
    for pixel in range(len(directions)):
        _frame(directions[pixel], axes)
        for row, lane in np.ndindex(_RADII - _INFORMATION, _MOST_LANES):
            work[_INFORMATION + row, lane] = 0.0
        for satellite in range(len(positions)):
            first = first_plates[satellite]
            stop = first_plates[satellite + 1]
            total = 0.0
            for plate in range(first, stop):
                total += areas[pixel, plate]
            at = positions[satellite, 0], positions[satellite, 1], positions[satellite, 2]
            if total <= 0 or _occulted((axes[2, 0], axes[2, 1], axes[2, 2]), at):
                continue
            result[pixel, IN_VIEW] += 1
            result[pixel, AREA] += total
            for plate in range(first, stop):
                area, background = areas[pixel, plate], backgrounds[pixel, plate]
                if area <= 0:
                    continue
                u, v = east_slopes[pixel, plate], north_slopes[pixel, plate]
                area_variance = (calibration * area) ** 2 + floor_cm2[plate] ** 2
                products = area * area, area * u, area * v, u * u, u * v, v * v
                for lane in range(lanes):
                    # One division gives the reciprocals of all three denominators.
                    peak = background + work[1, lane] * area
                    mean = background + work[3, lane] * area
                    full = mean + work[2, lane] * area_variance
                    inverse = 1 / (peak * (mean * full))
                    work[_INFORMATION, lane] += (
                        work[0, lane] * products[0] * inverse * (mean * full)
                    )
                    inverse *= work[2, lane] * peak
                    work[_SIGNAL, lane] += products[0] * inverse * full
                    if calibration >= 0:
                        weight = inverse * mean
                        for row in range(6):
                            work[_RATES + row, lane] += weight * products[row]
            x = (axes[0, 0] * at[0] + axes[0, 1] * at[1]) / LIGHT_KM_S
            y = (axes[1, 0] * at[0] + axes[1, 1] * at[1] + axes[1, 2] * at[2]) / LIGHT_KM_S
            z = (axes[2, 0] * at[0] + axes[2, 1] * at[1] + axes[2, 2] * at[2]) / LIGHT_KM_S
            moments = 1.0, x, y, z, x * x, x * y, y * y, x * z, y * z, z * z
            for lane in range(lanes):
                weight = work[_INFORMATION, lane] * (work[_SIGNAL, lane] > _LEAST_SIGMA**2)
                weight /= 1 + weight * clock_sigma_s**2
                work[_INFORMATION, lane] = work[_SIGNAL, lane] = 0.0
                for row in range(7):
                    work[_TIMING + row, lane] += weight * moments[row]
                if calibration < 0:  # Only the test for a mirror needs the rest.
                    for row in range(7, 10):
                        work[_TIMING + row, lane] += weight * moments[row]
        for lane in range(lanes):
            # The burst's time and flux are not known, so each is eliminated by a Schur
            # complement. The 1e-30 avoids 0 / 0 where no satellite sees the burst.
            inverse = 1 / (work[_TIMING, lane] + 1e-30)
            x = work[_TIMING + 1, lane]
            y = work[_TIMING + 2, lane]
            z = work[_TIMING + 3, lane]
            xx = work[_TIMING + 4, lane] - x * x * inverse
            xy = work[_TIMING + 5, lane] - x * y * inverse
            yy = work[_TIMING + 6, lane] - y * y * inverse
            mirror = 0.0
            if calibration < 0:
                xz = work[_TIMING + 7, lane] - x * z * inverse
                yz = work[_TIMING + 8, lane] - y * z * inverse
                mirror = _mirror(xx, xy, yy, xz, yz, work[_TIMING + 9, lane] - z * z * inverse)
            else:
                inverse = 1 / (work[_RATES, lane] + 1e-30)
                x, y = work[_RATES + 1, lane], work[_RATES + 2, lane]
                xx = xx + work[_RATES + 3, lane] - x * x * inverse
                xy = xy + work[_RATES + 4, lane] - x * y * inverse
                yy = yy + work[_RATES + 5, lane] - y * y * inverse
            radius, work[_MINOR, lane] = _radius(xx, xy, yy)
            work[_RADII, lane] = max(radius, mirror) if result[pixel, IN_VIEW] >= 2 else math.pi
        for flux_bin in range(4):
            first = flux_bin * count
            radius = pooled_radius(work[_RADII, first : first + count])
            result[pixel, RADIUS + flux_bin] = math.degrees(radius)
            result[pixel, MINOR_AXIS + flux_bin] = math.degrees(work[_MINOR, first + count // 2])
    return result


@kernel
def _co_added(shown: Floats, face_on: Floats, plate_cm2: float, blindly: bool) -> float:
    """The share of one plate that would see the burst as well as the co-added plates do.

    Where the background dominates, the signal-to-noise ratio goes as sum(A) / sqrt(sum(face_on)).
    One plate of `plate_cm2` matches it with the share sum(A) / sqrt(sum(face_on) plate_cm2).
    Plates are added from the best lit downwards: all lit ones if `blindly`, and otherwise as many
    as give the highest share. `shown` holds each plate's A in cm2, and is overwritten.
    """
    signal = noise = best = 0.0
    for _ in range(len(shown)):
        top = 0
        for plate in range(len(shown)):
            if shown[plate] * face_on[top] > shown[top] * face_on[plate]:
                top = plate
        if shown[top] <= 0:
            break
        signal, noise, shown[top] = signal + shown[top], noise + face_on[top], 0.0
        share = signal / math.sqrt(noise * plate_cm2)
        best = share if blindly else max(best, share)
    return best


@kernel
def by_pairs(
    directions: Floats,
    positions: Floats,
    first_plates: Ints,
    face_on: Floats,
    areas: Floats,
    weights: Floats,
    plate_cm2: float,
    blindly: bool,
) -> Floats:
    """Predict the method `xcorr`. `areas` is overwritten.

    `weights[step, step, flux bin]` is W, one over the variance of a pair's lag in 1/s^2, on the
    lookup table's steps of area. Pairs share satellites, so their lags are not independent, and

        F = sum_{i<j} W_ij (W_ii + W_jj) / (sum_k W_kk) (d_i - d_j) (d_i - d_j)^T.

    If a pair's variance is the sum of its satellites', 1 / W_ij = 1 / u_i + 1 / u_j, this is
    exactly the F at the top of this module.
    """
    result = np.zeros((len(directions), 10))
    axes = np.empty((3, 3))
    steps = np.empty(len(positions), np.int64)
    places = np.empty((len(positions), 3))
    sums = np.empty((6, 4))
    shares = np.empty((len(positions), 4))
    total_share = np.empty(4)
    for pixel in range(len(directions)):
        _frame(directions[pixel], axes)
        count = 0
        for satellite in range(len(positions)):
            first, stop = first_plates[satellite], first_plates[satellite + 1]
            total = areas[pixel, first:stop].sum()
            if total > 0 and not _occulted(directions[pixel], positions[satellite]):
                share = _co_added(areas[pixel, first:stop], face_on[first:stop], plate_cm2, blindly)
                steps[count] = min(
                    round(math.sqrt(share / LOOKUP_TOP) * LOOKUP_STEPS), LOOKUP_STEPS
                )
                at = positions[satellite]
                for axis in range(3):
                    places[count, axis] = (
                        axes[axis, 0] * at[0] + axes[axis, 1] * at[1] + axes[axis, 2] * at[2]
                    ) / LIGHT_KM_S
                result[pixel, AREA] += total
                count += 1
        result[pixel, IN_VIEW] = count
        sums[:], total_share[:] = 0.0, 1e-30
        for one in range(count):
            for flux_bin in range(4):
                shares[one, flux_bin] = weights[steps[one], steps[one], flux_bin]
                total_share[flux_bin] += shares[one, flux_bin]
        for one in range(count):
            for other in range(one):
                x = places[one, 0] - places[other, 0]
                y = places[one, 1] - places[other, 1]
                z = places[one, 2] - places[other, 2]
                for flux_bin in range(4):
                    # Each pair counts only by its two satellites' part of the whole.
                    weight = weights[steps[one], steps[other], flux_bin] * (
                        shares[one, flux_bin] + shares[other, flux_bin]
                    )
                    sums[0, flux_bin] += weight * x * x
                    sums[1, flux_bin] += weight * x * y
                    sums[2, flux_bin] += weight * y * y
                    sums[3, flux_bin] += weight * x * z
                    sums[4, flux_bin] += weight * y * z
                    sums[5, flux_bin] += weight * z * z
        for flux_bin in range(4):
            scale = 1 / total_share[flux_bin]
            own = sums[:, flux_bin]
            xx = scale * own[0]
            xy = scale * own[1]
            yy = scale * own[2]
            radius, minor = _radius(xx, xy, yy)
            result[pixel, RADIUS + flux_bin] = math.degrees(
                max(radius, _mirror(xx, xy, yy, scale * own[3], scale * own[4], scale * own[5]))
            )
            result[pixel, MINOR_AXIS + flux_bin] = math.degrees(minor)
    return result


@kernel
def error_ellipses(
    directions: Floats,
    positions: Floats,
    first_plates: Ints,
    floor_cm2: Floats,
    plates: Floats,
    moments: Floats,
    clock_sigma_s: float,
    calibration: float,
) -> Floats:
    """`by_fisher` for bursts that each have their own satellites and their own c_0 to c_3.

    The first axis of `directions`, `positions`, `plates` and `moments` is the burst. The second of
    `plates` holds the areas, their two slopes and the backgrounds. Returns the sigmas of the long
    and the short axis in degrees, [burst, 2]. They are infinite where there is no position.
    """
    sigmas = np.empty((len(directions), 2))
    classes = np.empty((4, 4))
    for burst in range(len(directions)):
        for order in range(4):
            classes[order] = moments[burst, order]
        own = plates[burst]
        row = by_fisher(
            directions[burst : burst + 1],
            positions[burst],
            first_plates,
            floor_cm2,
            own[0:1],
            own[1:2],
            own[2:3],
            own[3:4],
            classes,
            clock_sigma_s,
            calibration,
        )[0]
        radius, minor = row[RADIUS], row[MINOR_AXIS]
        major = math.sqrt(max((radius**2 - 1.290 * minor**2) / 0.989, minor**2))  # see `_radius`
        sigmas[burst, 0], sigmas[burst, 1] = major if radius < 179 else np.inf, minor
    return sigmas
