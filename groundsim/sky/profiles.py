"""The time profiles of bursts."""

from dataclasses import dataclass

import numpy as np

from flightsw.numeric import Floats

PEAK_WINDOW_S = 0.256
_STEPS_PER_TIME_CONSTANT = 40
_MOST_STEPS = 2_000_000
_TAIL = 14.0  # decay times after which a pulse is over

# Stern and Svensson (1996), as Greiner et al. (2022) quote them.
_CHILDREN = 1.2
_DELAY_IN_TIME_CONSTANTS = 4.0
_CHILD_LOG_RATIO = (-0.5, 0.0)
_SPONTANEOUS = 1.0
TIME_CONSTANTS_S = {"short": (0.010, 0.250), "long": (0.2, 26.0)}


@dataclass(frozen=True)
class Profile:
    """A flux against time from the onset, scaled to a mean of 1 over its brightest 256 ms."""

    time_s: Floats
    fluence_s: Floats  # the flux's integral up to each time

    @classmethod
    def from_flux(cls, time_s: Floats, flux: Floats) -> "Profile":
        fluence = np.append(0.0, np.cumsum((flux[1:] + flux[:-1]) / 2 * np.diff(time_s)))
        peak = (np.interp(time_s + PEAK_WINDOW_S, time_s, fluence) - fluence).max() / PEAK_WINDOW_S
        return cls(time_s, fluence / peak)

    def mean_flux(self, edges_s: Floats) -> Floats:
        """The mean between each two edges."""
        return np.asarray(
            np.diff(np.interp(edges_s, self.time_s, self.fluence_s)) / np.diff(edges_s)
        )

    def quantile_s(self, share: float) -> float:
        """When that share of the fluence has arrived."""
        return float(np.interp(share * self.fluence_s[-1], self.fluence_s, self.time_s))

    @property
    def t90_s(self) -> float:
        return self.quantile_s(0.95) - self.quantile_s(0.05)


def norris(time_s: Floats, rise_s: float, decay_s: float) -> Floats:
    """The pulse of Norris et al. (2005), which starts at 0 and has a peak of 1."""
    elapsed = np.maximum(time_s, 1e-12)
    return np.asarray(np.exp(2 * np.sqrt(rise_s / decay_s) - rise_s / elapsed - elapsed / decay_s))


def norris_profile(rise_s: float, decay_s: float) -> Profile:
    peak_s = np.sqrt(rise_s * decay_s)
    time_s = _grid(3 * peak_s + _TAIL * decay_s, min(peak_s, decay_s))
    return Profile.from_flux(time_s, norris(time_s, rise_s, decay_s))


def gaussian_profile(sigma_s: float) -> Profile:
    """Its onset is three sigma before the peak; the faint wing before that is kept."""
    time_s = _grid(12 * sigma_s, sigma_s / 10) - 3 * sigma_s
    return Profile.from_flux(time_s, np.exp(-0.5 * (time_s / sigma_s - 3) ** 2))


def avalanche_profile(kind: str, rng: np.random.Generator) -> Profile:
    """A `short` or `long` pulse avalanche of Norris pulses whose two time constants are equal.

    Amplitudes are uniform on 0 to 1. A child shorter than the least time constant is not born, which is what
    ends the avalanche.
    """
    shortest, longest = TIME_CONSTANTS_S[kind]
    count = 0
    while not count:
        count = int(rng.poisson(_SPONTANEOUS))
    parents = [
        (0.0, float(tau)) for tau in np.exp(rng.uniform(np.log(shortest), np.log(longest), count))
    ]
    pulses = []
    while parents:
        after, tau = parents.pop()
        start = after + rng.exponential(_DELAY_IN_TIME_CONSTANTS * tau)
        pulses.append((start, tau, rng.uniform()))
        children = tau * 10 ** rng.uniform(*_CHILD_LOG_RATIO, rng.poisson(_CHILDREN))
        parents += [(start, float(child)) for child in children if child >= shortest]
    onset = min(start for start, _, _ in pulses)
    time_s = _grid(max(start + _TAIL * tau for start, tau, _ in pulses) - onset, shortest)
    flux = np.zeros_like(time_s)
    for start, tau, amplitude in pulses:
        rows = slice(*np.searchsorted(time_s, [start - onset, start - onset + _TAIL * tau]))
        flux[rows] += amplitude * norris(time_s[rows] - start + onset, tau, tau)
    return Profile.from_flux(time_s, flux)


def _grid(length_s: float, time_constant_s: float) -> Floats:
    return np.linspace(
        0.0,
        length_s,
        min(_MOST_STEPS, int(length_s / time_constant_s * _STEPS_PER_TIME_CONSTANT) + 2),
    )
