"""Particle events that can pass for a short burst. No source gives their rates; all figures are assumed."""

import bisect
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from groundsim.detector.illumination import Illumination, Pulses
from groundsim.detector.scintillator import PARTICLE_KEV, SOFT, Scintillator, draw_heights

SHOWERS_A_DAY = 2000.0  # of 10 pulses a plate or more
AFTERGLOWS_A_DAY_AND_PLATE = 300.0  # of 30 pulses or more
SHOWER_S = 200e-6
_SHOWER_OVER_LEVEL = 0.1
OVERLOAD_S = 200e-6  # for each factor e of afterglow above 10 pulses
_OVERLOAD_SCATTER = 0.25
_OVERLOAD_PULSE_S = 10.05e-6  # an overloaded plate fires again as soon as it can
_LONGEST_GLOW_S = 1.5


class Strike(NamedTuple):
    time_s: float
    plates: tuple[int, ...]
    pulses: int
    decay_s: float
    seed: int


@dataclass
class Showers:
    """Many pulses in several plates within 200 microseconds."""

    strikes: list[Strike]  # in time order
    scintillator: Scintillator
    cause: str = "shower"

    def shine(self, light: Illumination) -> None:
        for strike in _between(self.strikes, light.start_s, light.stop_s):
            rng = np.random.default_rng(strike.seed)
            hit = {}
            for plate in strike.plates:
                heights = draw_heights(self.scintillator, SOFT, strike.pulses, rng)
                heights[rng.random(strike.pulses) < _SHOWER_OVER_LEVEL] = PARTICLE_KEV
                hit[plate] = Pulses(
                    strike.time_s
                    - light.start_s
                    + np.sort(rng.uniform(0, SHOWER_S, strike.pulses)),
                    heights,
                )
            light.strikes.append(hit)


@dataclass
class Afterglows:
    """A heavy ion holds one plate over the upper level for a fraction of a millisecond; then the plate glows."""

    strikes: list[Strike]
    cause: str = "afterglow"

    def shine(self, light: Illumination) -> None:
        for strike in _between(self.strikes, light.start_s - _LONGEST_GLOW_S, light.stop_s):
            scatter = np.random.default_rng(strike.seed).lognormal(0, _OVERLOAD_SCATTER)
            overload_s = OVERLOAD_S * np.log(max(strike.pulses, 11) / 10) * scatter
            if strike.time_s >= light.start_s:
                times = strike.time_s - light.start_s + np.arange(0, overload_s, _OVERLOAD_PULSE_S)
                light.strikes.append(
                    {strike.plates[0]: Pulses(times, np.full(len(times), PARTICLE_KEV))}
                )
            left = np.exp(
                -np.clip((light.edges_s - strike.time_s - overload_s) / strike.decay_s, 0, 30)
            )
            light.rates(SOFT)[:, strike.plates[0]] -= strike.pulses * np.diff(left) / light.bin_s


def draw_showers(
    rng: np.random.Generator, first_s: float, last_s: float, plates: int, scale: float
) -> list[Strike]:
    strikes = []
    for time_s in poisson_times(rng, first_s, last_s, scale * SHOWERS_A_DAY):
        hit = rng.choice(plates, rng.integers(min(2, plates), plates + 1), replace=False)
        strikes.append(
            Strike(time_s, tuple(hit.tolist()), _size(rng, 10, 3000), 0.0, int(rng.integers(2**62)))
        )
    return strikes


def draw_afterglows(
    rng: np.random.Generator, first_s: float, last_s: float, plates: int, scale: float
) -> list[Strike]:
    return [
        Strike(
            time_s,
            (int(rng.integers(plates)),),
            _size(rng, 30, 30_000),
            10 ** rng.uniform(-3, -1),
            int(rng.integers(2**62)),
        )
        for time_s in poisson_times(
            rng, first_s, last_s, scale * AFTERGLOWS_A_DAY_AND_PLATE * plates
        )
    ]


def poisson_times(
    rng: np.random.Generator, first_s: float, last_s: float, per_day: float
) -> list[float]:
    return sorted(
        rng.uniform(first_s, last_s, rng.poisson(per_day * (last_s - first_s) / 86400)).tolist()
    )


def _size(rng: np.random.Generator, least: int, most: int) -> int:
    """The number larger than a size falls as one over it."""
    return int(least / rng.uniform(least / most, 1))


def _between(strikes: list[Strike], first_s: float, last_s: float) -> list[Strike]:
    return strikes[bisect.bisect_left(strikes, (first_s,)) : bisect.bisect_left(strikes, (last_s,))]
