"""Finds and times a faint flash, which fills only a bin or two of curves with channels.

`scan` loses much of such a flash: its flanks hold few counts, and it leaves every channel free.
Here the background is the mean over 2 s, and each plate is fitted with the typical burst's
spectrum, as the flight's `spectral.fit` does. The statistic is the sum over the plates that have an
excess, and has the same distribution as that of `scan`, with the plates in place of the columns.

A few dozen counts give the forward fit no template. So a satellite's arrival time is the middle of
its best bin, or the edge between its best two, and only firm counterparts are used.
"""

import math
from typing import NamedTuple

import numpy as np

from flightsw.numeric import Floats
from flightsw.trigger.spectral import fit
from groundsim.core.observation import NotLocalizedError
from groundsim.localize.delays import Arrivals
from groundsim.localize.scan import OnOffScan, OnRegion, after_trials, minus_log_p
from groundsim.localize.search import Detection, find_burst

_WIDEST_BIN_S = 0.0095
_BACKGROUND_REACH_S = 1.0
_FLASH_REACH_S = 2.0  # the light time to the Moon, and a margin
_CANDIDATES = 4
_LEAST_STATISTIC = 9.0  # Below this, the Gaussian statistic stands in for the exact one.
_LEAST_SATELLITES = 3  # Showers look like flashes, and two satellites have one at once too often.
_BRIGHT_SIGMA = 14.0  # If the third best satellite has more, the forward fit does better.
_MOST_BESIDE = 0.3  # of a flash's counts, in the two bins on each side of its on region
_ERROR_IN_BINS = 0.35  # a little more than the 1 / sqrt(12) of a spike anywhere in a bin


class Flash(NamedTuple):
    detection: Detection
    arrivals: Arrivals


def find_faint_flash(
    scans: list[OnOffScan], search_s: tuple[float, float] | None, usual: Detection | None
) -> Flash | None:
    """`usual` is what the usual search found. Only a spike or nothing leads to this one."""
    if (usual and usual.width_s > 2 * _WIDEST_BIN_S) or not all(map(FlashScan.suits, scans)):
        return None
    first_s, last_s = (usual.time_s,) * 2 if usual else search_s or (-np.inf, np.inf)
    flashes = [FlashScan(each, first_s - _FLASH_REACH_S, last_s + _FLASH_REACH_S) for each in scans]
    try:
        detection = find_burst(flashes, search_s)
    except NotLocalizedError:
        return None
    by_name = {each.spacecraft.name: each for each in flashes}
    firm = [each for each in detection.counterparts if each.detected]
    if len(firm) < _LEAST_SATELLITES:
        return None
    sigmas, inside, beside = np.transpose(
        [by_name[each.spacecraft.name].shape_at(detection.time_s + each.delay_s) for each in firm]
    )
    bright = np.sort(sigmas)[-_LEAST_SATELLITES] > _BRIGHT_SIGMA
    if (bright and usual) or np.median(beside - _MOST_BESIDE * inside) > 0:
        return None
    satellites = [each.spacecraft for each in firm]
    delays_s = [each.delay_s for each in firm]
    bins_s = [
        each.curve.width_s[np.searchsorted(each.curve.start_s, detection.time_s + delay_s) - 1]
        for each, delay_s in zip(satellites, delays_s, strict=True)
    ]
    sigmas_s = np.multiply(_ERROR_IN_BINS, bins_s)
    return Flash(detection, Arrivals.independent(satellites, detection.time_s, delays_s, sigmas_s))


