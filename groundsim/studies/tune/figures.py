"""From trials to the figures of one candidate at one threshold."""

import itertools
import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from flightsw.numeric import Flags, Floats
from groundsim.core.errors import InputError
from groundsim.scenario.model import Scenario
from groundsim.studies.common import statistics
from groundsim.studies.tune.candidates import TuningOption
from groundsim.studies.tune.results import (
    CandidateFigures,
    CauseRate,
    Efficiency,
    RecordCost,
    ThresholdFigures,
)
from groundsim.studies.tune.trials import (
    BRIGHTEST_FLUX,
    FAINT_FLUXES,
    BackgroundTrial,
    BurstTrial,
    Latencies,
)

CAUSES = ("statistical", "shower", "afterglow", "belt", "flare", "fault", "data")
_PARTICLES = ("shower", "afterglow")
_ENOUGH = 10  # with fewer statistical triggers than this, their rate is extrapolated
_EXTRAPOLATION_FACTOR = 3.0
_LEAST_FALL = 2.0  # of the counts over the fitted thresholds; less gives no slope


@dataclass(frozen=True)
class Evidence:
    """One candidate's share of the trials."""

    scenario: Scenario
    candidate: TuningOption
    satellites: int
    days: float  # that would hold the trials' time in science mode
    false: list[dict[str, Counter[str]]]  # by threshold, and by the veto's state
    log_flux: Floats
    fired: list[Latencies]  # [burst]
    watching: Floats  # [burst], the satellites in science mode; a burst with none is left out
    duty_cycle: float
    cost: RecordCost
    flux_scale: float

    @classmethod
    def gather(
        cls,
        scenario: Scenario,
        candidates: list[TuningOption],
        satellites: int,
        backgrounds: list[BackgroundTrial],
        bursts: list[BurstTrial],
        cost: RecordCost,
        flux_scale: float,
    ) -> list["Evidence"]:
        duty_cycle = float(np.mean([burst.watching for burst in bursts])) / satellites
        bursts = [burst for burst in bursts if burst.watching]
        if len(bursts) < 3:
            raise InputError(
                f"only {len(bursts)} of the bursts found a satellite in science mode, which is too "
                "few to tune on; give more bursts, or a detector that the belt leaves usable"
            )
        days = sum(each.science_s for each in backgrounds) / 86400 / duty_cycle
        if not days:
            raise InputError("the background had no time in science mode; give more days")
        log_flux = np.log([burst.flux for burst in bursts])
        return [
            cls(
                scenario,
                candidate,
                satellites,
                days,
                [
                    {
                        state: sum(
                            (Counter(trial.tallies[number][level][state]) for trial in backgrounds),
                            Counter[str](),
                        )
                        for state in ("on", "off")
                    }
                    for level in range(len(candidate.thresholds))
                ],
                log_flux,
                [burst.latency_s[number] for burst in bursts],
                np.array([burst.watching for burst in bursts], float),
                duty_cycle,
                cost,
                flux_scale,
            )
            for number, candidate in enumerate(candidates)
        ]

    @property
    def _veto(self) -> bool:
        return self.scenario.trigger.veto

    def rows(self) -> list[ThresholdFigures]:
        return [self.row(level) for level in range(len(self.candidate.thresholds))]

    def row(self, level: int) -> ThresholdFigures:
        """The figures that every threshold gets."""
        rates, (low, high), extrapolated = self._false_rates(level)
        total = sum(rates.values())
        # A flare triggers all satellites at once; every other cause is local.
        network = self.satellites * (total - rates["flare"]) + rates["flare"]
        answering = self.satellites * self.duty_cycle
        single, anyone = self._shares(level)
        latencies = [list(burst[level][not self._veto].values()) for burst in self.fired]
        on, off = (
            sum(self.false[level][state][each] for each in _PARTICLES) for state in ("on", "off")
        )
        pairs = [burst[level] for burst in self.fired]  # who fired with the veto, and without
        caught = sum(len(without) for _, without in pairs)
        lost = sum(len(without.keys() - vetoing.keys()) for vetoing, without in pairs)
        seen = sum(bool(without) for _, without in pairs)
        missed = sum(bool(without) and not vetoing for vetoing, without in pairs)
        return ThresholdFigures(
            candidate=self.candidate.name,
            threshold=self.candidate.thresholds[level],
            false_per_day=total,
            false_per_day_low=low,
            false_per_day_high=high,
            extrapolated=extrapolated,
            false_counted=self._counts(level).total(),
            **{f"false_{cause}_per_day": rate for cause, rate in rates.items()},
            network_false_per_day=network,
            flux50=self._half_point(single),
            network_flux50=self._half_point(anyone),
            latency_s=_median([each for burst in latencies for each in burst]),
            network_latency_s=_median([min(burst) for burst in latencies if burst]),
            bytes_per_day=self._bytes_per_day(total),
            network_bytes_per_day=answering * self._bytes_per_day(network),
            particle_triggers_per_day_without_veto=off / self.days,
            particle_triggers_removed=1 - on / off if off else None,
            bursts_lost_to_veto=lost / caught if caught else None,
            bursts_lost_to_veto_high=statistics.binomial_interval(lost, caught)[1],
            network_bursts_lost_to_veto=missed / seen if seen else None,
        )

    def details(self, level: int) -> CandidateFigures:
        """The row, with intervals for the causes and the fluxes, and the efficiency curve."""
        single, anyone = self._shares(level)
        counts = self._counts(level)
        faint = self._faint
        days = self.days
        edges = np.append(np.geomspace(*FAINT_FLUXES, 10), [10, BRIGHTEST_FLUX])
        efficiency = []
        for low, high in itertools.pairwise(np.log(self.flux_scale * edges)):
            rows = (self.log_flux >= low) & (self.log_flux < high)
            if rows.any():
                efficiency.append(
                    Efficiency(
                        float(np.exp(self.log_flux[rows].mean())),
                        int(rows.sum()),
                        float(single[rows].mean()),
                        statistics.clustered_interval(single[rows], self.satellites),
                        float(anyone[rows].mean()),
                        statistics.binomial_interval(anyone[rows].sum(), rows.sum()),
                    )
                )
        return CandidateFigures(
            **vars(self.row(level)),
            algorithm=self.candidate.algorithm,
            parameters=self.candidate.parameters,
            band_kev=self.candidate.band_kev,
            best_settings=self.candidate.best_settings,
            efficiency_slope=statistics.logistic_fit(self.log_flux[faint], single[faint])[1],
            network_efficiency_slope=statistics.logistic_fit(self.log_flux[faint], anyone[faint])[
                1
            ],
            false_by_cause={
                each: CauseRate(
                    counts[each],
                    counts[each] / days,
                    statistics.poisson_interval(counts[each], days),
                )
                for each in CAUSES
            },
            flux50_interval=statistics.half_point_interval(self.log_flux[faint], single[faint]),
            network_flux50_interval=statistics.half_point_interval(
                self.log_flux[faint], anyone[faint]
            ),
            efficiency=efficiency,
            catches_bursts=bool(anyone[faint].any()),
        )

    def _counts(self, level: int) -> Counter[str]:
        return self.false[level]["on" if self._veto else "off"]

    @property
    def _faint(self) -> Flags:
        """The bursts that fix the half point; the bright ones are there to test the veto."""
        faint = self.log_flux < math.log(1.5 * FAINT_FLUXES[1] * self.flux_scale)
        return faint if faint.sum() > 2 else np.ones_like(faint)

    def _shares(self, level: int) -> tuple[Floats, Floats]:
        """For each burst: the share of the satellites that fired, and whether any did."""
        fired = np.array([len(burst[level][not self._veto]) for burst in self.fired])
        return fired / self.watching, (fired > 0).astype(float)

    def _half_point(self, shares: Floats) -> float | None:
        return statistics.half_point(self.log_flux[self._faint], shares[self._faint])

    def _false_rates(self, level: int) -> tuple[dict[str, float], tuple[float, float], bool]:
        """The rate of each cause, the interval of their sum, and whether one is extrapolated."""
        counts = self._counts(level)
        rates = {cause: counts[cause] / self.days for cause in CAUSES}
        low, high = statistics.poisson_interval(counts.total(), self.days)
        tail = self._statistical_tail(level) if counts["statistical"] < _ENOUGH else None
        if tail is not None:
            # The fit may not contradict what was counted.
            least, most = statistics.poisson_interval(counts["statistical"], self.days)
            rates["statistical"] = tail = min(max(tail, least), most)
            low, high = statistics.poisson_interval(
                counts.total() - counts["statistical"], self.days
            )
            low, high = low + tail / _EXTRAPOLATION_FACTOR, high + tail * _EXTRAPOLATION_FACTOR
        return rates, (low, high), tail is not None

    def _statistical_tail(self, level: int) -> float | None:
        """The logarithm of the statistical rate falls in a line with the threshold squared."""
        counts = np.array([self._counts(each)["statistical"] for each in range(len(self.false))])
        squares = np.array(self.candidate.thresholds) ** 2
        rows = np.flatnonzero((counts >= _ENOUGH) & (counts < 1000 * self.days))[-8:]
        if len(rows) < 3 or counts[rows[0]] < _LEAST_FALL * counts[rows[-1]]:
            return None
        slope, offset = np.polyfit(squares[rows], np.log(counts[rows]), 1, w=np.sqrt(counts[rows]))
        return float(np.exp(offset + slope * squares[level]) / self.days) if slope < 0 else None

    def _bytes_per_day(self, triggers_per_day: float) -> float:
        """One satellite's answer to so many false triggers. Records that overlap are sent once."""
        downlink = self.scenario.downlink
        recorded_s = -86400 * math.expm1(
            -triggers_per_day * (downlink.before_s + downlink.after_s) / 86400
        )
        return triggers_per_day * self.cost.quick_look + recorded_s * self.cost.record_per_s


def _median(values: list[float]) -> float | None:
    return float(np.median(values)) if values else None
