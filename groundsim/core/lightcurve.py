"""A binned light curve, from a file, from packets or from a user's arrays."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from flightsw.numeric import Flags, Floats, Ints, kernel
from groundsim.core.arrays import number_array
from groundsim.core.errors import InputError

# The pile-up correction is linear in the rate, so it is not trusted to restore more than this.
_LEAST_SURVIVING_FRACTION = 0.3
# Starts that were printed with few digits make equal bins look unequal by this fraction.
_EQUAL_STEPS = 0.02


@dataclass(frozen=True, init=False, eq=False)
class LightCurve:
    """Counts in time bins of any widths, with or without gaps between them.

    `start_s` [time] is the start of each bin. `counts` is [time], [time, plate] or
    [time, plate, channel]; it holds raw counts with the background still in, and NaN where a count
    is missing. `stop_s` [time] is the end of each bin, and may be left out if the bins are equal
    and have no gaps. `livetime_fraction` [time, plate] is the fraction of each bin in which the
    plate could count; the default is 1. `names` has a name for each plate.

    >>> curve = api.LightCurve([0.0, 0.5, 1.0], [[10, 3], [12, 4], [9, 5]])
    >>> curve.counts.shape, curve.stop_s.tolist()
    ((3, 2, 1), [0.5, 1.0, 1.5])
    """

    start_s: Floats  # [time]
    stop_s: Floats  # [time]
    counts: Floats  # [time, plate, channel]
    livetime_fraction: Floats  # [time, plate]; where it is 0, the count is missing
    names: tuple[str, ...]  # [plate]

    def __init__(
        self,
        start_s: ArrayLike,
        counts: ArrayLike,
        *,
        stop_s: ArrayLike | None = None,
        livetime_fraction: ArrayLike = 1.0,
        names: Sequence[str] | None = None,
    ) -> None:
        start, stop = _checked_edges(start_s, stop_s)
        values = _checked_counts(counts, len(start))
        plates = values.shape[1]
        livetime = _checked_livetime(livetime_fraction, len(start), plates)
        livetime = livetime * ~np.isnan(values).any(axis=2)
        names = [str(number + 1) for number in range(plates)] if names is None else names
        if len(names) != plates:
            raise InputError(f"there are {len(names)} names for {plates} plates")
        self._fill(start, stop, np.nan_to_num(values), livetime, tuple(map(str, names)))

    @classmethod
    def unchecked(
        cls,
        start_s: Floats,
        stop_s: Floats,
        counts: Floats,
        livetime_fraction: Floats,
        names: tuple[str, ...],
    ) -> "LightCurve":
        """A curve from arrays that already have the attributes' shapes. Nothing is copied."""
        assert counts.shape[:-1] == livetime_fraction.shape == (len(start_s), len(names))
        curve = object.__new__(cls)
        curve._fill(start_s, stop_s, counts, livetime_fraction, names)
        return curve

    def _fill(self, *values: object) -> None:
        vars(self).update(zip(self.__dataclass_fields__, values, strict=True))

    def __len__(self) -> int:
        return len(self.start_s)

    def __repr__(self) -> str:
        bins, plates, channels = self.counts.shape
        return f"<LightCurve: {bins} bins, {plates} plate(s), {channels} channel(s)>"

    @property
    def width_s(self) -> Floats:
        return self.stop_s - self.start_s

    @property
    def middle_s(self) -> Floats:
        return (self.start_s + self.stop_s) / 2

    @property
    def exposure_s(self) -> Floats:
        """The live time, [time, plate]."""
        return self.livetime_fraction * self.width_s[:, None]

    @property
    def band_counts(self) -> Floats:
        """The counts of all channels together, [time, plate]. With one channel it is a view."""
        if self.counts.shape[2] == 1:
            return self.counts[:, :, 0]
        return np.asarray(np.einsum("tpc->tp", self.counts))  # `sum` is slow on so short an axis.

    def in_one_band(self) -> "LightCurve":
        """The curve with its channels summed into one."""
        return self._with(self.band_counts[:, :, None], self.livetime_fraction)

    def with_counts(self, counts: Floats) -> "LightCurve":
        return self._with(counts, self.livetime_fraction)

    def with_livetime(self, livetime_fraction: Floats) -> "LightCurve":
        return self._with(self.counts, livetime_fraction)

    def _with(self, counts: Floats, livetime_fraction: Floats) -> "LightCurve":
        return self.unchecked(self.start_s, self.stop_s, counts, livetime_fraction, self.names)

    def rows(self, which: slice | Flags | Ints) -> "LightCurve":
        arrays = (self.start_s, self.stop_s, self.counts, self.livetime_fraction)
        start, stop, counts, livetime = (each[which] for each in arrays)
        return self.unchecked(start, stop, counts, livetime, self.names)

    def between(self, first_s: float, last_s: float) -> "LightCurve":
        """The bins that overlap an interval."""
        first = np.searchsorted(self.stop_s, first_s, "right")
        return self.rows(slice(first, np.searchsorted(self.start_s, last_s)))

    def columns(self, which: list[int]) -> "LightCurve":
        """Some of the plates."""
        names = tuple(self.names[column] for column in which)
        counts, livetime = self.counts[:, which], self.livetime_fraction[:, which]
        return self.unchecked(self.start_s, self.stop_s, counts, livetime, names)

    def shifted(self, offset_s: float) -> "LightCurve":
        if not offset_s:
            return self
        start, stop = self.start_s + offset_s, self.stop_s + offset_s
        return self.unchecked(start, stop, self.counts, self.livetime_fraction, self.names)

    def pile_up_corrected(self, per_count_s: float) -> "LightCurve":
        """The Poisson counts and exposure that have the corrected rate, and its larger variance.

        With N counts in a live time T, the fraction k = 1 - tau N / T of the pulses survived
        pile-up, as for a non-paralysable dead time tau. The true rate is r = N / (k T), and
        propagating the Poisson error of N gives var(r) = N / (k^4 T^2). A Poisson count of k^2 N
        in an exposure of k^3 T has that same rate and variance, so later steps need no change.
        """
        lost = per_count_s * self.band_counts / np.maximum(self.exposure_s, 1e-12)
        kept = np.maximum(1 - lost, _LEAST_SURVIVING_FRACTION)
        return self._with(self.counts * (kept**2)[:, :, None], self.livetime_fraction * kept**3)

    def regular(self, bin_s: float) -> "LightCurve":
        """Equal bins without holes. Each old bin goes whole into the one that holds its middle."""
        index = ((self.middle_s - self.start_s[0]) / bin_s).astype(np.int64)
        size = int(index[-1]) + 1

        def summed(values: Floats) -> Floats:
            columns = [np.bincount(index, each, size) for each in values.reshape(len(self), -1).T]
            return np.stack(columns, axis=1).reshape(size, *values.shape[1:]).astype(float)

        counts = summed(self.counts * (self.livetime_fraction > 0)[:, :, None])
        edges = self.start_s[0] + bin_s * np.arange(size + 1)
        livetime = summed(self.exposure_s) / bin_s
        return self.unchecked(edges[:-1], edges[1:], counts, livetime, self.names)


