"""From trials to the figures of one candidate at one threshold."""

import itertools
import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from flightsw.numeric import Floats
from groundsim.scenario.model import Scenario
from groundsim.studies import statistics
from groundsim.studies.tune.trials import BRIGHTEST_FLUX, FAINT_FLUXES, Candidate, flux_scale

CAUSES = ("statistical", "shower", "afterglow", "belt", "flare", "fault")
_PARTICLES = ("shower", "afterglow")
_ENOUGH = 10  # with fewer statistical triggers than this, their rate is extrapolated
_EXTRAPOLATION_FACTOR = 3.0


@dataclass(frozen=True)
class Evidence:
    """One candidate's share of the trials."""

    scenario: Scenario
    candidate: Candidate
    satellites: int
    days: float
    false: list[dict[str, Counter[str]]]  # by threshold, and by the veto's state
    log_flux: Floats
    fired: list[Any]  # by burst, threshold and the veto's state: each satellite's latency
    cost: dict[str, float]

    @classmethod
    def gather(
        cls,
        scenario: Scenario,
        candidates: list[Candidate],
        satellites: int,
        days: float,
        backgrounds: list[Any],
        bursts: list[Any],
        cost: dict[str, float],
    ) -> list["Evidence"]:
        log_flux = np.log([burst["flux"] for burst in bursts])
        return [
            cls(
                scenario,
                candidate,
                satellites,
                days,
                [
                    {
                        state: sum(
                            (Counter(trial[number][level][state]) for trial in backgrounds),
                            Counter[str](),
                        )
                        for state in ("on", "off")
                    }
                    for level in range(len(candidate.thresholds))
                ],
                log_flux,
                [burst["latency_s"][number] for burst in bursts],
                cost,
            )
            for number, candidate in enumerate(candidates)
        ]

    @property
    def _veto(self) -> bool:
        return self.scenario.trigger.veto

    def row(self, level: int) -> dict[str, Any]:
        """The figures that every threshold gets."""
        false = self._false_rates(level)
        # A flare triggers all satellites at once; every other cause is local.
        network = (
            self.satellites * (false["false_per_day"] - false["false_flare_per_day"])
            + false["false_flare_per_day"]
        )
        single, anyone = self._shares(level)
        latencies = [list(burst[level][not self._veto].values()) for burst in self.fired]
        return {
            "candidate": self.candidate.name,
            "threshold": self.candidate.thresholds[level],
            **false,
            "network_false_per_day": network,
            "flux50": self._half_point(single),
            "network_flux50": self._half_point(anyone),
            "latency_s": _median([each for burst in latencies for each in burst]),
            "network_latency_s": _median([min(burst) for burst in latencies if burst]),
            "bytes_per_day": self._bytes_per_day(false["false_per_day"]),
            "network_bytes_per_day": self.satellites * self._bytes_per_day(network),
            **self._veto_figures(level),
        }

    def details(self, level: int) -> dict[str, Any]:
        """The row, with intervals for the causes and the fluxes, and the efficiency curve."""
        single, anyone = self._shares(level)
        counts, faint = self.false[level]["on" if self._veto else "off"], self._faint
        edges = np.log(
            flux_scale(self.scenario)
            * np.append(np.geomspace(*FAINT_FLUXES, 10), [10, BRIGHTEST_FLUX])
        )
        efficiency = []
        for low, high in itertools.pairwise(edges):
            rows = (self.log_flux >= low) & (self.log_flux < high)
            if rows.any():
                efficiency.append(
                    {
                        "flux": float(np.exp(self.log_flux[rows].mean())),
                        "bursts": int(rows.sum()),
                        "satellite": float(single[rows].mean()),
                        "satellite_interval": statistics.clustered_interval(
                            single[rows], self.satellites
                        ),
                        "network": float(anyone[rows].mean()),
                        "network_interval": statistics.binomial_interval(
                            anyone[rows].sum(), rows.sum()
                        ),
                    }
                )
        return self.row(level) | {
            "algorithm": self.candidate.algorithm,
            "parameters": self.candidate.parameters,
            "false_by_cause": {
                cause: {
                    "count": counts[cause],
                    "per_day": counts[cause] / self.days,
                    "interval": statistics.poisson_interval(counts[cause], self.days),
                }
                for cause in CAUSES
            },
            "flux50_interval": statistics.half_point_interval(self.log_flux[faint], single[faint]),
            "network_flux50_interval": statistics.half_point_interval(
                self.log_flux[faint], anyone[faint]
            ),
            "efficiency": efficiency,
        }

    @property
    def _faint(self) -> Any:
        """The bursts that fix the half point; the bright ones are there to test the veto."""
        faint = self.log_flux < math.log(1.5 * FAINT_FLUXES[1] * flux_scale(self.scenario))
        return faint if faint.sum() > 2 else np.ones_like(faint)

    def _shares(self, level: int) -> tuple[Floats, Floats]:
        """For each burst: the share of the satellites that fired, and whether any did."""
        fired = np.array([len(burst[level][not self._veto]) for burst in self.fired])
        return fired / self.satellites, (fired > 0).astype(float)

    def _half_point(self, shares: Floats) -> float | None:
        return statistics.half_point(self.log_flux[self._faint], shares[self._faint])

    def _false_rates(self, level: int) -> dict[str, Any]:
        state = "on" if self._veto else "off"
        counts = self.false[level][state]
        rates = {cause: counts[cause] / self.days for cause in CAUSES}
        low, high = statistics.poisson_interval(counts.total(), self.days)
        tail = self._statistical_tail(level, state) if counts["statistical"] < _ENOUGH else None
        if tail is not None:
            # The fit may not contradict what was counted.
            least, most = statistics.poisson_interval(counts["statistical"], self.days)
            rates["statistical"] = tail = min(max(tail, least), most)
            low, high = statistics.poisson_interval(
                counts.total() - counts["statistical"], self.days
            )
            low, high = low + tail / _EXTRAPOLATION_FACTOR, high + tail * _EXTRAPOLATION_FACTOR
        figures = {
            "false_per_day": sum(rates.values()),
            "false_per_day_low": low,
            "false_per_day_high": high,
        }
        return (
            figures
            | {"extrapolated": tail is not None, "false_counted": counts.total()}
            | {f"false_{cause}_per_day": rate for cause, rate in rates.items()}
        )

    def _statistical_tail(self, level: int, state: str) -> float | None:
        """The logarithm of the statistical rate falls in a line with the threshold squared."""
        counts = np.array([each[state]["statistical"] for each in self.false])
        squares = np.array(self.candidate.thresholds) ** 2
        rows = np.flatnonzero((counts >= _ENOUGH) & (counts < 1000 * self.days))[-8:]
        if len(rows) < 3:
            return None
        slope, offset = np.polyfit(squares[rows], np.log(counts[rows]), 1, w=np.sqrt(counts[rows]))
        return float(np.exp(offset + slope * squares[level]) / self.days) if slope < 0 else None

    def _veto_figures(self, level: int) -> dict[str, Any]:
        on, off = (
            sum(self.false[level][state][cause] for cause in _PARTICLES) for state in ("on", "off")
        )
        caught = sum(len(burst[level][1]) for burst in self.fired)
        lost = sum(len(burst[level][1].keys() - burst[level][0].keys()) for burst in self.fired)
        seen = sum(bool(burst[level][1]) for burst in self.fired)
        missed = sum(bool(burst[level][1]) and not burst[level][0] for burst in self.fired)
        return {
            "particle_triggers_per_day_without_veto": off / self.days,
            "particle_triggers_removed": 1 - on / off if off else None,
            "bursts_lost_to_veto": lost / caught if caught else None,
            "bursts_lost_to_veto_high": statistics.binomial_interval(lost, caught)[1],
            "network_bursts_lost_to_veto": missed / seen if seen else None,
        }

    def _bytes_per_day(self, triggers_per_day: float) -> float:
        """One satellite's answer to so many false triggers. Records that overlap are sent once."""
        downlink = self.scenario.downlink
        recorded_s = -86400 * math.expm1(
            -triggers_per_day * (downlink.before_s + downlink.after_s) / 86400
        )
        return triggers_per_day * self.cost["quick_look"] + recorded_s * self.cost["record_per_s"]


def _median(values: list[float]) -> float | None:
    return float(np.median(values)) if values else None
