"""Sky maps as multi-order HEALPix FITS."""

from pathlib import Path

import numpy as np
from astropy.io import fits

from flightsw.clock import TICKS_PER_S
from groundsim import __version__
from groundsim.localize.skymap import SkyMap
from groundsim.orbits.timescale import format_utc, utc_jd


def write_skymap(path: Path, skymap: SkyMap, name: str, tick: int) -> None:
    ranked = np.argsort(skymap.uniq)
    table = fits.BinTableHDU.from_columns(
        [
            fits.Column("UNIQ", "K", array=skymap.uniq[ranked]),
            fits.Column("PROBDENSITY", "D", unit="sr-1", array=skymap.density[ranked]),
        ]
    )
    whole, fraction = utc_jd(tick / TICKS_PER_S)
    table.header.update(
        {
            "PIXTYPE": "HEALPIX",
            "ORDERING": "NUNIQ",
            "COORDSYS": "C",
            "INDXSCHM": "EXPLICIT",
            "MOCORDER": int(skymap.order.max()),
            "OBJECT": "".join(char if " " <= char <= "~" else "?" for char in name)[:60],
            "INSTRUME": "grbnet",
            "DATE-OBS": format_utc(tick)[:-1],
            "MJD-OBS": float(whole - 2400000.5 + fraction),
            "CREATOR": f"grbnet {__version__}",
        }
    )
    table.writeto(path)
