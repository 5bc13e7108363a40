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


def _in_columns(spacecraft: SpacecraftData, first_channels: Ints) -> SpacecraftData:
    curve, response, channels = spacecraft.curve, spacecraft.response, len(first_channels)
    if curve.counts.shape[2] > channels:
        merged = np.add.reduceat(curve.counts, first_channels, axis=2)
        curve = curve.with_counts(merged)
        response = response.with_tables(lambda table: table.merged(first_channels))
    if spacecraft.pile_up_s:
        curve = curve.pile_up_corrected(spacecraft.pile_up_s)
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
