"""What a light-curve reader is told, and its account of how it read a file."""

import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from groundsim.core.errors import InputWarning
from groundsim.core.lightcurve import LightCurve
from groundsim.core.timescale import format_utc

Values = Literal["counts", "rates"]
TimeUnit = Literal["s", "ms", "us", "ns", "min", "h", "d"]
Layout = Literal["bins", "events"]
CountColumns = Literal["detectors", "bands"]
Band = tuple[float, float]  # keV


@dataclass(frozen=True)
class CurveOptions:
    """What settles an ambiguous file, and how events are binned."""

    values: Values | None = None
    time_unit: TimeUnit | None = None
    layout: Layout | None = None
    band_kev: Band | None = None
    band_if_possible: bool = False
    event_bin_s: float = 0.001
    spelling: str = '{key} = "{value}"'  # how the caller's users write an option
    count_columns: CountColumns | None = None
    event_edge_tick: int | None = None  # where a bin begins, for events whose date is known
    expected_columns: int | None = None  # If a table has just so many, none is left out.
    band_is_stated: bool = False  # whether `band_kev` describes counts that have no energies

    def either(self, key: str, *values: str) -> str:
        options = (
            self.spelling.format(key=key, flag=key.replace("_", "-"), value=value)
            for value in values
        )
        return " or ".join(options)


@dataclass(frozen=True)
class TimeZero:
    """The moment from which a curve's times count."""

    source: str = "not stated"
    tick: int | None = None
    # A trigger time on a mission's clock, for a file that does not say when that clock started.
    clock: tuple[str, float] | None = None
    doubt: str | None = None  # it matters only when the file is set against another time

    def __str__(self) -> str:
        return self.source if self.tick is None else f"{format_utc(self.tick)} ({self.source})"


@dataclass(frozen=True)
class Reading:
    """How one file was read. `shift_s` was added to its times, and `summary` says it in a line."""

    file: str
    layout: Layout
    detectors: list[str]
    channels: int
    bin_s: float
    widest_bin_s: float
    time_zero: str
    time_zero_utc: str | None
    shift_s: float
    values: Values
    band_kev: Band | None
    notes: list[str]
    summary: str


@dataclass(frozen=True)
class CurveFile:
    """A curve on its file's own time axis."""

    path: Path
    curve: LightCurve
    layout: Layout
    values: Values
    zero: TimeZero
    band_kev: Band | None = None  # the energies that the curve holds, if they are known
    notes: list[str] = field(default_factory=list)
    # True if the narrow bins lie only around a burst, which summing to the widest would dilute.
    narrow_bins_matter: bool = False

    def reading(self, shift_s: float) -> Reading:
        names = list(self.curve.names)
        channels = self.curve.counts.shape[2]
        widths = self.curve.width_s
        live = self.curve.livetime_fraction.any(axis=1)
        most = float(f"{widths.max(where=live, initial=widths.min()):.5g}")
        least = float(f"{widths.min(where=live, initial=most):.5g}")
        width = f"{least:.4g} s" if most < 1.02 * least else f"{least:.4g} to {most:.4g} s"
        detectors = "1 detector" if len(names) == 1 else f"{len(names)} detectors"
        if len(names) > 1 or not (names[0] == self.path.name or names[0].isdigit()):
            detectors += f" ({', '.join(names)})"
        if channels > 1:
            detectors += f" with {channels} channels"
        if self.band_kev:
            detectors += f", {round(self.band_kev[0], 1):g}-{round(self.band_kev[1], 1):g} keV"
        parts = [
            f"{'events, counted' if self.layout == 'events' else self.values} in bins of {width}",
            detectors,
            f"time zero {self.zero}" + (f", shifted by {shift_s:+.6f} s" if shift_s else ""),
            *self.notes,
        ]
        return Reading(
            str(self.path),
            self.layout,
            names,
            channels,
            least,
            most,
            self.zero.source,
            None if self.zero.tick is None else format_utc(self.zero.tick),
            shift_s,
            self.values,
            self.band_kev,
            self.notes,
            f"{self.path}: {'; '.join(parts)}",
        )


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)
