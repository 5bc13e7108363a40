"""Pulse-height analysers: which heights go into which channel, and what pile-up does to them.

An analyser sorts all pulses over its threshold into components, each with a fixed distribution of
heights. `OneBand` is the paper's, whose components are the two spectra of `scintillator`. Those of
`Channels` are bands of height: below the first channel, each channel, above the last one, and over
the upper level. A source with any spectrum is then a rate in each band.

A start is one pulse with a Poisson number of followers within the peaking time. `outcomes` gives
the probabilities that their summed height falls in each channel, and over the upper level.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from flightsw.numeric import Floats, Ints, kernel
from groundsim.detector import scintillator as simple
from groundsim.detector.illumination import Illumination
from groundsim.detector.pile_up import chained_outcomes
from groundsim.detector.scintillator import MOST_PILED, SOFT, Scintillator

# Within a band, heights follow a power law that lies between a burst's and the background's.
_INDEX = -1.5
# The running sum of piled-up heights is kept in cells that are at most this ratio wide.
_CELL_RATIO = 1.3
_QUANTILES = (np.arange(48) + 0.5) / 48
# Channels that count less of a burst's pulses are treated as if they counted this share, since the
# packets' times for each count end at 65 microseconds.
_LEAST_SHARE, _MOST_LOSS_S = 0.04, 65e-6


@dataclass(frozen=True)
class OneBand:
    scintillator: Scintillator
    edges_kev = (float(simple.WINDOW_KEV[0]), float(simple.WINDOW_KEV[1]))
    threshold_kev = float(simple.THRESHOLD_KEV)
    upper_level_kev = float(simple.UPPER_LEVEL_KEV)
    bands_kev = np.array([threshold_kev, *edges_kev, upper_level_kev, 4 * upper_level_kev])

    @property
    def pulses_per_count(self) -> float:
        """A typical burst's pulses over the threshold, for each that is counted."""
        return float(simple.height_rates(self.scintillator)[simple.BURST].sum())

    @property
    def pile_up_loss_s(self) -> float:
        return simple.pile_up_loss_s(self.scintillator)

    def pulse_rates(self, light: Illumination, rows: Ints) -> Floats:
        """Each component's pulses over the threshold in those bins, [row, plate, component]."""
        rates = light.window_rates(rows)
        rates[:, :, SOFT] += light.diffuse
        return np.asarray(rates * simple.height_rates(self.scintillator).sum(axis=1))

    def band_rates(self, light: Illumination, rows: Ints) -> Floats:
        """The pulses between each two of `bands_kev`, [row, plate, band]."""
        spectra = simple.height_rates(self.scintillator)
        starts = (self.bands_kev[:-1] - self.threshold_kev).astype(int)
        shares = np.add.reduceat(spectra, starts, axis=1) / spectra.sum(axis=1, keepdims=True)
        return np.asarray(self.pulse_rates(light, rows) @ shares)

    def draw_heights(self, component: int, count: int, rng: np.random.Generator) -> Floats:
        return simple.draw_heights(self.scintillator, component, count, rng)

    def outcomes(self, rates: Floats) -> Floats:
        """[row, plate, channel + 1], from `pulse_rates`."""
        if self.scintillator.ideal:
            return np.tile([1.0, 0.0], (*rates.shape[:2], 1))
        table = simple.pile_up_table(self.scintillator)
        return _two_spectra_outcomes(rates * self.scintillator.peaking_s, table)


@dataclass(frozen=True)
class Channels:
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
        """The components' edges. The top one bounds only the heights that are drawn."""
        upper = self.upper_level_kev
        return np.array([self.threshold_kev, *self.edges_kev, upper, 4 * upper])

    @functools.cached_property
    def shares(self) -> Floats:
        """The two simple spectra's pulses [spectrum, band], for one in 25-150 keV."""
        return simple.pulses_between(self.bands_kev)

    @property
    def pulses_per_count(self) -> float:
        burst = self.shares[simple.BURST]
        return float(burst.sum() / max(burst[1:-2].sum(), _LEAST_SHARE * burst.sum()))

    @functools.cached_property
    def pile_up_loss_s(self) -> float:
        """As `scintillator.pile_up_loss_s`, for the sum of the channels.

        It is at least the packet's unit of 1 ns, because 0 tells the ground that a plate is ideal.
        """
        if self.scintillator.ideal:
            return 0.0
        burst = self.shares[simple.BURST]
        rate = simple.PILE_UP_REFERENCE_PER_S * self.scintillator.tiles
        rates = np.outer([1.0, rate], burst / burst.sum() * self.pulses_per_count)[:, None]
        alone, piled = self.outcomes(rates)[:, 0, :-1].sum(axis=1)
        return float(np.clip((alone / (piled + 1e-300) - 1) / rate, 1e-9, _MOST_LOSS_S))

    def pulse_rates(self, light: Illumination, rows: Ints) -> Floats:
        assert light.diffuse_bands is not None
        rates = light.diffuse_bands + light.window_rates(rows) @ self.shares
        if light.bands is not None:
            rates += light.bands[:, rows].transpose(1, 2, 0)
        return np.asarray(rates)

    band_rates = pulse_rates

    def draw_heights(self, component: int, count: int, rng: np.random.Generator) -> Floats:
        low_kev, high_kev = self.bands_kev[component : component + 2]
        return _heights(low_kev, high_kev, rng.random(count))

    def outcomes(self, rates: Floats) -> Floats:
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


Analyser = OneBand | Channels


def _heights(low_kev: float, high_kev: float, quantiles: Floats) -> Floats:
    low, high = low_kev ** (_INDEX + 1), high_kev ** (_INDEX + 1)
    heights = (low + quantiles * (high - low)) ** (1 / (_INDEX + 1))
    return np.asarray(np.clip(heights, low_kev, high_kev))


@kernel
def _two_spectra_outcomes(followers: Floats, table: Floats) -> Floats:
    """`followers` holds the mean numbers of soft and of burst pulses in a peaking time.

    A start is made of a soft and b burst pulses with the probability

        Poisson(a; soft) Poisson(b; burst) (a + b) / (soft + burst),

    and these probabilities weight the entries of `table`, which is `pile_up_table`.
    """
    result = np.zeros((followers.shape[0], followers.shape[1], 2))
    for row, plate in np.ndindex(followers.shape[:2]):
        soft, burst = followers[row, plate]
        total = soft + burst
        if total > MOST_PILED / 2:  # the distribution must fit into the table
            soft = soft * MOST_PILED / 2 / total
            burst = burst * MOST_PILED / 2 / total
            total = MOST_PILED / 2
        # The sums stop six sigma above the means.
        soft_terms = min(MOST_PILED, int(soft + 6 * math.sqrt(soft)) + 4)
        burst_terms = min(MOST_PILED, int(burst + 6 * math.sqrt(burst)) + 4) if burst else 1
        row_weight = math.exp(-total) / total
        for a in range(soft_terms):
            weight = row_weight
            for b in range(burst_terms):
                result[row, plate, 0] += weight * (a + b) * table[a, b, 0]
                result[row, plate, 1] += weight * (a + b) * table[a, b, 1]
                weight *= burst / (b + 1)
            row_weight *= soft / (a + 1)
    return result
