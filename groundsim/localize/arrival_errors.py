"""From the satellites' comparisons with each other to arrival times and their covariance.

A comparison gives a satellite's offset m from the others, with a variance V that holds the noise
of both. A satellite that has the share b of the stack is (1 - b) m from the mean of all, with the
variance (1 - b) V. That mean's own error is common to all times, and drops out on the sky. A
satellite with wide bins has no share. The template's noise is then an error that it has in common
with others of its kind.

Noise that is left in a template makes the likelihoods too narrow. It adds to the variance of the
score, which is the expected information I, but not to the mean curvature of ln L, which is the
observed information J. The variance is then I / J^2 (the sandwich estimate) and not 1 / J. So each
ln L is multiplied by J / I, with both summed over the satellites.

Times are in cells of the template's grid, unless their names end in `_s`.
"""

import numpy as np
from scipy.linalg import block_diag

from flightsw.numeric import Floats
from groundsim.localize.arrival import Comparison
from groundsim.localize.delays import Arrivals
from groundsim.localize.distortion import SIZES, pooled_sizes
from groundsim.localize.fit_state import FitState
from groundsim.localize.spectral_lag import lags_by_angle, lags_by_band_s
from groundsim.localize.template import Template

# J / I is itself noisy. These limits keep it from erasing the likelihoods or sharpening them much.
_TEMPER_LIMITS = (0.15, 1.3)
# What a distortion eps does to a time, in units of eps over the template's rms angular frequency.
# It is tuned on pulses that widen from their onset at lower energies.
_SHIFT_PER_DISTORTION = 0.75
# No part of a pulse moves further than this many durations, for a distortion of 1.
_LONGEST_TIMESCALE = 2.0
# Where the energies are known to differ, their lag accounts for the shift from a distortion of up
# to this many times its own variance, but for this share of it.
_EXPLAINED_BY_LAG, _UNEXPLAINED_SHARE = 10.0, 0.015


class Comparisons:
    """Those of one round of the fit.

    `information` [satellite, cell] is what each of `states` adds to the timing information of the
    stack, and `template` is that stack's.
    """

    def __init__(
        self,
        states: list[FitState],
        found: dict[FitState, Comparison],
        information: Floats,
        template: Template,
    ) -> None:
        self._found = list(found.values())
        self._template = template
        self._duration = duration = template.duration
        self._rows = [states.index(each) for each in found]
        self._totals = information.sum(axis=1)
        overlap = (information**2 / (information.sum(axis=0) + 1e-300)).sum(axis=1)
        self._others_share = (1 - overlap / (self._totals + 1e-300))[self._rows]  # 1 - b
        # The template's rms angular frequency, as the finer of the compared bins see it.
        frequency = np.quantile([each.rms_frequency for each in self._found], 0.75)
        self._frequency = max(float(frequency), 2 / duration)
        self.timed = list(found)
        # One that has nothing as good as itself to be compared with defines the origin.
        owner = states[int(self._totals.argmax())]
        if owner not in found and self._totals.max() > self._totals.sum() / 2:
            self.timed.append(owner)
        self._timed_rows = [states.index(each) for each in self.timed]

    def arrivals(self, step_s: float, epoch_s: float, direction: Floats | None) -> Arrivals:
        """Of the `timed` satellites, counted from `epoch_s`. `direction` is the last round's."""
        satellites = [each.spacecraft for each in self.timed]
        time = np.array([each.shift for each in self.timed])
        moments_s = zip(satellites, epoch_s + time * step_s, strict=True)
        position_km = np.array([each.position_at(moment_s) for each, moment_s in moments_s])
        offset, covariance = self._offsets_and_covariance(time[: len(self._found)])
        probability, squares = self._distortion_sizes()
        timescale = self._timescales()
        aliasing = self._others_share * [each.errors.aliasing_variance for each in self._found]
        if len(self.timed) > len(self._found):
            offset, aliasing = np.append(offset, 0), np.append(aliasing, 0)
            # The others' variances hold its noise already, so it adds little.
            own_variance = min(1 / self._totals.max(), covariance.diagonal().min() / 10)
            covariance = block_diag(covariance, own_variance)
        frequency_rad_s = self._frequency / step_s
        by_angle = lags_by_angle(
            self.timed, direction, epoch_s, self._template, step_s, frequency_rad_s
        )
        by_band_s = lags_by_band_s(satellites, frequency_rad_s, float(probability @ SIZES))
        lag_s = np.vstack([by_band_s, by_angle.sigma_s])
        share = self._totals[self._timed_rows] + 1e-300
        lag_s -= (lag_s @ share / share.sum())[:, None]
        lag_rad2 = ((lag_s * frequency_rad_s) ** 2).sum(axis=0)
        squares *= _SHIFT_PER_DISTORTION**2
        rest = squares - _EXPLAINED_BY_LAG * lag_rad2.mean()
        distorted = np.maximum(rest, _UNEXPLAINED_SHARE * squares) * timescale**2
        # In wide bins the same energies move a time further, by as much as their phase makes it.
        distorted += lag_rad2 * (timescale**2 - self._frequency**-2)
        return Arrivals(
            satellites=satellites,
            position_km=position_km,
            time_s=(time + offset) * step_s - by_angle.mean_s,
            covariance=covariance * step_s**2,
            probability=probability,
            rough_variance=(distorted + aliasing) * step_s**2,
            lag_s=lag_s,
            removed_s=by_angle.mean_s,
        )

    def _offsets_and_covariance(self, shifts: Floats) -> tuple[Floats, Floats]:
        found = self._found
        observed = sum(each.curvature for each in found)
        temper = np.clip(observed / sum(each.information for each in found), *_TEMPER_LIMITS)
        mean, variance = np.transpose([each.moments(temper) for each in found])
        mean += [each.errors.offset for each in found]
        variance += [each.errors.known_variance for each in found]
        # The template's noise that a satellite's own share of the stack does not account for.
        shared = [each.template_share for each in found] - (1 - self._others_share)
        shapes = np.array([each.noise_shape for each in found])
        shapes *= np.sqrt(np.maximum(shared, 0) * variance)[:, None]
        covariance = shapes @ shapes.T
        own = np.maximum(self._others_share * variance, 1.001 * covariance.diagonal())
        np.fill_diagonal(covariance, own + 1e-12)
        return self._others_share * (mean - shifts), covariance

    def _distortion_sizes(self) -> tuple[Floats, Floats]:
        """The probability of each size [size], and eps^2 [size, satellite] under it."""
        # A satellite's residuals are in those of the others too, so its evidence counts in part.
        evidence = self._others_share[:, None] * [each.errors.log_evidence for each in self._found]
        bands = {each.spacecraft.band_kev for each in self.timed}
        probability, squares = pooled_sizes(evidence, len(bands) == 1 and None not in bands)
        # Its difference from the others holds their mean distortion as well as its own.
        others = self._totals - np.diag(self._totals)[self._rows]
        squares /= 1 + (others**2).sum(axis=1) / (others.sum(axis=1) ** 2 + 1e-300)
        if len(self.timed) > len(self._found):
            squares = np.column_stack([squares, np.median(squares, axis=1)])
        return probability, squares

    def _timescales(self) -> Floats:
        """How far a distortion of 1 moves each time [satellite].

        Wide bins time the bulk of a pulse or its tail, and those move further than its onset.
        """
        frequency = np.full(len(self.timed), self._frequency)
        frequency[: len(self._found)] = [each.rms_frequency for each in self._found]
        least = 1 / (_LONGEST_TIMESCALE * self._duration)
        return np.asarray(1 / np.clip(frequency, least, self._frequency))
