"""The 68% error radius in each direction, from the information that the satellites in view hold."""

import math

import numpy as np

from flightsw.numeric import Floats, Ints, kernel
from groundsim.core.vectors import LIGHT_KM_S
from groundsim.orbits.earth import RADIUS_KM

LOOKUP_STEPS, LOOKUP_TOP = (
    64,
    1.8,
)  # the lookup table of pair weights, over the root of the area as a share of a plate
IN_VIEW, AREA, RADIUS, MINOR_AXIS = (
    0,
    1,
    2,
    6,
)  # columns of the result; the last two have one for each flux bin
_LEAST_SIGMA = 3.0  # a satellite that sees less of the burst cannot time it
_MIRROR_CHI2 = 1.5  # with less against it, the mirror solution wins more than a quarter of the time
_RATE_FLOOR = 0.002


@kernel
def _occulted(direction: Floats, position: Floats) -> bool:
    along = direction[0] * position[0] + direction[1] * position[1] + direction[2] * position[2]
    square = position[0] ** 2 + position[1] ** 2 + position[2] ** 2
    return bool(along < 0 and square - along**2 < RADIUS_KM**2)


@kernel
def _frame(direction: Floats, axes: Floats) -> None:
    """East, north and the direction itself."""
    across = math.hypot(direction[0], direction[1])
    east_x, east_y = (-direction[1] / across, direction[0] / across) if across > 0 else (0.0, 1.0)
    axes[0, 0], axes[0, 1], axes[0, 2] = east_x, east_y, 0.0
    axes[1, 0], axes[1, 1], axes[1, 2] = -direction[2] * east_y, direction[2] * east_x, across
    axes[2, 0], axes[2, 1], axes[2, 2] = direction[0], direction[1], direction[2]


@kernel
def _radius(xx: float, xy: float, yy: float) -> tuple[float, float]:
    """The 68% radius for an information matrix, and the sigma of the short axis, in radians."""
    half, spread = (xx + yy) / 2, math.sqrt(((xx - yy) / 2) ** 2 + xy * xy)
    if half - spread <= 1e-9 * half or half <= 0:
        return math.pi, min(math.pi, 1 / math.sqrt(max(half + spread, 1e-30)))
    return min(
        math.pi, math.sqrt(0.989 / (half - spread) + 1.290 / (half + spread))
    ), 1 / math.sqrt(half + spread)


@kernel
def _mirror(xx: float, xy: float, yy: float, xz: float, yz: float, zz: float) -> float:
    """How far off the mirror solution lies if the satellites are too nearly in a plane to exclude it; else 0."""
    a, b, c = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
    d, e, f = xx * zz - xz * xz, xy * xz - xx * yz, xx * yy - xy * xy
    # The adjugate's leading eigenvector is the plane's normal.
    x, y, z = a * c + b * e + c * f, b * c + d * e + e * f, c * c + e * e + f * f
    norm = math.sqrt(x * x + y * y + z * z)
    if norm == 0:
        return 0.0
    x, y, z = x / norm, y / norm, z / norm
    thickness = xx * x * x + yy * y * y + zz * z * z + 2 * (xy * x * y + xz * x * z + yz * y * z)
    return 2 * math.asin(min(abs(z), 1.0)) if 4 * z * z * thickness < _MIRROR_CHI2 else 0.0


