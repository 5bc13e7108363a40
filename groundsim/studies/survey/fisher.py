"""The error radius of `timing` and `joint`, from the counts' statistics. See `error_radius`."""

import math

import numpy as np

from flightsw.numeric import Floats, Ints, kernel
from groundsim.core.vectors import LIGHT_KM_S
from groundsim.studies.survey.error_radius import (
    AREA,
    IN_VIEW,
    MINOR_AXIS,
    RADIUS,
    fill_frame,
    mirror_angle,
    pooled_radius,
    radius_and_minor_axis,
)

# The rows of `by_fisher`'s work, after c_0 to c_3. The first two are one satellite's I and squared
# signal to noise. `_TIMING` begins the weighted sums of 1, x, y, z and their products, and `_RATES`
# those of the elements of g g^T.
_INFORMATION, _SIGNAL, _TIMING, _RATES, _RADII, _MINOR, _ROWS = 4, 5, 6, 16, 22, 23, 24
_MOST_LANES = 32

_LEAST_SIGMA = 3.0  # a satellite that sees less of the burst cannot time it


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
        fill_frame(directions[pixel], axes)
        for row, lane in np.ndindex(_RADII - _INFORMATION, _MOST_LANES):
            work[_INFORMATION + row, lane] = 0.0
        for satellite in range(len(positions)):
            first = first_plates[satellite]
            stop = first_plates[satellite + 1]
            total = 0.0
            for plate in range(first, stop):
                total += areas[pixel, plate]
            at = positions[satellite, 0], positions[satellite, 1], positions[satellite, 2]
            if total <= 0:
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
                mirror = mirror_angle(xx, xy, yy, xz, yz, work[_TIMING + 9, lane] - z * z * inverse)
            else:
                inverse = 1 / (work[_RATES, lane] + 1e-30)
                x, y = work[_RATES + 1, lane], work[_RATES + 2, lane]
                xx = xx + work[_RATES + 3, lane] - x * x * inverse
                xy = xy + work[_RATES + 4, lane] - x * y * inverse
                yy = yy + work[_RATES + 5, lane] - y * y * inverse
            radius, work[_MINOR, lane] = radius_and_minor_axis(xx, xy, yy)
            work[_RADII, lane] = max(radius, mirror) if result[pixel, IN_VIEW] >= 2 else math.pi
        for flux_bin in range(4):
            first = flux_bin * count
            radius = pooled_radius(work[_RADII, first : first + count])
            result[pixel, RADIUS + flux_bin] = math.degrees(radius)
            result[pixel, MINOR_AXIS + flux_bin] = math.degrees(work[_MINOR, first + count // 2])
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
        major = math.sqrt(
            max((radius**2 - 1.290 * minor**2) / 0.989, minor**2)
        )  # see `radius_and_minor_axis`
        sigmas[burst, 0], sigmas[burst, 1] = major if radius < 179 else np.inf, minor
    return sigmas
