"""The bias of the delays when a pulse's shape depends on energy, and its removal.

A plate that is lit at a slant, or through the spacecraft, sees a harder burst. If pulses come
earlier at high energy, its satellite seems to be nearer to the source. To first order, column j of
satellite k then measures the arrival time

    t[k, j] = t[k] + lag[channel of j] + slope hardness[plate of j].

The hardness is the mean channel number of the plate's burst counts, less that of all plates. Its
term is for what differs within a channel. Each t[k, j] comes from the column's part of the score
and of the information (see `arrival`), so the fit's delay is their weighted mean. The lags and the
slope are fitted to the differences within each satellite, which the direction does not affect.
The weighted mean of their terms is then that satellite's bias.

An error in a plate's energy scale changes its hardness too, but not when its pulses come. The
biases are therefore shrunk by the share of the hardness's variance that such errors explain, and
they have the error that this noise in the hardness implies.
"""

import numpy as np

from flightsw.numeric import Floats
from groundsim.localize.fit_state import FitState

# The prior sigma of a lag and of the slope, over the template's time scale. Widths that go as
# E^-0.4 give about this much from channel to channel.
_PRIOR_LAG = 0.4
# What a first-order correction leaves, as a fraction of its scatter between the satellites.
_LEFT_OVER = 0.15
# The scatter of a satellite's hardness from errors of 3% in its plates' energy scales.
_HARDNESS_NOISE = 0.025
_NOISE_SHARE = 0.5  # of that noise, which the shrinking leaves in the biases


def spectral_bias(states: list[FitState], timescale: float) -> tuple[Floats, Floats]:
    """Each satellite's bias and the error of that, [satellite] in cells, as is `timescale`.

    The states have just been compared with the template.
    """
    channels = states[0].channels
    if channels == 1:
        return np.zeros(len(states)), np.zeros(len(states))
    spectra = [each.significant_amplitude.reshape(-1, channels) for each in states]
    number = np.arange(channels)
    overall = np.average(number, weights=np.concatenate(spectra).sum(axis=0) + 1e-300)
    normal = np.eye(channels + 1) / (_PRIOR_LAG * timescale) ** 2
    right = np.zeros(channels + 1)
    means = []
    totals = []
    for state, spectrum in zip(states, spectra, strict=True):
        score, information = state.column_scores()
        hardness = spectrum @ number / (spectrum.sum(axis=1) + 1e-300) - overall
        terms = np.column_stack(
            [np.tile(np.eye(channels), (len(spectrum), 1)), np.repeat(hardness, channels)]
        )
        totals.append(information.sum() + 1e-300)
        means.append(information @ terms / totals[-1])
        normal += (terms - means[-1]).T * information @ (terms - means[-1])
        right += score @ (terms - means[-1])
    covariance = np.linalg.inv(normal)
    contrasts = np.array(means) - np.average(means, axis=0, weights=totals)
    bias = contrasts @ covariance @ right
    hardness = contrasts[:, -1]
    spread = np.average(hardness**2, weights=totals) + 1e-12
    slope = np.average(bias * hardness, weights=totals) / spread
    kept = spread**2 / (spread**2 + (2 * _HARDNESS_NOISE**2) ** 2)
    bias *= kept
    variance = np.einsum("ki,ij,kj->k", contrasts, covariance, contrasts)
    variance += _LEFT_OVER**2 * (np.average(bias**2, weights=totals) + bias**2)
    return bias, np.sqrt(variance + (_NOISE_SHARE * slope * _HARDNESS_NOISE) ** 2)
