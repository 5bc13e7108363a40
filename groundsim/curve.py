"""A binned light curve, from a file or from packets."""

from dataclasses import dataclass

import numpy as np

from flightsw.numeric import Flags, Floats, Ints

_LEAST_KEPT = 0.3


@dataclass(frozen=True)
class LightCurve:
    """Bins in time order, of any widths, with or without gaps between them.

    `counts` and `live` have a row for each bin and a column for each detector. `live` is the share of the bin
    in which the detector could count; where it is 0 the count is missing.
    """

    start_s: Floats
    stop_s: Floats
    counts: Floats
    live: Floats
    names: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.start_s)

    @property
    def width_s(self) -> Floats:
        return self.stop_s - self.start_s

    @property
    def middle_s(self) -> Floats:
        return (self.start_s + self.stop_s) / 2

    @property
    def exposure_s(self) -> Floats:
        return self.live * self.width_s[:, None]

    def rows(self, which: slice | Flags | Ints) -> "LightCurve":
        return LightCurve(self.start_s[which], self.stop_s[which], self.counts[which], self.live[which], self.names)

    def between(self, first_s: float, last_s: float) -> "LightCurve":
        """The bins that overlap an interval."""
        return self.rows(slice(np.searchsorted(self.stop_s, first_s, "right"), np.searchsorted(self.start_s, last_s)))

    def columns(self, which: list[int]) -> "LightCurve":
        names = tuple(self.names[column] for column in which)
        return LightCurve(self.start_s, self.stop_s, self.counts[:, which], self.live[:, which], names)

    def shifted(self, offset_s: float) -> "LightCurve":
        return LightCurve(self.start_s + offset_s, self.stop_s + offset_s, self.counts, self.live, self.names)

    def pile_up_corrected(self, per_count_s: float) -> "LightCurve":
        """The Poisson counts and exposure that have the corrected rate, and its larger variance."""
        kept = np.maximum(1 - per_count_s * self.counts / np.maximum(self.exposure_s, 1e-12), _LEAST_KEPT)
        return LightCurve(self.start_s, self.stop_s, self.counts * kept**2, self.live * kept**3, self.names)

    def regular(self, bin_s: float) -> "LightCurve":
        """Equal bins without holes. Each old bin goes whole into the new one that holds its middle."""
        index = ((self.middle_s - self.start_s[0]) / bin_s).astype(np.int64)
        size = int(index[-1]) + 1
        counts, exposure = (
            np.stack([np.bincount(index, column, size) for column in values.T], axis=1)
            for values in (self.counts * (self.live > 0), self.exposure_s)
        )
        edges = self.start_s[0] + bin_s * np.arange(size + 1)
        return LightCurve(edges[:-1], edges[1:], counts.astype(float), exposure / bin_s, self.names)


class Sums:
    """A curve's counts and exposure between any edges."""

    def __init__(self, curve: LightCurve) -> None:
        self._edges = np.maximum.accumulate(np.stack([curve.start_s, curve.stop_s], axis=1).ravel())
        columns = np.concatenate([curve.counts * (curve.live > 0), curve.exposure_s], axis=1)
        totals = np.concatenate([np.zeros((1, columns.shape[1])), np.cumsum(columns, axis=0)])
        self._totals = np.ascontiguousarray(np.repeat(totals, 2, axis=0)[1:-1].T)

    def up_to(self, edges_s: Floats) -> Floats:
        """Totals before each edge: counts and exposure, by edge and plate."""
        totals = np.stack([np.interp(edges_s, self._edges, column) for column in self._totals])
        return np.ascontiguousarray(totals.reshape(2, -1, len(edges_s)).transpose(0, 2, 1))
