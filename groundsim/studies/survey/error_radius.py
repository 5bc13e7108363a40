"""The 68% error radius in each direction, from the information of the satellites in view.

A burst from the unit vector s reaches satellite i, at r_i, at the time t_i = t_0 - r_i . s / c.
Let d_i be r_i / c in the axes east, north and s, and let u_i be one over the variance of t_i.
As t_0 is not known, the Fisher information on the direction is

    F = sum_i u_i (d_i - m) (d_i - m)^T,   where m = sum_i u_i d_i / sum_i u_i.

The inverse of its east and north block is the covariance of the position, in rad^2. The third
axis serves only to test for a mirror solution. `fisher` calculates u_i from the Poisson
statistics of the counts, and `pairs` builds F from measured errors of pairs' lags.

Their kernels begin with the same arguments, in GCRS:

    directions    [direction, 3], unit vectors
    positions     [satellite, 3], km
    first_plates  [satellite + 1], where each satellite's plates begin
    face_on       [plate], the area of each plate, cm2
    areas         [direction, plate], its effective area towards the burst, cm2

Both return [direction, 10], with the columns that are named below.
"""

import math

from flightsw.numeric import Floats, kernel

# The columns of the result.
IN_VIEW = 0  # the number of satellites that see the direction
AREA = 1  # their effective area, cm2
RADIUS = 2  # the 68% radius in degrees, for each of the four flux bins
MINOR_AXIS = 6  # the sigma of the error ellipse's short axis in degrees, for each flux bin

# A mirror solution that is expected to fit worse by a chi-square of D wins with the probability
# Phi(-sqrt(D) / 2), which is 27% at this value. That is near the 32% that a 68% radius leaves out.
_MIRROR_CHI2 = 1.5


@kernel
def fill_frame(direction: Floats, axes: Floats) -> None:
    """Fill the rows of `axes` with east, north and the direction itself."""
    across = math.hypot(direction[0], direction[1])
    east_x, east_y = (-direction[1] / across, direction[0] / across) if across > 0 else (0.0, 1.0)
    axes[0, 0], axes[0, 1], axes[0, 2] = east_x, east_y, 0.0
    axes[1, 0], axes[1, 1], axes[1, 2] = -direction[2] * east_y, direction[2] * east_x, across
    axes[2, 0], axes[2, 1], axes[2, 2] = direction[0], direction[1], direction[2]


@kernel
def radius_and_minor_axis(xx: float, xy: float, yy: float) -> tuple[float, float]:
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
def mirror_angle(xx: float, xy: float, yy: float, xz: float, yz: float, zz: float) -> float:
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
