"""What a survey predicts. The fields' names are the keys of its JSON.

An error is the radius that holds 68% of the misses. A list of errors has one for each flux bin.
"""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from flightsw.numeric import Floats
from groundsim.core.methods import Method
from groundsim.core.timescale import parse_utc
from groundsim.formats.results import IF_SET, INLINE, NOT_JSON, Json, as_json, stamped, write_csv
from groundsim.formats.skymap_fits import write_flat_maps
from groundsim.scenario.loading import scenario_text
from groundsim.scenario.model import Scenario
from groundsim.sky.population import FLUX_BINS
from groundsim.studies.survey import error_radius

RADII_DEG = (1.0, 3.0, 10.0)  # those of `Shares`
_BINS = range(1, len(FLUX_BINS) + 1)
COLUMNS = (
    "IN_VIEW",
    "AREA",
    *(f"{name}{number}" for name in ("ERROR", "MINOR") for number in _BINS),
)


@dataclass(frozen=True)
class SkyStatistics:
    """Maps [pixel, column], and their statistics over the sky."""

    maps: Floats = field(metadata=NOT_JSON)
    mean_error_deg: list[float]
    best_error_deg: list[float]
    p50_error_deg: list[float]
    p90_error_deg: list[float]
    worst_error_deg: list[float]
    satellites_in_view_mean: float
    effective_area_cm2_mean: float

    @classmethod
    def of(cls, maps: Floats) -> "SkyStatistics":
        radii = maps[:, error_radius.RADIUS : error_radius.MINOR_AXIS]
        best, median, p90, worst = np.quantile(radii, [0, 0.5, 0.9, 1], axis=0).tolist()
        in_view, area = (
            float(maps[:, each].mean()) for each in (error_radius.IN_VIEW, error_radius.AREA)
        )
        return cls(maps, radii.mean(axis=0).tolist(), best, median, p90, worst, in_view, area)


@dataclass(frozen=True)
class BeltBackground:
    """The belt's counts in 25-150 keV before dead time, over all satellites and times."""

    median_per_cm2_s: float
    mean_per_cm2_s: float
    peak_per_cm2_s: float
    clean_fraction: float


@dataclass(frozen=True)
class Availability:
    """A satellite is usable unless it is in safe mode. The last three are series in time."""

    duty_cycle: float  # a satellite's share of the time in science mode
    usable_fraction: float
    usable_mean: float
    time_by_usable: list[float]  # the share of the time with 0, 1, 2 and more usable satellites
    time_s: list[float]
    in_science: list[int]
    usable: list[int]


@dataclass(frozen=True)
class Shares:
    """Of all short bursts in the flux bins: those that trigger, and those that miss by less."""

    detected: float
    within_1_deg: float
    within_3_deg: float
    within_10_deg: float

    @property
    def merit(self) -> float:
        """The measure of a placement or a design under the belt."""
        return (self.within_1_deg + self.within_3_deg + self.within_10_deg) / 3


@dataclass(frozen=True)
class ShareVerification:
    """The same shares among bursts that went through the whole emulator."""

    bursts: int
    shares: Shares
    intervals: list[list[float]]  # 95%, for each share in turn
    agrees: bool  # whether every predicted share lies in its interval
    localized: int
    in_68: int
    in_90: int


@dataclass(frozen=True)
class DesignFigures:
    shield: str
    crystal: str
    channels_kev: list[float]
    tiles: int
    area_cm2: float  # of the largest plate
    mass_kg: float
    median_per_cm2_s: float
    duty_cycle: float
    shares: Shares


@dataclass(frozen=True)
class FailureLoss:
    satellite: str
    error_ratio: list[float]  # the mean error without it, over that with all


@dataclass(frozen=True)
class Placement:
    equipped: list[str]
    mask: str | None
    mean_error_deg: list[float]
    shares: Shares | None = field(default=None, metadata=IF_SET)


@dataclass(frozen=True)
class Verification:
    """Predictions against bursts that went through the whole emulator."""

    bursts: int
    achieved_over_predicted: float
    interval: list[float]
    not_localized: int
    predicted_deg: float
    achieved_deg: float
    predictions_deg: list[float]
    misses_deg: list[float]


@dataclass(frozen=True)
class SurveyResult:
    scenario: Scenario = field(metadata=NOT_JSON)
    method: Method
    satellites: list[str]
    flux_bins: tuple[tuple[float, float], ...]
    orbit: SkyStatistics = field(metadata=INLINE)
    no_position_share: list[float]
    moment: SkyStatistics
    orbit_s: float
    efficiency: list[float] | None
    timing_mean_error_deg: list[float] | None = field(metadata=IF_SET)
    failures: list[FailureLoss] | None = field(metadata=IF_SET)
    placement: Placement | None = field(metadata=IF_SET)
    verification: Verification | None = field(metadata=IF_SET)
    background: BeltBackground
    availability: Availability | None = field(default=None, metadata=IF_SET)
    shares: Shares | None = field(default=None, metadata=IF_SET)
    share_verification: ShareVerification | None = field(default=None, metadata=IF_SET)
    designs: list[DesignFigures] | None = field(default=None, metadata=IF_SET)

    def to_json(self) -> Json:
        return stamped(as_json(self))

    def write(self, folder: Path) -> None:
        (folder / "scenario.toml").write_text(scenario_text(self.scenario), encoding="utf-8")
        for name, part in (("moment", self.moment), ("orbit", self.orbit)):
            maps = dict(zip(COLUMNS, part.maps.T, strict=True))
            write_flat_maps(folder / f"{name}.fits", maps, parse_utc(self.scenario.epoch))
        rows = [
            {"span": span, "flux_bin": number + 1, "flux_low": low, "flux_high": high}
            | {key: values[number] for key, values in part.items() if key.endswith("_error_deg")}
            for span, part in (("orbit", as_json(self)), ("moment", as_json(self.moment)))
            for number, (low, high) in enumerate(self.flux_bins)
        ]
        write_csv(folder / "summary.csv", rows)
        if self.designs:
            designs = as_json(self.designs)
            for design in designs:
                design.update(design.pop("shares"))
            write_csv(folder / "designs.csv", designs)
