"""One satellite's state during the forward fit."""

from dataclasses import dataclass

import numpy as np

from flightsw.numeric import Floats
from groundsim.localize import folding
from groundsim.localize.window import SourceInterval

_PLATE_SIGMA = 1.5  # a plate below this adds only noise to the stack
_PILE_UP_DOUBT = 0.1


@dataclass
class FitState:
    """Bin edges are in cells of the template's grid."""

    cut: SourceInterval
    exposure: Floats
    start: Floats
    stop: Floats
    shift: float
    amplitude: Floats  # counts/s of each plate for a template of 1
    amplitude_sigma: Floats
    flux: Floats  # the template in its bins
    lags: tuple[float, float]
    stack_weight: float = 1.0
    others_flux: Floats | None = None  # the same, from the other satellites alone
    others_variance: Floats | None = None

    @property
    def lit(self) -> Floats:
        return np.where(self.amplitude > _PLATE_SIGMA * self.amplitude_sigma, self.amplitude, 0.0)

    @property
    def significance(self) -> float:
        return float(np.linalg.norm(self.lit / self.amplitude_sigma))

    def nonlinearity(self, flux: Floats) -> Floats:
        """How far the pile-up correction may be off in each bin and plate, as a share of the burst's rate."""
        lost = self.cut.view.pile_up_s * np.outer(np.maximum(flux, 0), self.lit)
        return np.asarray(lost * (_PILE_UP_DOUBT + lost))

    def combined(self, flux: Floats) -> tuple[Floats, Floats]:
        return folding.combine_plates(
            self.cut.curve.band_counts, self.cut.background, self.exposure, self.lit, flux
        )

    def project(self, flux: Floats, shape: Floats) -> tuple[Floats, Floats, Floats]:
        """Each plate's projection on a shape, its variance from counts, and that from the background fit."""
        sums = folding.project(
            self.cut.curve.band_counts,
            self.cut.background,
            self.exposure,
            self.lit,
            flux,
            shape,
            self.cut.basis,
        )
        return (
            sums[:, 0],
            sums[:, 1],
            np.einsum("pi,pij,pj->p", sums[:, 2:], self.cut.covariance, sums[:, 2:]),
        )
