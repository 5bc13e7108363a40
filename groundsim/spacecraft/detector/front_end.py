"""The waveform at a plate's ADC.

A deposit frees a Poisson number of photo-electrons, at times that follow the crystal's exponential
decay. The amplifier smooths each with one time constant, the rise. So the mean pulse is

    exp(-t / decay) - exp(-t / rise)

(Knoll 2010, section 9.VII), and its peak sets the scale. The samples also have a pedestal, a slow
drift and white noise. What exceeds the ADC's range is clipped, and a share of that charge comes
back as an undershoot. The crystal may have a second, slow decay. Its light is proportional to the
energy.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from flightsw.numeric import Floats, Ints

_DRIFT_PERIOD_S = 0.1  # assumed; far quicker than any change of temperature
_UNDERSHOOT_S = 5e-6  # assumed
_TAIL_LENGTHS = 12  # time constants after which a pulse is taken to be over


@dataclass(frozen=True)
class FrontEnd:
    decay_s: float
    electrons_per_kev: float
    rise_s: float
    noise_lsb: float
    lsb_per_kev: float  # at the peak of the mean pulse
    pedestal_lsb: float
    drift_lsb: float
    undershoot: float  # the share of the clipped charge that comes back
    clock_hz: float
    adc_bits: int
    slow_share: float = 0.0  # of the light
    slow_decay_s: float = 0.0

    def mean_pulse(self, samples: int) -> Floats:
        """That of 1 keV, in ADC steps, if it begins with the first sample."""
        ages = np.arange(samples + round(_TAIL_LENGTHS * self.rise_s * self.clock_hz))
        fast, slow = ((1 - kept) * kept**ages for kept in map(self._kept, self._decays_s))
        light = (1 - self.slow_share) * fast + self.slow_share * slow
        pulse = self._amplified(light)
        return np.asarray(pulse[:samples] * self.lsb_per_kev / pulse.max())

    @property
    def charge_per_kev(self) -> float:
        """The sum of the mean pulse's samples."""
        length = round(_TAIL_LENGTHS * (max(self._decays_s) + self.rise_s) * self.clock_hz) + 1
        return float(self.mean_pulse(length).sum())

    def waveform(
        self,
        first: int,
        samples: int,
        times: Floats,
        energies_kev: Floats,
        rng: np.random.Generator,
    ) -> Ints:
        """The samples from number `first` on, with pulses at `times`, in samples from there."""
        electrons = rng.poisson(energies_kev * self.electrons_per_kev)
        arrivals = np.repeat(times, electrons)
        decays_s = rng.choice(
            self._decays_s, len(arrivals), p=[1 - self.slow_share, self.slow_share]
        )
        arrivals = arrivals + rng.exponential(decays_s * self.clock_hz)
        light = np.bincount(arrivals.astype(np.int64), minlength=samples)[:samples]
        charge_per_electron = self.charge_per_kev / self.electrons_per_kev
        level = self._amplified(light * charge_per_electron) + self.quiet_level(first, samples)
        kept = self._kept(_UNDERSHOOT_S)
        clipped = np.maximum(level - ((1 << self.adc_bits) - 1), 0)
        undershoot = lfilter([self.undershoot * (1 - kept)], [1, -kept], clipped[:-1])
        level[1:] -= (clipped[1:] == 0) * undershoot
        return self.digitised(level + rng.normal(0, self.noise_lsb, samples))

    def digitised(self, level: Floats) -> Ints:
        return np.asarray(np.clip(np.rint(level), 0, (1 << self.adc_bits) - 1), np.uint16)

    def quiet_level(self, first: int, samples: int) -> Floats:
        """The pedestal and its drift, without noise."""
        phase = 2 * np.pi / (_DRIFT_PERIOD_S * self.clock_hz) * np.arange(first, first + samples)
        return np.asarray(self.pedestal_lsb + self.drift_lsb * np.sin(phase))

    @property
    def _decays_s(self) -> tuple[float, float]:
        return self.decay_s, self.slow_decay_s if self.slow_share else 0.0

    def _kept(self, time_constant_s: float) -> float:
        """The share of an exponential that is left after one sample."""
        return math.exp(-1 / (time_constant_s * self.clock_hz)) if time_constant_s else 0.0

    def _amplified(self, light: Floats) -> Floats:
        kept = self._kept(self.rise_s)
        return np.asarray(lfilter([1 - kept], [1, -kept], light))
