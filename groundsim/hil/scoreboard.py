"""The board's bins against the model's, and in place of the emulator's."""

from dataclasses import dataclass

import numpy as np

from flightsw.bins import COUNTER_MAX, Bins, join
from flightsw.readout.protocol import BinRecord, BinTable
from groundsim.hil.stimulus import SAMPLES_A_TICK
from groundsim.spacecraft.detector.illumination import Illumination, Readout


@dataclass(frozen=True)
class Mismatch:
    bin: int
    field: str
    board: int | None  # None if that side lacks the field or the bin
    model: int | None


def mismatches(
    board: list[BinRecord], model: list[BinRecord], plates: tuple[str, ...]
) -> list[Mismatch]:
    """The first difference in each bin that differs. Bins that never came are not compared."""
    found = []
    for index in range(len(board)):
        theirs, ours = (
            side[index].fields(plates) if index < len(side) else {} for side in (board, model)
        )
        for name in ours | theirs:
            if theirs.get(name) != ours.get(name):
                found.append(Mismatch(index, name, theirs.get(name), ours.get(name)))
                break
    return found


class BoardReadout:
    """A readout that takes some bins from a board's records, and the rest from another readout."""

    def __init__(
        self,
        other: Readout,
        first_bin: int,
        bin_ticks: int,
        records: list[BinRecord],
    ) -> None:
        self._other = other
        self._first_bin = first_bin
        self._bin_ticks = bin_ticks
        self._records = records

    def read(self, first_bin: int, light: Illumination) -> Bins:
        bins = self._other.read(first_bin, light)
        first = max(bins.first, self._first_bin)
        records = self._records[first - self._first_bin : max(bins.stop - self._first_bin, 0)]
        if not records:
            return bins
        board = self._as_bins(first, records, bins.counts.shape[2])
        return join([bins.between(bins.first, first), board, bins.between(board.stop, bins.stop)])

    def _as_bins(self, first: int, records: list[BinRecord], channels: int) -> Bins:
        counts, piled, particles, live = BinTable.of(records, len(records[0].plates))
        counts = counts[:, :, :channels]
        # Pulses that were rejected as piled up cost their share of the live time.
        live_ticks = live / SAMPLES_A_TICK * (1 - piled / np.maximum(counts.sum(axis=2) + piled, 1))
        dead_ticks = np.clip(self._bin_ticks - np.rint(live_ticks), 0, self._bin_ticks)
        stopped = np.array([[record.saturated] for record in records]) >> np.arange(counts.shape[1])
        counts = np.where(stopped[:, :, None] & 1, COUNTER_MAX, counts)
        return Bins(first, counts, particles, dead_ticks.astype(np.int32))
