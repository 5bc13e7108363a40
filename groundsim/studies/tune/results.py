"""What a trigger study measures. The fields' names are the keys of its JSON and its CSV columns.

Rates are for one satellite and day, unless they are the network's. Intervals are 95%.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from groundsim.core.lightcurve import LightCurve
from groundsim.formats.reading import Reading
from groundsim.formats.results import IF_SET, NOT_JSON, Json, as_json, stamped, write_csv
from groundsim.scenario.loading import changed, scenario_text
from groundsim.scenario.model import Scenario
from groundsim.studies.trigger.study import FileTrigger


@dataclass(frozen=True)
class RecordCost:
    """Bytes from one satellite: for a quick look, and for a second of full record."""

    quick_look: float
    record_per_s: float


@dataclass(frozen=True, kw_only=True)
class ThresholdFigures:
    """One candidate at one threshold."""

    candidate: str
    threshold: float
    false_per_day: float
    false_per_day_low: float
    false_per_day_high: float
    extrapolated: bool
    false_counted: int
    false_statistical_per_day: float
    false_shower_per_day: float
    false_afterglow_per_day: float
    false_belt_per_day: float
    false_flare_per_day: float
    false_fault_per_day: float
    false_data_per_day: float  # in measured data, whose causes are not known
    network_false_per_day: float
    flux50: float | None  # the peak flux at which half the bursts trigger
    network_flux50: float | None
    latency_s: float | None
    network_latency_s: float | None
    bytes_per_day: float
    network_bytes_per_day: float
    particle_triggers_per_day_without_veto: float
    particle_triggers_removed: float | None
    bursts_lost_to_veto: float | None
    bursts_lost_to_veto_high: float
    network_bursts_lost_to_veto: float | None


@dataclass(frozen=True)
class CauseRate:
    count: int
    per_day: float
    interval: list[float]


@dataclass(frozen=True)
class Efficiency:
    """The fraction of the bursts near one flux that trigger a given satellite, or any."""

    flux: float
    bursts: int
    satellite: float
    satellite_interval: list[float]
    network: float
    network_interval: list[float]


@dataclass(frozen=True, kw_only=True)
class CandidateFigures(ThresholdFigures):
    """The same at the threshold that was picked, in more detail."""

    algorithm: str
    parameters: dict[str, Any]
    band_kev: list[float] | None
    best_settings: str  # those of the last two that the study chose, in words
    efficiency_slope: float  # b of the fit 1 / (1 + (flux50 / flux)^b)
    network_efficiency_slope: float
    false_by_cause: dict[str, CauseRate]
    flux50_interval: list[float | None]
    network_flux50_interval: list[float | None]
    efficiency: list[Efficiency]
    catches_bursts: bool  # any of the faint ones, by which the candidates are compared
    meets_limit: bool | None = field(default=None, metadata=IF_SET)  # in the scan
    verdict: str | None = field(default=None, metadata=IF_SET)  # in the confirmation

    @property
    def title(self) -> str:
        return f"{self.candidate} ({self.best_settings})" if self.best_settings else self.candidate


@dataclass(frozen=True)
class Baseline:
    """The best of the other people's algorithms, and the winner's flux at 50% over its own."""

    candidate: str
    flux50_ratio: float


@dataclass(frozen=True)
class CoincidenceFigures:
    """The best setting in the whole network, on the faint bursts of the confirmation."""

    flux50: float | None
    flux50_interval: list[float | None]


@dataclass(frozen=True)
class DataTrigger(FileTrigger):
    candidate: str
    threshold: float
    known: bool


@dataclass(frozen=True)
class DataFigures:
    """The user's own background. `files` has a reading for each file and channel."""

    curve: LightCurve = field(metadata=NOT_JSON)
    duration_s: float
    watched_s: float
    bin_s: float
    supported_false_per_day: float  # the upper limit if there were no false trigger at all
    triggers: list[DataTrigger]
    files: list[Reading]


@dataclass(frozen=True)
class Limits:
    false_per_day: float | None
    bytes_per_day: float | None


@dataclass(frozen=True)
class BestSetting:
    candidate: str
    algorithm: str
    parameters: dict[str, Any]
    threshold: float
    band_kev: list[float] | None
    scenario: str = "best.toml"


@dataclass(frozen=True)
class TuneResult:
    scenario: Scenario = field(metadata=NOT_JSON)
    scans: list[list[ThresholdFigures]] = field(metadata=NOT_JSON)  # [candidate][threshold]
    ok: bool
    limits: Limits
    satellite_days: float
    bursts: int
    satellites: int
    duty_cycle: float  # in science mode. Only such satellites count in the fluxes and latencies.
    science_days: float  # of the background, in that mode
    record_bytes: RecordCost
    candidates: list[CandidateFigures]
    best: BestSetting | None
    confirmation: CandidateFigures | None
    confirmation_days: float | None
    baseline: Baseline | None
    coincidence: CoincidenceFigures | None
    data: DataFigures | None
    advice: list[str] = field(default_factory=list)

    def to_json(self) -> Json:
        return stamped(as_json(self))

    def write(self, folder: Path) -> None:
        if best := self.best:
            trigger = {
                key: getattr(best, key)
                for key in ("algorithm", "parameters", "threshold", "band_kev")
            }
            text = scenario_text(changed(self.scenario, trigger=trigger))
            (folder / best.scenario).write_text(text, encoding="utf-8")
        write_csv(folder / "thresholds.csv", [as_json(row) for rows in self.scans for row in rows])
        points = [_flat(each, point) for each in self.candidates for point in each.efficiency]
        write_csv(folder / "efficiency.csv", points)
        if self.data and self.data.triggers:
            rows = [
                as_json(each) | {"detectors": " ".join(each.detectors)}
                for each in self.data.triggers
            ]
            write_csv(folder / "data_triggers.csv", rows)


def _flat(candidate: CandidateFigures, point: Efficiency) -> Json:
    return {
        "candidate": candidate.candidate,
        "threshold": candidate.threshold,
        "flux": point.flux,
        "bursts": point.bursts,
        "satellite": point.satellite,
        "satellite_low": point.satellite_interval[0],
        "satellite_high": point.satellite_interval[1],
        "network": point.network,
        "network_low": point.network_interval[0],
        "network_high": point.network_interval[1],
    }
