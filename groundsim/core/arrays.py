"""Checks on the arrays that users hand to the Python API."""

import numpy as np
from numpy.typing import ArrayLike

from flightsw.numeric import Floats
from groundsim.core.errors import InputError


def number_array(values: ArrayLike, name: str, unit: str | None = None) -> Floats:
    """A float copy of `values`, with NaN for masked entries.

    An astropy quantity is converted to `unit`. Dropping its unit silently would turn metres into
    kilometres, so a quantity is refused where no unit is expected.
    """
    try:
        if getattr(values, "unit", None) is not None:
            from astropy.units import Quantity

            masked = np.ma.getmaskarray(np.asanyarray(values))
            return np.where(masked, np.nan, Quantity(values).to_value(unit or ""))
        if np.asarray(values).dtype.kind in "Mmc":
            raise TypeError("dates, time spans and complex numbers are not understood")
        return np.ma.filled(np.ma.array(values, float, copy=True), np.nan)
    except (TypeError, ValueError) as error:
        wanted = f"numbers in {unit}" if unit else "plain numbers"
        raise InputError(f"{name} must be an array of {wanted} ({error})") from None


def finite_vector(values: ArrayLike, name: str, unit: str) -> Floats:
    """Three finite numbers."""
    vector = number_array(values, name, unit)
    if vector.shape != (3,) or not np.isfinite(vector).all():
        raise InputError(f"{name} must be three finite numbers")
    return vector
