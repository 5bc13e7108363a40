"""The likelihood of one channel's amplitudes, for many directions. `rates` has the equations."""

import math

import numpy as np

from flightsw.numeric import Floats, inner_kernel, kernel

# F is kept above this fraction of the largest a / A, since its prior diverges at 0.
_LEAST_FLUX_FRACTION = 0.3
_FLUX_ITERATIONS = 3  # The weights depend on F.
_LEAKS = 3


@kernel
def transmissions(directions: Floats, earth: Floats, blur_rad: float) -> Floats:
    """[pixel, plate]: 0 behind the Earth and 1 in the open sky.

    A row of `earth` holds the unit vector to its centre, its angular radius, that of its air, and
    whether the satellite sees the burst. Near the limb either may be right, so that last decides.
    """
    result = np.ones((len(directions), len(earth)))
    for plate in range(len(earth)):
        x, y, z, earth_rad, limb_rad, seen = earth[plate]
        # A pixel's corner is about 2.5 times `blur_rad` from its centre.
        half_width_rad = limb_rad + 2.5 * blur_rad
        # This lies below the cosine of that band's outer edge, and saves most of the arc cosines.
        cos_clear = 1 - (earth_rad + half_width_rad) ** 2 / 2 - 0.3 * earth_rad**4
        for pixel in range(len(directions) if earth_rad > 0 else 0):
            cos_nadir = (
                directions[pixel, 0] * x + directions[pixel, 1] * y + directions[pixel, 2] * z
            )
            if cos_nadir > cos_clear:
                above_limb_rad = math.acos(min(cos_nadir, 1.0)) - earth_rad
                if above_limb_rad < half_width_rad:
                    result[pixel, plate] = seen * (above_limb_rad > -half_width_rad)
    return result


@kernel
def marginalise(
    areas: Floats,
    cosines: Floats,
    transmission: Floats,
    plates: Floats,
    errors: Floats,
    flux_power: float,
) -> tuple[Floats, Floats, Floats, float]:
    """ln L [pixel], and for the last pixel the residuals [plate] in sigma, the leaks and F.

    `areas` (cm2), `cosines` of theta and `transmission` are [pixel, plate]. `plates` has the rows
    a, V and A. `errors` holds the calibration, the floor, and the leaks' priors.
    """
    amplitude = plates[0]
    counting = plates[1]
    face_on = plates[2]
    calibration = errors[0]
    floor = errors[1]
    priors = errors[2:]
    result = np.empty(len(areas))
    leaky = priors.any()
    systematic = np.empty(len(face_on))
    residuals = np.empty(len(face_on))
    leaks = np.zeros(_LEAKS)
    # The rows are the leaks' shapes, the response R and the data a.
    rows = np.zeros((_LEAKS + 2, len(face_on)))
    weight = np.empty(len(face_on))
    products = np.zeros((_LEAKS + 2, _LEAKS + 2))
    for plate in range(len(face_on)):
        rows[-1, plate] = amplitude[plate]
    least_flux = _LEAST_FLUX_FRACTION * max(amplitude / face_on)
    flux = least_flux
    for pixel in range(len(areas)):
        for plate in range(len(face_on)):
            clear, area = transmission[pixel, plate], areas[pixel, plate]
            systematic[plate] = (calibration * area * clear) ** 2 + (floor * face_on[plate]) ** 2
            front = max(cosines[pixel, plate], 0.0)
            glow = face_on[plate] * clear
            rows[0, plate], rows[1, plate] = glow, glow * (front - cosines[pixel, plate])
            rows[2, plate], rows[3, plate] = glow * front * (1 - front), area * clear

        flux = least_flux * 3  # This starts near the largest a / A.
        information = leak_cost = 0.0
        for _ in range(_FLUX_ITERATIONS):
            for plate in range(len(face_on)):
                weight[plate] = 1 / (counting[plate] + flux * flux * systematic[plate])
            for one in range(0 if leaky else _LEAKS, _LEAKS + 1):
                for other in range(one, _LEAKS + 2):
                    total = 0.0
                    for plate in range(len(face_on)):
                        total += weight[plate] * rows[one, plate] * rows[other, plate]
                    products[one, other] = total
            flux, information, leak_cost = _solve(products, priors, flux, least_flux, leaks)

        total = -flux_power * math.log(flux) - 0.5 * math.log1p(flux * flux * information)
        total -= leak_cost
        for plate in range(len(face_on)):
            widening = 1 + flux * flux * systematic[plate] / counting[plate]
            area = rows[_LEAKS, plate]
            for leak in range(_LEAKS):
                area += leaks[leak] * rows[leak, plate]
            error = math.sqrt(counting[plate] * widening)
            residuals[plate] = (amplitude[plate] - flux * area) / error
            total -= 0.5 * (residuals[plate] ** 2 + math.log(widening))
        result[pixel] = total
    return result, residuals, leaks, flux


@inner_kernel
def _solve(
    products: Floats, priors: Floats, flux: float, least_flux: float, leaks: Floats
) -> tuple[float, float, float]:
    """The least-squares flux, its information, and what the leaks take off ln L.

    `products` is the upper triangle of the normal equations, and is overwritten, as is `leaks`.
    The leaks are eliminated one by one. The `flux` so far scales their priors.
    """
    determinant = 1.0
    for leak in range(_LEAKS if priors.any() else 0):
        variance = (flux * priors[leak]) ** 2
        determinant *= 1 + variance * products[leak, leak]
        products[leak, leak] += 1 / variance
        for one in range(leak + 1, _LEAKS + 1):
            share = products[leak, one] / products[leak, leak]
            for other in range(one, _LEAKS + 2):
                products[one, other] -= share * products[leak, other]
    information = max(products[_LEAKS, _LEAKS], 0.0)
    fitted = max(products[_LEAKS, -1] / (information + 1e-300), least_flux)
    cost = math.log(determinant)
    for leak in range(_LEAKS - 1 if priors.any() else -1, -1, -1):
        rest = products[leak, -1] / fitted - products[leak, _LEAKS]
        for later in range(leak + 1, _LEAKS):
            rest -= products[leak, later] * leaks[later]
        leaks[leak] = rest / products[leak, leak]
        cost += (leaks[leak] * fitted / (flux * priors[leak])) ** 2
    return fitted, information, cost / 2