class FlashScan:
    """The statistic of each narrow bin, and of each pair of them, between two times."""

    def __init__(self, scan: OnOffScan, first_s: float, last_s: float) -> None:
        self.spacecraft = scan.spacecraft
        self.cumulative = scan.cumulative
        curve = self.spacecraft.curve
        spectra = self.spacecraft.response.face_on_cm2()
        rows = np.flatnonzero(
            (curve.width_s < _WIDEST_BIN_S) & (curve.start_s > first_s) & (curve.stop_s < last_s)
        )
        pairs = rows[:-1][np.diff(rows) == 1]
        start_s = curve.start_s[np.concatenate([rows, pairs])]
        stop_s = curve.stop_s[np.concatenate([rows, pairs + 1])]
        self._time_s = (start_s + stop_s) / 2
        self._half_s = (stop_s - start_s) / 2
        self._plates = len(spectra)
        self.trials = len(start_s) + 1
        self._statistic: Floats = np.zeros(0)
        if not len(rows):
            return
        excess, mean = (each.reshape(-1, *spectra.shape) for each in self._on(start_s, stop_s)[:2])
        weight = spectra * (mean > 0) / (mean + 1e-30)
        matched = np.maximum((weight * excess).sum(axis=2), 0)
        statistic = matched**2 / ((weight * spectra).sum(axis=2) + 1e-30)
        for row in np.flatnonzero(statistic.sum(axis=1) > _LEAST_STATISTIC):
            columns = zip(excess[row], mean[row], spectra, strict=True)
            statistic[row] = [fit(e, b, np.ones(len(b)), r) for e, b, r in columns]
        self._statistic = statistic.sum(axis=1)

    @staticmethod
    def suits(scan: OnOffScan) -> bool:
        response = scan.spacecraft.response
        in_channels = response.channels * len(response.names) == len(scan.spacecraft.curve.names)
        return in_channels and response.channels > 1 and all(response.tables)

    def _on(self, start_s: Floats, stop_s: Floats) -> tuple[Floats, Floats, Floats]:
        """The excess, the background and the exposure, each [on region, column]."""
        edges_s = (start_s - _BACKGROUND_REACH_S, start_s, stop_s, stop_s + _BACKGROUND_REACH_S)
        before, on, after = np.diff([self.cumulative.up_to(each) for each in edges_s], axis=0)
        counts, exposure_s = before + after
        mean = on[1] * (counts + 0.5) / (exposure_s + 1e-12) * (exposure_s > 10 * on[1])
        return on[0] - mean, mean, on[1]

    def shape_at(self, time_s: float) -> tuple[float, float, float]:
        """The sigma of the on region centred there, and the weighted excess in and beside it."""
        row = int(abs(self._time_s - time_s).argmin())
        halves_s = self._half_s[row] + np.array([0, 4]) * self._half_s.min()
        excess, mean, _ = self._on(time_s - halves_s, time_s + halves_s)
        spectra = self.spacecraft.response.face_on_cm2()
        lit = np.maximum(excess[0].reshape(spectra.shape).sum(axis=1, keepdims=True), 0)
        inside, around = excess @ ((lit * spectra).ravel() * (mean[0] > 0) / (mean[0] + 1))
        return math.sqrt(self._statistic[row]), float(inside), float(around - inside)

    def _candidate(self, row: int, trials: int = 1) -> OnRegion:
        single = minus_log_p(float(self._statistic[row]), self._plates)
        time_s = float(self._time_s[row])
        half_s = float(self._half_s[row])
        return OnRegion(after_trials(single, trials), time_s, half_s)

    def candidates(self, search_s: tuple[float, float], widest_s: float) -> list[OnRegion]:
        free = self._statistic * (search_s[0] <= self._time_s) * (self._time_s <= search_s[1])
        found: list[OnRegion] = []
        while len(found) < _CANDIDATES and free.any():
            found.append(self._candidate(int(free.argmax())))
            free[abs(self._time_s - found[-1].time_s) < 2 * _WIDEST_BIN_S] = 0
        return found

    def counterpart(self, candidate: OnRegion, max_delay_s: float) -> OnRegion | None:
        rows = np.flatnonzero(abs(self._time_s - candidate.time_s) <= max_delay_s)
        if not len(rows):
            return None
        return self._candidate(int(rows[self._statistic[rows].argmax()]), len(rows))

    def rates(self, time_s: float, cell_s: float) -> tuple[Floats, Floats]:
        excess, mean, exposure_s = (
            each[0] for each in self._on(np.array([time_s - cell_s]), np.array([time_s + cell_s]))
        )
        excess = np.where(excess > np.sqrt(mean), excess, 0)
        return excess / (exposure_s + 1e-12), mean / (exposure_s + 1e-12) + math.ulp(1.0)