@kernel
def pooled_radius(radii: Floats) -> float:
    """The radius that holds 68% of all misses, given each equally likely class's own."""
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
    face_on: Floats,
    areas: Floats,
    east_slopes: Floats,
    north_slopes: Floats,
    classes: Floats,
    background_per_cm2: float,
    clock_sigma_s: float,
    calibration: float,
) -> Floats:
    """For `timing`, or with a `calibration` of 0 or more for `joint`. `classes` has a row for each of its four
    quantities, and a column for each class of each flux bin."""
    lanes, count = classes.shape[1], classes.shape[1] // 4
    result, axes = np.zeros((len(directions), 10)), np.empty((3, 3))
    timing, rates, information, signal = (
        np.empty((10, lanes)),
        np.empty((6, lanes)),
        np.empty(lanes),
        np.empty(lanes),
    )
    radii, minor, weights = np.empty(count), np.empty(count), np.empty(lanes)
    for pixel in range(len(directions)):
        _frame(directions[pixel], axes)
        timing[:], rates[:] = 0.0, 0.0
        for satellite in range(len(positions)):
            first, stop = first_plates[satellite], first_plates[satellite + 1]
            total = areas[pixel, first:stop].sum()
            if total <= 0 or _occulted(directions[pixel], positions[satellite]):
                continue
            result[pixel, IN_VIEW] += 1
            result[pixel, AREA] += total
            information[:], signal[:] = 0.0, 0.0
            for plate in range(first, stop):
                area, full = areas[pixel, plate], face_on[plate]
                if area <= 0:
                    continue
                background = background_per_cm2 * full
                u, v = east_slopes[pixel, plate], north_slopes[pixel, plate]
                doubt = (calibration * area) ** 2 + (_RATE_FLOOR * full) ** 2
                for lane in range(lanes):
                    information[lane] += (
                        classes[0, lane] * area * area / (background + classes[1, lane] * area)
                    )
                # Short loops with few arrays each, because those are what the compiler vectorises.
                for lane in range(lanes):
                    weights[lane] = classes[2, lane] / (background + classes[3, lane] * area)
                    signal[lane] += weights[lane] * area * area
                if calibration < 0:
                    continue
                for lane in range(lanes):
                    weights[lane] /= 1 + weights[lane] * doubt
                for row, factor in enumerate(
                    (area * area, area * u, area * v, u * u, u * v, v * v)
                ):
                    for lane in range(lanes):
                        rates[row, lane] += weights[lane] * factor
            at = positions[satellite]
            x = (axes[0, 0] * at[0] + axes[0, 1] * at[1]) / LIGHT_KM_S
            y = (axes[1, 0] * at[0] + axes[1, 1] * at[1] + axes[1, 2] * at[2]) / LIGHT_KM_S
            z = (axes[2, 0] * at[0] + axes[2, 1] * at[1] + axes[2, 2] * at[2]) / LIGHT_KM_S
            for lane in range(lanes):
                information[lane] *= (signal[lane] > _LEAST_SIGMA**2) / (
                    1 + information[lane] * clock_sigma_s**2
                )
            for row, factor in enumerate((1.0, x, y, z, x * x, x * y, y * y, x * z, y * z, z * z)):
                for lane in range(lanes):
                    timing[row, lane] += information[lane] * factor
        for flux_bin in range(4):
            for each in range(count):
                lane = flux_bin * count + each
                # The burst's time, and its flux, are not known.
                weight, x, y, z = (
                    timing[0, lane] + 1e-30,
                    timing[1, lane],
                    timing[2, lane],
                    timing[3, lane],
                )
                xx, xy, yy = (
                    timing[4, lane] - x * x / weight,
                    timing[5, lane] - x * y / weight,
                    timing[6, lane] - y * y / weight,
                )
                mirror = 0.0
                if calibration < 0:
                    mirror = _mirror(
                        xx,
                        xy,
                        yy,
                        timing[7, lane] - x * z / weight,
                        timing[8, lane] - y * z / weight,
                        timing[9, lane] - z * z / weight,
                    )
                else:
                    weight, x, y = rates[0, lane] + 1e-30, rates[1, lane], rates[2, lane]
                    xx, xy, yy = (
                        xx + rates[3, lane] - x * x / weight,
                        xy + rates[4, lane] - x * y / weight,
                        yy + rates[5, lane] - y * y / weight,
                    )
                radii[each], minor[each] = _radius(xx, xy, yy)
                radii[each] = max(radii[each], mirror) if result[pixel, IN_VIEW] >= 2 else math.pi
            result[pixel, RADIUS + flux_bin] = math.degrees(pooled_radius(radii))
            result[pixel, MINOR_AXIS + flux_bin] = math.degrees(minor[count // 2])
    return result


@kernel
def _co_added(shown: Floats, face_on: Floats, plate_cm2: float, blindly: bool) -> float:
    """The share of one plate that would see the burst as well as the co-added plates do. `shown` is used up."""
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
    """For `xcorr`. `weights[step, step, flux bin]` is one over a pair's lag variance."""
    result, axes = np.zeros((len(directions), 10)), np.empty((3, 3))
    steps, places = np.empty(len(positions), np.int64), np.empty((len(positions), 3))
    sums, shares, total_share = np.empty((6, 4)), np.empty((len(positions), 4)), np.empty(4)
    for pixel in range(len(directions)):
        _frame(directions[pixel], axes)
        count = 0
        for satellite in range(len(positions)):
            first, stop = first_plates[satellite], first_plates[satellite + 1]
            total = areas[pixel, first:stop].sum()
            if total > 0 and not _occulted(directions[pixel], positions[satellite]):
                share = _co_added(areas[pixel, first:stop], face_on[first:stop], plate_cm2, blindly)
                steps[count], at = (
                    min(round(math.sqrt(share / LOOKUP_TOP) * LOOKUP_STEPS), LOOKUP_STEPS),
                    positions[satellite],
                )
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
                x, y, z = (
                    places[one, 0] - places[other, 0],
                    places[one, 1] - places[other, 1],
                    places[one, 2] - places[other, 2],
                )
                for flux_bin in range(4):
                    # Pairs share satellites, so each counts only by its two satellites' part of the whole.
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
            scale, own = 1 / total_share[flux_bin], sums[:, flux_bin]
            xx, xy, yy = scale * own[0], scale * own[1], scale * own[2]
            radius, minor = _radius(xx, xy, yy)
            result[pixel, RADIUS + flux_bin] = math.degrees(
                max(radius, _mirror(xx, xy, yy, scale * own[3], scale * own[4], scale * own[5]))
            )
            result[pixel, MINOR_AXIS + flux_bin] = math.degrees(minor)
    return result
