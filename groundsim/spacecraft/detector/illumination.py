"""What falls on one satellite's plates over a stretch of bins: the input of every readout."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from flightsw.bins import Bins
from flightsw.numeric import Floats, Ints


class Pulses(NamedTuple):
    """Pulses in one plate; times are from the start of a stretch."""

    time_s: Floats
    height_kev: Floats


@dataclass
class Illumination:
    """Rates over a stretch of bins, in 1/s and before any dead time.

    A source adds rates in the analyser's bands of height. One that has a simple spectrum of
    `scintillator` need only add its pulses in 25-150 keV to `extra`.
    """

    start_s: float  # true time from the epoch
    bin_s: float
    bins: int
    steady: Floats  # [plate, band], the photons that are always there
    particles: Floats  # [plate], pulses over the upper level
    extra: Floats | None = None  # [spectrum, time, plate], photons of the simple spectra
    # Each strike is one particle event, and maps a plate to its pulses.
    strikes: list[dict[int, Pulses]] = field(default_factory=list)
    working: Floats | None = None  # [time, plate], 0 where a plate has failed and else 1
    bands: Floats | None = None  # [band, time, plate], all other photons

    @property
    def plates(self) -> int:
        return len(self.steady)

    @property
    def stop_s(self) -> float:
        return self.start_s + self.bins * self.bin_s

    @property
    def edges_s(self) -> Floats:
        return self.start_s + self.bin_s * np.arange(self.bins + 1)

    def rates(self, spectrum: int) -> Floats:
        """One spectrum's part of `extra`, [time, plate], as a view that sources add to."""
        if self.extra is None:
            self.extra = np.zeros((2, self.bins, self.plates))
        return np.asarray(self.extra[spectrum])

    def add_bands(self, rates: Floats, first: int = 0) -> None:
        """Add rates [band, time, plate] from the row `first` on."""
        if self.bands is None and rates.shape[1] == self.bins:
            self.bands = rates
            return
        if self.bands is None:
            self.bands = np.zeros((len(rates), self.bins, self.plates))
        self.bands[:, first : first + rates.shape[1]] += rates

    def window_rates(self, rows: Ints) -> Floats:
        """A copy of `extra` in those bins, [row, plate, spectrum]."""
        if self.extra is None:
            return np.zeros((len(rows), self.plates, 2))
        return np.ascontiguousarray(self.extra[:, rows].transpose(1, 2, 0))


class Readout(Protocol):
    """Turns light into bins. It is asked for consecutive major frames."""

    def read(self, first_bin: int, light: Illumination) -> Bins: ...
