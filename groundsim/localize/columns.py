"""Energy channels as the fit takes them: each channel of each plate is a column of its own.

All columns share one light curve, and each has its own background and amplitude. So a channel
counts by its signal to noise, whatever the burst's spectrum, and timing needs no response. Where
the other modules speak of a plate, they mean a column, unless they name channels.
"""

from dataclasses import dataclass, fields, replace

import numpy as np

from flightsw.numeric import Ints
from groundsim.core import limits
from groundsim.core.lightcurve import LightCurve
from groundsim.core.observation import SpacecraftData

_LEAST_PAIR_COUNTS, _LEAST_PAIRS = 20, 50
_CHI_SQUARE_MEDIAN = 0.455  # for one degree of freedom


@dataclass(frozen=True, eq=False)
class _InColumns(SpacecraftData):
    """Its curve has one band, and a column for each plate of the response and each channel."""


def in_columns(satellites: list[SpacecraftData]) -> list[SpacecraftData]:
    """The satellites with their pile-up corrected, and their channels as columns.

    Channels are kept only if all satellites have equally many, since others cannot be the same
    bands. Too many are merged into groups.
    """
    counts = {each.curve.counts.shape[2] for each in satellites}
    channels = min(counts) if len(counts) == 1 else 1
    first_channels = np.unique(np.arange(limits.CHANNELS) * channels // limits.CHANNELS)
    return [_in_columns(each, first_channels) for each in satellites]


def _with_poisson_scatter(curve: LightCurve) -> LightCurve:
    """Counts and exposures over each plate's dispersion, which keeps the rates.

    In the belt a plate is largely dead, and the corrections for that add noise. The dispersion is
    the variance between neighbouring bins over Poisson's. A median keeps the burst out of it.
    """
    counts, exposure_s = curve.band_counts, curve.exposure_s
    dispersion = np.ones(len(curve.names))
    for plate, (n, e) in enumerate(zip(counts.T, exposure_s.T, strict=True)):
        expected = (n[1:] + n[:-1]) * e[1:] * e[:-1]  # the Poisson variance of the difference below
        rows = (expected > 0) & (n[1:] + n[:-1] > _LEAST_PAIR_COUNTS)
        if rows.sum() > _LEAST_PAIRS:
            squares = (n[1:] * e[:-1] - n[:-1] * e[1:])[rows] ** 2 / expected[rows]
            dispersion[plate] = max(np.median(squares) / _CHI_SQUARE_MEDIAN, 1.0)
    livetime = curve.livetime_fraction / dispersion
    return curve.with_counts(curve.counts / dispersion[:, None]).with_livetime(livetime)


def _in_columns(spacecraft: SpacecraftData, first_channels: Ints) -> SpacecraftData:
    curve = spacecraft.curve
    response = spacecraft.response
    channels = len(first_channels)
    if curve.counts.shape[2] > channels:
        merged = np.add.reduceat(curve.counts, first_channels, axis=2)
        curve = curve.with_counts(merged)
        response = response.with_tables(lambda table: table.merged(first_channels))
    if spacecraft.pile_up_s:
        curve = curve.pile_up_corrected(spacecraft.pile_up_s)
    if spacecraft.flicker:
        curve = _with_poisson_scatter(curve)
    if channels > 1:
        curve = LightCurve.unchecked(
            curve.start_s,
            curve.stop_s,
            curve.counts.reshape(len(curve), -1, 1),
            np.repeat(curve.livetime_fraction, channels, axis=1),
            tuple(name for name in curve.names for _ in range(channels)),
        )
    own = {each.name: getattr(spacecraft, each.name) for each in fields(spacecraft)}
    return replace(_InColumns(**own), curve=curve, response=response)
