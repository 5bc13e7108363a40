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

    `diffuse` and `extra` count only the pulses in 25-150 keV, and have the two simple spectra of
    `scintillator`. A detector with channels also takes rates by band of height; see `analyser`.
    """

    start_s: float  # true time from the epoch
    bin_s: float
    bins: int
    diffuse: Floats  # [plate], constant photons of the soft spectrum
    particles: Floats  # [plate], pulses over the upper level
    extra: Floats | None = None  # [spectrum, time, plate], all other photons
    # Each strike is one particle event, and maps a plate to its pulses.
    strikes: list[dict[int, Pulses]] = field(default_factory=list)
    working: Floats | None = None  # [time, plate], 0 where a plate has failed and else 1
    diffuse_bands: Floats | None = None  # [plate, band], in place of `diffuse`
    bands: Floats | None = None  # [band, time, plate], beside `extra`

    @property
    def stop_s(self) -> float:
        return self.start_s + self.bins * self.bin_s

    @property
    def edges_s(self) -> Floats:
        return self.start_s + self.bin_s * np.arange(self.bins + 1)

    def rates(self, spectrum: int) -> Floats:
        """One spectrum's part of `extra`, [time, plate], as a view that sources add to."""
        if self.extra is None:
            self.extra = np.zeros((2, self.bins, len(self.diffuse)))
        return np.asarray(self.extra[spectrum])

    def add_bands(self, rates: Floats, first: int = 0) -> None:
        """Add rates [band, time, plate] from the row `first` on."""
        if self.bands is None and rates.shape[1] == self.bins:
            self.bands = rates
            return
        if self.bands is None:
            self.bands = np.zeros((len(rates), self.bins, len(self.diffuse)))
        self.bands[:, first : first + rates.shape[1]] += rates

    def window_rates(self, rows: Ints) -> Floats:
        """A copy of `extra` in those bins, [row, plate, spectrum]."""
        if self.extra is None:
            return np.zeros((len(rows), len(self.diffuse), 2))
        return np.ascontiguousarray(self.extra[:, rows].transpose(1, 2, 0))


class Readout(Protocol):
    """Turns light into bins. It is asked for consecutive major frames."""

    def read(self, first_bin: int, light: Illumination) -> Bins: ...