class CumulativeCounts:
    """A curve's band counts and exposure between any edges. A bin that is cut is shared evenly."""

    def __init__(self, curve: LightCurve) -> None:
        edges = np.maximum.accumulate(np.stack([curve.start_s, curve.stop_s], axis=1).ravel())
        # A bin that starts where the last one stopped needs no edge of its own.
        needed = np.ones(len(edges), bool)
        needed[2::2] = edges[2::2] > edges[1:-1:2]
        self._edges = edges[needed]
        bins_before = (np.flatnonzero(needed) + 1) // 2
        counts, livetime = (
            np.ascontiguousarray(each, float)
            for each in (curve.band_counts, curve.livetime_fraction)
        )
        self._totals = _running_totals(counts, livetime, curve.width_s, bins_before)

    @property
    def mean_rate(self) -> float:
        """In counts/s for each plate, over the whole curve."""
        counts, exposure_s = self._totals[:, -1].sum(axis=1)
        return float(counts / (exposure_s + 1e-12))

    def up_to(self, edges_s: Floats) -> Floats:
        """The totals before each edge, [counts or exposure, edge, plate]."""
        edges_s = np.ascontiguousarray(edges_s, float)
        before = np.searchsorted(self._edges, edges_s, "right") - 1
        return _interpolated(self._totals, self._edges, before, edges_s)


