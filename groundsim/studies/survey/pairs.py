"""The error radius of `xcorr`, from measured errors of pairs' lags. See `error_radius`."""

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
    radius_and_minor_axis,
)

# The table of pair weights is even in the root of a satellite's area, as a share of one plate.
# A share above the top is read as the top.
LOOKUP_STEPS = 64
LOOKUP_TOP = 1.8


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
    exactly the F of `error_radius`.
    """
    result = np.zeros((len(directions), 10))
    axes = np.empty((3, 3))
    steps = np.empty(len(positions), np.int64)
    places = np.empty((len(positions), 3))
    sums = np.empty((6, 4))
    shares = np.empty((len(positions), 4))
    total_share = np.empty(4)
    for pixel in range(len(directions)):
        fill_frame(directions[pixel], axes)
        count = 0
        for satellite in range(len(positions)):
            first, stop = first_plates[satellite], first_plates[satellite + 1]
            total = areas[pixel, first:stop].sum()
            if total > 0:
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
            radius, minor = radius_and_minor_axis(xx, xy, yy)
            result[pixel, RADIUS + flux_bin] = math.degrees(
                max(
                    radius, mirror_angle(xx, xy, yy, scale * own[3], scale * own[4], scale * own[5])
                )
            )
            result[pixel, MINOR_AXIS + flux_bin] = math.degrees(minor)
    return result
