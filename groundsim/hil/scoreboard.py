"""The board's bins against the model's, and in place of the emulator's."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from flightsw.bins import COUNTER_MAX, Bins, join
from flightsw.readout.protocol import BinRecord
from groundsim.detector.illumination import Illumination, Readout
from groundsim.hil.stimulus import SAMPLES_A_TICK


@dataclass(frozen=True)
class Mismatch:
    bin: int
    field: str
    board: int | None  # None if that side lacks the bin
    model: int | None


def fields_of(record: BinRecord, plates: tuple[str, ...]) -> dict[str, int]:
    flags = {
        "saturated": record.saturated,
        "pps_missing": record.pps_missing,
        "overflow": record.overflow,
    }
    names = [
        f"{quantity} {plate}" for plate in plates for quantity in ("counts", "particles", "live")
    ]
    return (
        dict(zip(names, (value for plate in record.plates for value in plate), strict=False))
        | flags
    )


def mismatches(
    board: list[BinRecord], model: list[BinRecord], plates: tuple[str, ...]
) -> list[Mismatch]:
    """The first difference in each bin that differs. A bin that one side lacks differs too."""
    found = []
    for index in range(max(len(board), len(model))):
        theirs, ours = (
            fields_of(side[index], plates) if index < len(side) else {} for side in (board, model)
        )
        for name in ours | theirs:
            if theirs.get(name) != ours.get(name):
                found.append(Mismatch(index, name, theirs.get(name), ours.get(name)))
                break
    return found


class BoardReadout:
    """A readout that takes some bins from the board, and the rest from another readout.

    The board is played when the emulation first reaches those bins.
    """

    def __init__(
        self, other: Readout, first_bin: int, bin_ticks: int, play: Callable[[], list[BinRecord]]
    ) -> None:
        self._other = other
        self._first_bin = first_bin
        self._bin_ticks = bin_ticks
        self._play = play
        self._board: Bins | None = None

    def read(self, first_bin: int, light: Illumination) -> Bins:
        bins = self._other.read(first_bin, light)
        if bins.stop <= self._first_bin:
            return bins
        if self._board is None:
            records, plates = self._play(), bins.counts.shape[1]
            counts, particles, live_samples = (
                np.array([record.plates for record in records], np.int32)
                .reshape(-1, plates, 3)
                .transpose(2, 0, 1)
            )
            saturated = (
                np.array([record.saturated for record in records], int)[:, None]
                >> np.arange(plates)
                & 1
            )
            dead_ticks = np.clip(
                self._bin_ticks - np.rint(live_samples / SAMPLES_A_TICK), 0, self._bin_ticks
            ).astype(np.int32)
            counts = np.where(saturated, COUNTER_MAX, counts)
            self._board = Bins(self._first_bin, counts[:, :, None], particles, dead_ticks)
        board = self._board.between(bins.first, bins.stop)
        if not len(board):
            return bins
        return join(
            [bins.between(bins.first, board.first), board, bins.between(board.stop, bins.stop)]
        )