@kernel
def _running_totals(counts: Floats, livetime: Floats, width_s: Floats, bins: Ints) -> Floats:
    """[counts or exposure, edge, plate], for edges that have so many bins before them."""
    totals = np.zeros((2, len(bins), counts.shape[1]))
    for edge in range(1, len(bins)):
        row = bins[edge] - 1
        new = bins[edge] > bins[edge - 1]
        for plate in range(counts.shape[1]):
            live = livetime[row, plate] if new else 0.0
            totals[0, edge, plate] = totals[0, edge - 1, plate] + counts[row, plate] * (live > 0)
            totals[1, edge, plate] = totals[1, edge - 1, plate] + live * width_s[row]
    return totals


@kernel
def _interpolated(totals: Floats, edges_s: Floats, before: Ints, times_s: Floats) -> Floats:
    """As `numpy.interp` on each column. `before` has the last edge that is not after each time."""
    result = np.empty((2, len(times_s), totals.shape[2]))
    for kind, at in np.ndindex(2, len(times_s)):
        low = max(int(before[at]), 0)
        high = min(int(before[at]) + 1, len(edges_s) - 1)
        since_s = times_s[at] - edges_s[low] if high > low else 0.0
        span_s = edges_s[high] - edges_s[low] if high > low else 1.0
        for plate in range(totals.shape[2]):
            slope = (totals[kind, high, plate] - totals[kind, low, plate]) / span_s
            result[kind, at, plate] = slope * since_s + totals[kind, low, plate]
    return result


def _checked_edges(start_s: ArrayLike, stop_s: ArrayLike | None) -> tuple[Floats, Floats]:
    start = number_array(start_s, "start_s", "s")
    if start.ndim != 1 or len(start) < 2 or not np.isfinite(start).all():
        raise InputError("start_s must be a row of at least two finite times")
    steps = np.diff(start)
    if (steps <= 0).any():
        raise InputError(f"start_s does not increase at index {np.argmax(steps <= 0) + 1}")
    if stop_s is None:
        if np.ptp(steps) > _EQUAL_STEPS * steps.mean():
            raise InputError(
                f"the steps of start_s range from {steps.min():g} to {steps.max():g} s, "
                "so there may be gaps or wider bins; give stop_s to say which"
            )
        return start, np.append(start[1:], start[-1] + steps.mean())
    stop = number_array(stop_s, "stop_s", "s")
    if stop.shape != start.shape or not (np.isfinite(stop) & (stop > start)).all():
        raise InputError("stop_s must hold a later time for each of start_s")
    overlaps = stop[:-1] - start[1:] > _EQUAL_STEPS * steps
    if overlaps.any():
        raise InputError(f"the bin at index {np.argmax(overlaps)} ends after the next one starts")
    return start, np.minimum(stop, np.append(start[1:], np.inf))


def _checked_counts(counts: ArrayLike, bins: int) -> Floats:
    unit = "ct" if str(getattr(counts, "unit", "")) == "ct" else None
    values = number_array(counts, "counts", unit)
    if not 1 <= values.ndim <= 3 or len(values) != bins or not values.size:
        raise InputError(
            "counts must be [time], [time, plate] or [time, plate, channel] "
            f"with a row for each of the {bins} times in start_s, not {list(values.shape)}"
        )
    if (values < 0).any() or np.isinf(values).any():
        raise InputError(
            "counts must be finite and not negative; "
            "a curve with its background subtracted cannot be used"
        )
    return np.ascontiguousarray(values.reshape(values.shape + (1,) * (3 - values.ndim)))


def _checked_livetime(livetime_fraction: ArrayLike, bins: int, plates: int) -> Floats:
    livetime = number_array(livetime_fraction, "livetime_fraction")
    if livetime.shape not in ((), (bins,), (bins, plates)):
        raise InputError(
            "livetime_fraction must be one number, [time] or [time, plate], "
            f"which is {[bins, plates]}, not {list(livetime.shape)}"
        )
    if not ((livetime >= 0) & (livetime <= 1)).all():
        raise InputError("livetime_fraction must lie between 0 and 1")
    return np.broadcast_to(livetime[:, None] if livetime.ndim == 1 else livetime, (bins, plates))
