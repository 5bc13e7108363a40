"""What `grbnet bench` needs to know of a design. These names keep working in later releases."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any


@dataclass(frozen=True)
class Settings:
    """What the design is to be configured for."""

    channels_kev: Sequence[float]
    bin_s: float
    start_s: float  # system time when `configure` returns, to within a bin; it is a bin's start
    decay_s: float
    rise_s: float
    lsb_per_kev: float  # at the peak of the mean pulse
    charge_per_kev: float  # the sum of that pulse's samples
    pedestal_lsb: float


@dataclass(frozen=True)
class Bin:
    counts: Sequence[Sequence[int]]  # [plate][channel]
    live_s: Sequence[float] | None = None  # [plate], if the design measures it
    rejected: Sequence[int] | None = None  # [plate], pulses in live time that piled up


class Adapter:
    """Subclass this. The bench drives the clock, reset, ADC and PPS pins, and you do the rest."""

    clock = "clk"
    reset: str | None = "rst"
    reset_level = 1
    # A pin for each plate; or one name for all, with the first plate in the lowest bits.
    adc: str | Sequence[str] = "adc"
    pps: str | None = "pps"
    # The other inputs, with their values until `configure` changes them.
    idle: Mapping[str, int] = MappingProxyType({})
    parameters: Mapping[str, object] = MappingProxyType({})  # or generics, of the top level
    plates = 1
    adc_bits = 14  # unsigned
    clock_hz = 12e6  # with a sample on each rising edge
    # Give these if the design fixes them. Otherwise they are the scenario's.
    channels_kev: Sequence[float] | None = None
    bin_s: float | None = None
    latency_bins = 1  # `next_bin` returns a bin at most so many bins after its end
    edge_after_pps_s = 0.0  # where the design means its bins' edges to be

    async def configure(self, dut: Any, settings: Settings) -> None:
        """Set the design up and start it. The reset has just ended."""

    async def next_bin(self, dut: Any) -> Bin:
        """Wait for the design's next bin, and decode it."""
        raise NotImplementedError("the adapter needs a method next_bin")
