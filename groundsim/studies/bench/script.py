"""The samples that a bench plays, and the sorting of the design's bins back to their causes.

A script is a row of stretches with pulses, between which the pins are quiet. A design hands a bin
over at most `latency_bins` after its end. So all that a stretch causes arrives between its start
and a known time after its end, and no clock of the design's own is needed to find it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flightsw.numeric import Flags, Floats, Ints
from groundsim.core.seeds import stream
from groundsim.spacecraft.detector.front_end import FrontEnd

_PIECE = 1 << 20  # samples; a longer stretch loses the tails that cross from one piece to the next
_PPS_WIDTH_S = 20e-6


class DeviceUnderTest(NamedTuple):
    """What a bench must know of the design."""

    plates: int
    channels_kev: Sequence[float]
    bin_samples: int
    latency_bins: int = 1
    edge_after_pps_s: float = 0.0


class Hits(NamedTuple):
    """Pulses, with times in samples from the start of their stretch."""

    plates: Ints
    times: Floats
    energies_kev: Floats


@dataclass(frozen=True)
class Stretch:
    first: int
    samples: int
    hits: Hits
    heard_by: int  # the sample by which all its bins have come


@dataclass(frozen=True)
class ReceivedBins:
    """The bins that a design gave."""

    arrivals: Ints  # [bin], the sample at which each came
    counts: Ints  # [bin, plate, channel]
    live_s: Floats | None  # [bin, plate]
    rejected: Ints  # [bin, plate], as piled up

    def rows(self, stretch: Stretch) -> Flags:
        return (self.arrivals > stretch.first) & (self.arrivals <= stretch.heard_by)

    def total(self, stretch: Stretch) -> Ints:
        """[plate, channel]."""
        return np.asarray(self.counts[self.rows(stretch)].sum(axis=0))


class Script:
    def __init__(
        self, design: DeviceUnderTest, front_end: FrontEnd, clock_error: float, seed: int
    ) -> None:
        self.design = design
        self.front_end = front_end
        self.rng = stream(seed, "bench", "plan")
        self._seed = seed
        self._second = front_end.clock_hz * (1 + clock_error)
        self.guard = (1 + design.latency_bins) * design.bin_samples
        self._first_pps = round(1.3 * design.bin_samples)
        self._stretches: list[Stretch] = []
        self.samples = self._first_pps + self.guard
        self._aligned_pps = 0

    def add(self, samples: int, hits: Hits, first: int | None = None) -> Stretch:
        """Append a stretch, at once or from the sample `first`."""
        first = self.samples if first is None else first
        self._stretches.append(Stretch(first, samples, hits, first + samples + self.guard))
        self.samples = self._stretches[-1].heard_by
        return self._stretches[-1]

    def drift_lsb(self, stretch: Stretch) -> float:
        """How far the pedestal has drifted in the middle of a stretch."""
        (level,) = self.front_end.quiet_level(stretch.first + stretch.samples // 2, 1)
        return float(level - self.front_end.pedestal_lsb)

    def pps_at(self, number: int) -> int:
        return self._first_pps + round(number * self._second)

    def next_aligned_pps(self) -> int:
        """The sample of the next pulse per second, whose second becomes a multiple of the bin."""
        self._aligned_pps = math.ceil((self.samples - self._first_pps) / self._second)
        return self.pps_at(self._aligned_pps)

    @property
    def first_bin(self) -> int:
        """The number, from the start of system time, of the bin in which the script starts."""
        second = round(self.front_end.clock_hz)
        bin_samples = self.design.bin_samples
        period_s = bin_samples // math.gcd(bin_samples, second)
        aligned_s = period_s * math.ceil((self._aligned_pps + 2) / period_s)
        return ((aligned_s - self._aligned_pps) * second - self._first_pps) // bin_samples

    def pieces(self) -> Iterator[tuple[Ints, Flags]]:
        """The ADC samples, [sample, plate], and the PPS pin."""
        at = 0
        for number, stretch in enumerate(self._stretches):
            yield from self._quiet(at, stretch.first)
            rng = stream(self._seed, "bench", number)
            at = stretch.first + stretch.samples
            for first in range(stretch.first, at, _PIECE):
                samples = min(_PIECE, at - first)
                times = stretch.hits.times + stretch.first - first
                columns = []
                for plate in range(self.design.plates):
                    own = (stretch.hits.plates == plate) & (times >= 0) & (times < samples)
                    energies_kev = stretch.hits.energies_kev[own]
                    columns.append(
                        self.front_end.waveform(first, samples, times[own], energies_kev, rng)
                    )
                yield np.stack(columns, axis=1), self._pps(first, samples)
        yield from self._quiet(at, self.samples)

    def _quiet(self, start: int, stop: int) -> Iterator[tuple[Ints, Flags]]:
        """No noise either, so that a simulator can run on without being woken."""
        for first in range(start, stop, _PIECE):
            samples = min(_PIECE, stop - first)
            level = self.front_end.digitised(self.front_end.quiet_level(first, samples))
            yield np.tile(level[:, None], self.design.plates), self._pps(first, samples)

    def _pps(self, first: int, samples: int) -> Flags:
        pin = np.zeros(samples, bool)
        for number in range(math.ceil(self.samples / self._second)):
            edge = self.pps_at(number) - first
            pin[max(edge, 0) : max(edge + round(_PPS_WIDTH_S * self.front_end.clock_hz), 0)] = True
        return pin
