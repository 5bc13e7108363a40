"""The pulse-height analyser: which heights go into which channel, and what pile-up does to them.

It sorts all pulses over its threshold into bands of height: below the first channel, each channel,
above the last one, and over the upper level. Any source is then a rate in each band.

A start is one pulse with a Poisson number of followers within the peaking time. `outcomes` gives
the probabilities that their summed height falls in each channel, and over the upper level.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from flightsw.numeric import Floats, Ints
from groundsim.spacecraft.detector import scintillator as simple
from groundsim.spacecraft.detector.illumination import Illumination
from groundsim.spacecraft.detector.pile_up import chained_outcomes
from groundsim.spacecraft.detector.scintillator import Scintillator

CHANNELS = slice(1, -2)  # among the bands
# Within a band, heights follow a power law that lies between a burst's and the background's.
_INDEX = -1.5
# The running sum of piled-up heights is kept in cells that are at most this ratio wide.
_CELL_RATIO = 1.3
_QUANTILES = (np.arange(48) + 0.5) / 48
# Channels that count less of a burst's pulses are treated as if they counted this share, since the
# packets' times for each count end at 65 microseconds.
_LEAST_SHARE, _MOST_LOSS_S = 0.04, 65e-6


@dataclass(frozen=True)
class Analyser:
    scintillator: Scintillator
    edges_kev: tuple[float, ...]

    @property
    def threshold_kev(self) -> float:
        return min(float(simple.THRESHOLD_KEV), 0.8 * self.edges_kev[0])

    @property
    def upper_level_kev(self) -> float:
        return max(float(simple.UPPER_LEVEL_KEV), self.edges_kev[-1])

    @property
    def bands_kev(self) -> Floats:
        """The bands' edges. The top one bounds only the heights that are drawn."""
        upper = self.upper_level_kev
        return np.array([self.threshold_kev, *self.edges_kev, upper, 4 * upper])

    @functools.cached_property
    def shares(self) -> Floats:
        """The two simple spectra's pulses [spectrum, band], for one in 25-150 keV."""
        shares = simple.pulses_between(self.bands_kev)
        if self.scintillator.ideal:  # Pulses beside the channels would cost it nothing.
            shares[:, [0, -2, -1]] = 0
        return shares

    def with_outer_bands(self, in_channels: Floats, spectrum: int) -> Floats:
        """Rates or areas [..., channel] as [..., band], with a simple spectrum beside them."""
        shares = self.shares[spectrum]
        per_count = shares / max(shares[CHANNELS].sum(), _LEAST_SHARE * shares.sum())
        in_bands = in_channels.sum(axis=-1, keepdims=True) * per_count
        in_bands[..., CHANNELS] = in_channels
        return np.asarray(in_bands)

    @property
    def pulses_per_count(self) -> float:
        burst = self.shares[simple.BURST]
        return float(burst.sum() / max(burst[CHANNELS].sum(), _LEAST_SHARE * burst.sum()))

    @functools.cached_property
    def pile_up_loss_s(self) -> float:
        """The dead time for each count that would lose as many counts as pile-up does.

        The reported dead time does not cover pulses that pile up out of the channels, so the ground
        corrects for them with this time t. Let W(r) be the probability that a start ends in a
        channel, for a burst of r counts/s. Then t solves W(r) / W(0) = 1 / (1 + r t) at one
        reference rate. It is at least the packet's unit of 1 ns,
        because 0 tells the ground that a plate is ideal.
        """
        if self.scintillator.ideal:
            return 0.0
        burst = self.shares[simple.BURST]
        rate = simple.PILE_UP_REFERENCE_PER_S * self.scintillator.tiles
        rates = np.outer([1.0, rate], burst / burst.sum() * self.pulses_per_count)[:, None]
        alone, piled = self.outcomes(rates)[:, 0, :-1].sum(axis=1)
        return float(np.clip((alone / (piled + 1e-300) - 1) / rate, 1e-9, _MOST_LOSS_S))

    def pulse_rates(self, light: Illumination, rows: Ints) -> Floats:
        """The pulses over the threshold in those bins, [row, plate, band]."""
        rates = light.steady + light.window_rates(rows) @ self.shares
        if light.bands is not None:
            rates += light.bands[:, rows].transpose(1, 2, 0)
        return np.asarray(rates)

    def draw_heights(self, band: int, count: int, rng: np.random.Generator) -> Floats:
        low_kev, high_kev = self.bands_kev[band : band + 2]
        return _heights(low_kev, high_kev, rng.random(count))

    def outcomes(self, rates: Floats) -> Floats:
        """[row, plate, channel + 1], from `pulse_rates`."""
        return chained_outcomes(rates, self.scintillator.peaking_s, *self._chain)

    @functools.cached_property
    def _chain(self) -> tuple[Floats, Floats, Floats]:
        """The Markov chain of the running sum, whose last cell is over the upper level.

        They are a first pulse's cell [band, cell], the step that a further pulse makes
        [band, cell, cell], and each cell's outcome [cell, channel + 1].
        """
        bands = list(itertools.pairwise(self.bands_kev.tolist()))
        cuts = [
            np.geomspace(low, high, math.ceil(math.log(high / low, _CELL_RATIO)) + 1)[:-1]
            for low, high in bands[:-1]
        ]
        starts = np.append(np.concatenate(cuts), self.upper_level_kev)
        cells = list(itertools.pairwise([*starts, self.bands_kev[-1]]))

        def spread(heights: Floats) -> Floats:
            index = np.searchsorted(starts, heights.ravel(), "right") - 1
            return np.asarray(np.bincount(index, minlength=len(cells)) / heights.size)

        pulses = [_heights(*band, _QUANTILES) for band in bands]
        first = np.array([spread(each) for each in pulses])
        step = np.array(
            [
                [spread(np.add.outer(_heights(*cell, _QUANTILES), each)) for cell in cells]
                for each in pulses
            ]
        )
        band_of_cell = np.searchsorted(self.bands_kev, starts, "right") - 1
        outcome = np.delete(np.eye(len(bands))[band_of_cell], [0, len(bands) - 2], axis=1)
        return first, step, np.ascontiguousarray(outcome)


def _heights(low_kev: float, high_kev: float, quantiles: Floats) -> Floats:
    low, high = low_kev ** (_INDEX + 1), high_kev ** (_INDEX + 1)
    heights = (low + quantiles * (high - low)) ** (1 / (_INDEX + 1))
    return np.asarray(np.clip(heights, low_kev, high_kev))
