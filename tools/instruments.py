"""Bursts as unlike instruments record them: simulated ones, and real ones that are split in two.

The simulation shares no code and no pulse shape with the emulator.
A burst has one to six pulses, each a gamma distribution in time. At the energy E a pulse is
(E / 100 keV)^-index times as wide from the same onset, and has a hardness of its own. Each
instrument has one curve, its own phase of bins, and a sloping background.
"""

import functools
import math
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import gammainc

from flightsw.clock import TICKS_PER_S
from flightsw.numeric import Floats
from groundsim.core.errors import InputWarning
from groundsim.core.lightcurve import LightCurve
from groundsim.core.observation import Observation, SpacecraftData
from groundsim.core.timescale import parse_utc
from groundsim.core.vectors import LIGHT_KM_S, aberrate, isotropic
from groundsim.formats.curves import read_curve
from groundsim.formats.reading import CurveOptions
from groundsim.orbits import earth

EPOCH = "2024-03-01T12:00:00Z"
# The bin widths in s, which the instruments take in turn. Without any, they are drawn.
BINS_S = {
    "0.1 ms": (1e-4,),
    "16 ms": (0.016,),
    "3 s": (3.0,),
    "3 to 768 ms": (0.003, 0.048, 0.192, 0.768),
    "50 ms and 2.95 s": (0.05, 2.95),
    "any": (),
}
BANDS = ("alike", "unlike", "unlike, stated")
_BANDS_KEV = ((25, 150), (80, 1400), (50, 300), (15, 80), (150, 600))
_BACKGROUND_PER_S = 2000.0
_MOST_BINS = 100_000


class Cell(NamedTuple):
    bins: str
    bands: str
    signal_to_noise: float  # of a typical instrument, before binning
    spacecraft: int
    index: float = 0.4  # the mean; a burst's own is up to a half more or less
    orders: tuple[float, float] = (1.2, 4.0)  # of the pulses; 1 starts with a step


class _Burst:
    def __init__(self, rng: np.random.Generator, scale_s: float, cell: Cell) -> None:
        index = cell.index
        count = int(rng.integers(1, 7))
        self.onset_s = np.append(0, rng.uniform(0, 3 * count * scale_s, count - 1))
        self.width_s = scale_s * 2.5 ** rng.uniform(-1, 1, count)
        self.order = rng.uniform(*cell.orders, count)
        self.fluence = self.width_s * rng.uniform(0.2, 1, count)
        self.hardness = rng.normal(0, index / 2, count)
        self.index = index * rng.uniform(0.5, 1.5)
        self.length_s = float((self.onset_s + 5 * self.width_s).max())

    def between(self, edges_s: Floats, energy_kev: float) -> Floats:
        """The fluence in each bin."""
        ratio = energy_kev / 100
        decay_s = self.width_s * ratio**-self.index / np.sqrt(self.order)
        since = np.clip((edges_s[:, None] - self.onset_s) / decay_s, 0, 50)
        return np.diff(gammainc(self.order, since) @ (self.fluence * ratio**self.hardness))

    def scale(self, energy_kev: float, signal_to_noise: float) -> float:
        """The factor on the fluence that gives a matched filter this significance."""
        edges_s = np.linspace(0, 2 * self.length_s, 400)
        shape = self.between(edges_s, energy_kev)
        background = _BACKGROUND_PER_S * edges_s[1]

        def excess(log_scale: float) -> float:
            counts = math.exp(log_scale) * shape
            return float((counts**2 / (counts + background)).sum() - signal_to_noise**2)

        return math.exp(brentq(excess, -20, 40))


