"""One satellite's state during the forward fit. The symbols are those of `folding`."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flightsw.numeric import Floats
from groundsim.core.observation import SpacecraftData
from groundsim.localize import folding
from groundsim.localize.window import SourceInterval

# A plate with a less significant amplitude is probably unlit, and would add only noise.
_PLATE_SIGMA = 1.5
# The assumed relative error of the pile-up correction, while that correction is small.
_PILE_UP_ERROR = 0.1


class Projection(NamedTuple):
    """Each plate's excess projected on a shape, and the two parts of its variance, all [plate]."""

    value: Floats
    counting_variance: Floats
    background_variance: Floats


@dataclass
class FitState:
    """The current delay and amplitudes of one satellite. Times are in cells of the template."""

    interval: SourceInterval
    exposure_s: Floats  # [bin, plate]
    start: Floats  # [bin]
    stop: Floats  # [bin]
    shift: float  # the delay
    shift_range: tuple[float, float]  # the delays that are still worth trying
    amplitude: Floats  # [plate], counts/s for a template of 1
    amplitude_sigma: Floats  # [plate]
    flux: Floats  # [bin], the template folded into the bins
    stack_weight: float = 1.0  # below 1 if the bins are so wide that they would blur the template
    others_flux: Floats | None = None  # [bin], the flux that the other satellites predict
    others_variance: Floats | None = None  # [bin], the variance of that prediction

    @classmethod
    def initial(cls, interval: SourceInterval, grid: folding.TimeGrid) -> "FitState":
        """The state that the burst search gives, before there is a template."""
        curve = interval.curve
        earliest_s, latest_s = interval.delay_range_s
        return cls(
            interval=interval,
            exposure_s=curve.exposure_s,
            start=grid.position(curve.start_s),
            stop=grid.position(curve.stop_s),
            shift=interval.delay_s / grid.step_s,
            shift_range=(earliest_s / grid.step_s, latest_s / grid.step_s),
            amplitude=interval.excess_rate * interval.detected,
            # With so small an error, every plate that has an excess enters the first stack.
            amplitude_sigma=np.full(len(interval.excess_rate), 1e-9),
            flux=np.zeros(len(curve)),
        )

    @property
    def spacecraft(self) -> SpacecraftData:
        return self.interval.spacecraft

    @property
    def bin_width(self) -> float:
        """The typical width of its bins, in cells."""
        return float(np.median(self.stop - self.start))

    @property
    def significant_amplitude(self) -> Floats:
        """The amplitudes, with 0 for plates that hardly see the burst. This is the model's a."""
        return np.where(self.amplitude > _PLATE_SIGMA * self.amplitude_sigma, self.amplitude, 0.0)

    @property
    def significance(self) -> float:
        """The significances of its plates, added in quadrature."""
        return float(np.linalg.norm(self.significant_amplitude / self.amplitude_sigma))

    def fold(self, table: Floats, shift: float) -> Floats:
        """The flux [bin] at a shift, for the template whose `integral_table` is given."""
        return folding.fold(table, self.start, self.stop, shift)

    def pile_up_error(self, flux: Floats) -> Floats:
        """The error of the pile-up correction, as a fraction of the burst's rate, [bin, plate].

        The burst makes pile-up take the fraction x = pile_up_s a f of the counts. The correction
        is taken to be wrong by a part of x, and by x^2 for the higher orders that it may miss.
        """
        lost = self.spacecraft.pile_up_s * np.outer(np.maximum(flux, 0), self.significant_amplitude)
        return np.asarray(lost * (_PILE_UP_ERROR + lost))

    def signal_and_weight(self, flux: Floats) -> tuple[Floats, Floats]:
        """The plates combined into s and w [bin], with the variances that `flux` implies."""
        return folding.combine_plates(
            self.interval.curve.band_counts,
            self.interval.background,
            self.exposure_s,
            self.significant_amplitude,
            flux,
        )

    def project(self, flux: Floats, shape: Floats) -> Projection:
        """Project the excess on `shape` [bin], with the variances that `flux` implies."""
        sums = folding.project(
            self.interval.curve.band_counts,
            self.interval.background,
            self.exposure_s,
            self.significant_amplitude,
            flux,
            shape,
            self.interval.basis,
        )
        gradient = sums[:, 2:]
        propagated = np.einsum("pi,pij,pj->p", gradient, self.interval.covariance, gradient)
        return Projection(sums[:, 0], sums[:, 1], propagated)
