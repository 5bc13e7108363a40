"""What falls on one satellite's plates over a stretch of bins: the input of every readout."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from flightsw.bins import Bins
from flightsw.numeric import Floats


class Pulses(NamedTuple):
    """Pulses in one plate; times are from the start of a stretch."""

    time_s: Floats
    height_kev: Floats


@dataclass
class Illumination:
    """Rates over a stretch of bins. Photon rates are of pulses in the energy window, before any dead time."""

    start_s: float  # true time from the epoch
    bin_s: float
    bins: int
    diffuse: Floats  # for each plate
    particles: Floats  # for each plate
    extra: Floats | None = None  # by spectrum, bin and plate
    strikes: list[dict[int, Pulses]] = field(
        default_factory=list
    )  # each is one particle event, by plate
    working: Floats | None = None  # by bin and plate: 0 where a plate has failed

    @property
    def stop_s(self) -> float:
        return self.start_s + self.bins * self.bin_s

    @property
    def edges_s(self) -> Floats:
        return self.start_s + self.bin_s * np.arange(self.bins + 1)

    def rates(self, spectrum: int) -> Floats:
        """The rates of one spectrum, to be added to."""
        if self.extra is None:
            self.extra = np.zeros((2, self.bins, len(self.diffuse)))
        return np.asarray(self.extra[spectrum])


class Readout(Protocol):
    """Turns light into bins. It is asked for consecutive major frames."""

    def read(self, first_bin: int, light: Illumination) -> Bins: ...