def observe(cell: Cell, seed: int) -> tuple[Observation, Floats]:
    """An observation, and the ICRS direction of its burst.

    The pulses are 0.5 to 15 times as wide as the bins of the second finest instrument, and at least
    half a millisecond. The spacecraft are ten such widths of light time from the Earth, or 0.1 s.
    """
    rng = np.random.default_rng(seed)
    widths_s = np.resize(BINS_S[cell.bins] or 3e4 ** rng.random(99) * 1e-4, cell.spacecraft)
    scale_s = max(np.sort(widths_s)[1], 1e-3) * 0.5 * 30 ** rng.random()
    burst = _Burst(rng, scale_s, cell)
    direction = isotropic(rng)
    apparent = aberrate(direction, earth.orbital_beta(parse_utc(EPOCH) / TICKS_PER_S))
    first_band = int(rng.integers(len(_BANDS_KEV)))
    satellites = []
    for number, bin_s in enumerate(widths_s):
        band_kev = _BANDS_KEV[(first_band + number * (cell.bands != "alike")) % len(_BANDS_KEV)]
        energy_kev = math.sqrt(math.prod(band_kev))
        light_s = max(0.1, 10 * scale_s) * isotropic(rng)
        flank_s = max(2.0, 2 * burst.length_s, 20 * bin_s)
        bin_s = max(bin_s, (2 * flank_s + burst.length_s) / _MOST_BINS)
        edges_s = np.arange(-flank_s, burst.length_s + flank_s, bin_s) + bin_s * rng.random()
        scale = burst.scale(energy_kev, cell.signal_to_noise * 1.4 ** rng.uniform(-1, 1))
        slope = rng.uniform(-1, 1) * min(0.002, 0.1 / flank_s)
        mean = _BACKGROUND_PER_S * bin_s * (1 + slope * edges_s[1:])
        counts = rng.poisson(mean + scale * np.maximum(burst.between(edges_s, energy_kev), 0))
        curve = LightCurve(edges_s[:-1] - light_s @ apparent, counts)
        stated = band_kev if cell.bands == "unlike, stated" else None
        satellites.append(
            SpacecraftData(f"S{number}", curve, light_s * LIGHT_KM_S, band_kev=stated)
        )
    return Observation(EPOCH, satellites), direction


class RealSplit(NamedTuple):
    name: str
    path: str  # under the reference data
    span_s: tuple[float, float]
    bins_s: tuple[float, float]  # The file's own bins stay where they are wider.


_090510 = "bursts/glg_tte_n6_bn090510016_v00.txt.gz"
_200716 = "bursts/konus_GRB200716C.txt"
REAL_SPLITS = (
    RealSplit("GRB 090510", _090510, (-10, 10), (0.001, 0.001)),
    RealSplit("GRB 090510", _090510, (-10, 10), (0.002, 0.064)),
    RealSplit("GRB 090510", _090510, (-10, 10), (0.032, 0.032)),
    RealSplit("GRB 200716C", _200716, (-1, 30), (0.002, 0.016)),
    RealSplit("GRB 200716C", _200716, (-1, 30), (0.016, 0.256)),
    RealSplit("GRB 200415A", "grb200415a/gbm.thr", (-1, 1), (0.001, 0.004)),
    RealSplit("GRB 110721A", "gbm_background/n6.pha.gz", (-200, 300), (1.024, 3.072)),
)


def split(data: Path, case: RealSplit, seed: int) -> tuple[Observation, Floats]:
    """Two spacecraft that each got a random half of a real curve's counts, and their source."""
    rng = np.random.default_rng(seed)
    curve = _real_curve(data / case.path).between(*case.span_s)
    counts = np.rint(curve.band_counts[:, 0]).astype(int)
    half = rng.binomial(counts, 0.5)
    direction = isotropic(rng)
    apparent = aberrate(direction, earth.orbital_beta(parse_utc(EPOCH) / TICKS_PER_S))
    satellites = []
    for number, (own, bin_s) in enumerate(zip((half, counts - half), case.bins_s, strict=True)):
        groups = (curve.middle_s + bin_s * rng.random()) // bin_s
        firsts = np.flatnonzero(np.diff(groups, prepend=-np.inf))
        stop_s = curve.stop_s[np.append(firsts[1:], len(curve)) - 1]
        live = np.add.reduceat(curve.exposure_s[:, 0], firsts) / (stop_s - curve.start_s[firsts])
        light_s = max(0.1, 2 * max(case.bins_s)) * isotropic(rng)
        summed = LightCurve(
            curve.start_s[firsts],
            np.add.reduceat(own, firsts),
            stop_s=stop_s,
            livetime_fraction=np.minimum(live, 1),
        )
        moved = summed.shifted(float(-light_s @ apparent))
        satellites.append(SpacecraftData(f"S{number}", moved, light_s * LIGHT_KM_S))
    return Observation(EPOCH, satellites), direction


@functools.cache
def _real_curve(path: Path) -> LightCurve:
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        return read_curve(path, CurveOptions()).in_one_band()
