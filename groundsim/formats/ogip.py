"""A response for one direction as an OGIP file (CAL/GEN/92-002), for spectral fitting."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from flightsw.numeric import Floats
from groundsim import __version__
from groundsim.formats.response_files import binary_table


def write_ogip(
    path: Path,
    matrix_cm2: Floats,
    energy_kev: Floats,
    channels_kev: Floats,
    plate: str,
    direction_deg: Sequence[float],
) -> None:
    """`matrix_cm2` is [energy, channel], and includes the area. Both kinds of bin are edges."""
    from astropy.io import fits

    energies, channels = matrix_cm2.shape
    low = channels_kev[:-1].astype(np.float32)
    high = channels_kev[1:].astype(np.float32)
    number = np.arange(1, channels + 1, dtype=np.int16)
    bounds = binary_table("EBOUNDS", CHANNEL=(number, ""), E_MIN=(low, "keV"), E_MAX=(high, "keV"))
    bounds.header.update(HDUCLAS2="EBOUNDS", HDUVERS="1.2.0", TLMIN1=1, TLMAX1=channels)
    # Each row is one group of all channels. astro-gdt needs the groups as arrays of varying length.
    columns = [
        fits.Column("ENERG_LO", "E", "keV", array=energy_kev[:-1]),
        fits.Column("ENERG_HI", "E", "keV", array=energy_kev[1:]),
        fits.Column("N_GRP", "I", array=np.ones(energies)),
        fits.Column("F_CHAN", "PI()", array=[[1]] * energies),
        fits.Column("N_CHAN", "PI()", array=[[channels]] * energies),
        fits.Column("MATRIX", "PE()", "cm**2", array=list(matrix_cm2)),
    ]
    matrix = fits.BinTableHDU.from_columns(columns, name="SPECRESP MATRIX")
    matrix.header.update(HDUCLAS2="RSP_MATRIX", HDUCLAS3="FULL", HDUVERS="1.3.0", LO_THRES=0.0)
    matrix.header.update(NUMEBINS=energies, TLMIN4=1, TLMAX4=channels, TSTART=0.0, TSTOP=1.0)
    matrix.header["DET_ANG"] = (direction_deg[0], "[deg] the source's angle from the normal")
    matrix.header["DET_PHI"] = (direction_deg[1], "[deg] its azimuth round the normal")
    primary = fits.PrimaryHDU()
    primary.header["CREATOR"] = f"grbnet {__version__}"
    primary.header["DETNAM"] = ("NAI_00", "not GBM's: astro-gdt accepts no other names")
    for each in (bounds, matrix):
        each.header.update(HDUCLASS="OGIP", HDUCLAS1="RESPONSE", CHANTYPE="PHA", DETCHANS=channels)
        each.header.update(DETNAM=plate, FILTER="NONE")
    for each in (primary, bounds, matrix):
        each.header.update(TELESCOP="GRBNET", INSTRUME="PLATE")
    fits.HDUList([primary, bounds, matrix]).writeto(path, overwrite=True)
