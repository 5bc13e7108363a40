"""Faults of a detector, as sources in its scene."""

from dataclasses import dataclass

import numpy as np

from flightsw.numeric import Flags
from groundsim.core.seeds import stream
from groundsim.spacecraft.detector.illumination import Illumination
from groundsim.spacecraft.detector.scintillator import SOFT

_FLICKER_S = 0.1
_STORM_PULSE_S = 0.05  # the Gaussian sigma of a storm's pulses


@dataclass
class _PlateFault:
    plate: int
    first_s: float
    last_s: float
    diffuse_per_s: float  # of that plate
    cause = "fault"

    def _during(self, light: Illumination) -> Flags:
        return (light.edges_s[1:] > self.first_s) & (light.edges_s[:-1] < self.last_s)


class DeadPlate(_PlateFault):
    def illuminate(self, light: Illumination) -> None:
        if (rows := self._during(light)).any():
            if light.working is None:
                light.working = np.ones((light.bins, light.plates))
            light.working[rows, self.plate] = 0


@dataclass
class NoisyPlate(_PlateFault):
    """Extra counts that flicker at 10 Hz, with a mean of `factor` times the diffuse rate."""

    factor: float
    seed: int

    def illuminate(self, light: Illumination) -> None:
        if (rows := self._during(light)).any():
            step_of_bin = (light.edges_s[:-1][rows] // _FLICKER_S).astype(int)
            steps, which = np.unique(step_of_bin, return_inverse=True)
            # Each step has its own stream, so its level does not depend on how time is cut up.
            levels = np.array([stream(self.seed, "flicker", int(at)).exponential() for at in steps])
            mean = self.factor * self.diffuse_per_s
            light.rates(SOFT)[rows, self.plate] += mean * levels[which]


@dataclass
class TriggerStorm(_PlateFault):
    """Soft pulses in one plate, shaped like short bursts."""

    every_s: float

    def illuminate(self, light: Illumination) -> None:
        if (rows := self._during(light)).any():
            phase_s = (light.edges_s[1:][rows] - self.first_s) % self.every_s
            # A pulse peaks four sigma into its period, at twice the diffuse rate.
            shape = np.exp(-0.5 * (phase_s / _STORM_PULSE_S - 4) ** 2)
            light.rates(SOFT)[rows, self.plate] += 2 * self.diffuse_per_s * shape
