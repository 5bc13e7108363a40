"""The timing error from structure that the bins do not resolve.

A spike within one bin could be anywhere in it, which is an error of w / sqrt(12) for a bin width w.
The counts cannot tell how large that error is: a spike and a pulse half a bin wide give nearly the
same template, but errors that differ tenfold. Each satellite's bins have another phase against the
burst, however, so the error s is independent between satellites, and shows as scatter about the
wavefront. With the statistical errors sigma and the weights u = 1 / (sigma^2 + s^2), the likelihood
of s, with the wavefront's three parameters integrated out, is

    L(s) = sqrt(prod(u) / mean(u)^3) exp(-chi2(s) / 2).

The error that is used is the rms of the posterior. Its prior reaches up to a limit that falls for
smooth bursts. The sharpness x is the bin width times the template's rms angular frequency.

A lone spike also shows its width d directly, in how often a bin edge splits it. Averaged over the
phases, its binned counts have the variance v = d / (6 w), in bins squared. The error of their
centroid is (w - d) / sqrt(12) = (1 - 6 v) w / sqrt(12), which is a floor for s.
"""

import math

import numpy as np

from groundsim.localize.delays import Delay, fit_wavefront, reconcile

_UNIFORM = 1 / math.sqrt(12)
# Below this sharpness the burst is resolved. Unless it is very bright, the error then hides in the
# noise, and is taken to grow as x^3.
RESOLVED_BELOW = 0.45
_RESOLVED_COEFFICIENT = 0.15
# A spike on top of a broad pulse has only this sharpness, and yet the whole uniform error.
_MAY_BE_A_SPIKE = 0.7
_LONE_SPIKE = 1.3  # the sharpness of a faint spike by itself
# The template of a spike adapts to a wrong wavefront, which hides some of the scatter. So the error
# is raised by a factor, and has a floor as a fraction of the uniform one. Both set in between once
# and twice `_MAY_BE_A_SPIKE`, and are tuned on pulses of 0.1 to 4 ms in bins of 3 ms.
_HIDDEN_SCATTER = 0.25
_SPIKE_FLOOR = 0.33
_LEAST_SATELLITES = 6  # With fewer, the scatter has under 3 degrees of freedom and says little.
# The values of s to try, over the limit. The prior is between flat and logarithmic, as 1 / sqrt(s).
_TRIALS = np.geomspace(0.02, 1.1, 12)


def unresolved_fraction(sharpness: float) -> float:
    """The most that the error can be, as a fraction of the uniform one."""
    return min(1.0, (sharpness / _MAY_BE_A_SPIKE) ** 2)


def aliasing_error_s(delays: list[Delay], bin_s: float, sharpness: float, spread: float) -> float:
    """The error s. `delays` hold the statistical errors and those of the clocks. `spread` is v."""
    limit_s = bin_s * _UNIFORM * unresolved_fraction(sharpness)
    if sharpness < RESOLVED_BELOW and limit_s < np.median([each.sigma_s for each in delays]):
        return bin_s * _UNIFORM * _RESOLVED_COEFFICIENT * sharpness**3
    # A wrong clock must not pass for scatter.
    sound = {each.name for each in reconcile([each.gaussian(limit_s) for each in delays])[0]}
    errors_s = limit_s * _TRIALS
    log_posterior = np.log(errors_s) / 2  # the prior, on logarithmic steps
    for number, error_s in enumerate(errors_s.tolist()):
        blurred = [each.gaussian(error_s) for each in delays if each.name in sound]
        if len(blurred) > 3:
            weights = np.array([each.sigma_s**-2 for each in blurred])
            log_norm = np.log(weights).sum() - 3 * math.log(weights.mean())
            log_posterior[number] += (log_norm - fit_wavefront(blurred).chi2) / 2
    posterior = np.exp(log_posterior - log_posterior.max())
    rms_s = math.sqrt(np.average(errors_s**2, weights=posterior))
    spikiness = float(np.clip(sharpness / _MAY_BE_A_SPIKE - 1, 0, 1))
    rms_s = min(rms_s * (1 + _HIDDEN_SCATTER * spikiness), errors_s[-1])
    floor = spikiness * min(1.0, max(_SPIKE_FLOOR, 1 - 6 * spread))
    if len(sound) < _LEAST_SATELLITES:
        floor = max(floor, min(1.0, (sharpness / _LONE_SPIKE) ** 3))
    return max(rms_s, bin_s * _UNIFORM * floor)
