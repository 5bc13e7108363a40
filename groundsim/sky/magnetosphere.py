"""What the Earth's field does to protons: it keeps cosmic rays out, and traps its own."""

import numpy as np

from flightsw.numeric import Floats
from groundsim.core.vectors import dot, unit
from groundsim.orbits import earth

PROTONS_WITHIN_KM = 3 * earth.RADIUS_KM  # Those that pass a thin shield are trapped this far out.
_MAGNETIC_POLE = unit(earth.fixed_position(80.7, -72.7))  # the dipole's latitude and longitude
_EQUATORIAL_CUT_OFF_GV = 14.1
_PROTONS_ABOVE_MEV = 30.0  # They cross 4 mm of aluminium.


def magnetic_shell(position_km: Floats, gst_s: Floats) -> Floats:
    """L = r / cos^2(magnetic latitude) of a centred, tilted dipole, in Earth radii."""
    sine = dot(unit(position_km), earth.fixed_to_gcrs(gst_s) @ _MAGNETIC_POLE)
    radius = np.linalg.norm(position_km, axis=-1) / earth.RADIUS_KM
    return np.asarray(radius / np.maximum(1 - sine**2, 1e-3))


def cosmic_ray_share(position_km: Floats, gst_s: Floats) -> Floats:
    """The secondaries that cosmic rays make, over those in free space.

    Störmer's vertical cut-off is R = 14.1 GV / L^2. The air's gamma rays go as (R / 4.5 GV)^-1.13
    (Mizuno et al. 2004). That law is assumed here too, and levels off below 4.5 GV.
    """
    cut_off_gv = _EQUATORIAL_CUT_OFF_GV / magnetic_shell(position_km, gst_s) ** 2
    return np.asarray((1 + (cut_off_gv / 4.5) ** 2) ** (-1.13 / 2))


def trapped_protons(position_km: Floats, gst_s: Floats) -> Floats:
    """Protons/cm2/s above 30 MeV from NASA's AP8-MAX (Sawyer and Vette 1976), [time]."""
    flux = np.zeros(len(gst_s))
    inside = np.linalg.norm(position_km, axis=1) < PROTONS_WITHIN_KM
    if inside.any():
        import aep8
        from astropy import units
        from astropy.coordinates import EarthLocation
        from astropy.time import Time

        fixed_km = np.einsum("ti,tij->tj", position_km[inside], earth.fixed_to_gcrs(gst_s[inside]))
        place = EarthLocation.from_geocentric(*fixed_km.T, unit=units.km)
        # The model's field turns with the Earth, so the date is immaterial.
        found = aep8.model("p", "max").integral_flux(
            place, Time(0, format="unix"), _PROTONS_ABOVE_MEV * units.MeV
        )
        flux[inside] = np.nan_to_num(found.value)
    return flux
