"""The trigger as one stream: background, algorithm, threshold and veto.

Theory of operation
-------------------
Each block of bins goes through the background filter and the algorithm, which gives every bin a
score and the length of its best window. A bin whose score reaches the threshold is a crossing. It
is queued until a few more bins have arrived, and the veto then rules on it.

One excess makes many crossings, so a state machine decides which of them become detections:

    ARMED    The veto rules, and either ruling is reported. Next comes FIRED or VETOED.
    VETOED   The veto rules again every 0.1 s. Only a pass is reported, and it leads to FIRED.
    FIRED    Crossings are ignored.

A crossing that follows a quiet time finds the machine ARMED again. All times are counted in bins
from the first that the trigger saw, so results do not depend on how the stream is cut into blocks.
"""

import enum
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from flightsw.numeric import Floats, Ints, kernel
from flightsw.trigger.band import InBand
from flightsw.trigger.history import History
from flightsw.trigger.interface import LONGEST_WINDOW_S, SCORE_FLOOR, Algorithm, Setup
from flightsw.trigger.veto import Veto

# The veto waits this long, to tell a spike from the start of a burst. It delays every trigger.
_CONFIRM_S = 0.024
_LEAST_CONFIRM_BINS = 4  # the spike test looks this far ahead
# After a longer window the veto also waits half the window, at most `_QUIET_S`. A ramp of the
# background shows on all plates by then.
_SLOW_WINDOW_S = 0.7
# The score must stay under threshold this long before the trigger can fire again. A shorter time
# would report more pulses of one burst as new bursts.
_QUIET_S = 2.0
# How often a vetoed excess is examined again, so that it cannot hide a burst.
_RECHECK_S = 0.1


@dataclass(frozen=True)
class Detection:
    """A threshold crossing. Bins are counted from the first that the trigger saw."""

    fired: int  # bins seen when the score crossed the threshold
    decided: int  # bins seen when the veto had ruled
    window_bins: int
    score: float
    significance: float
    plates: int  # a bit for each plate with an excess
    spectrum: int  # of the pattern that fits best
    veto: Veto


class _State(enum.Enum):
    ARMED = enum.auto()
    VETOED = enum.auto()
    FIRED = enum.auto()


@dataclass
class _Discriminator:
    """The state machine for one threshold. Times are in bins seen."""

    threshold: float
    veto_enabled: bool
    state: _State = _State.ARMED
    last_crossing: int = 0
    last_decision: int = 0
    next_check: int = 0
    last_veto: Veto = Veto.NONE  # since it was armed
    # The crossings that await a ruling, [crossing, 3]: time, window in bins, and score.
    pending: Floats = field(default_factory=lambda: np.zeros((0, 3)))


class Trigger:
    """Turns bins into detections, for one or several settings in one pass.

    A setting is a threshold and whether the veto is on. Nothing before the threshold depends on
    it, so each setting gives exactly what a trigger of its own would.
    """

    def __init__(
        self,
        setup: Setup,
        algorithm: Algorithm,
        settings: Sequence[tuple[float, bool]],
        history: History | None = None,
    ) -> None:
        self._algorithm = algorithm
        self.history = history or History(setup)
        self._band = algorithm.band if isinstance(algorithm, InBand) else (0, setup.channels)
        self._wants_channels = getattr(algorithm, "wants_channels", False)
        self._own_background = getattr(algorithm, "own_background", False)
        if not (self._wants_channels or self._own_background):
            self.history.add_band(*self._band)
        self._discriminators = [_Discriminator(*each) for each in settings]
        self.retune(settings)
        # These durations are in bins.
        self._confirm = max(_LEAST_CONFIRM_BINS, setup.bins(_CONFIRM_S))
        self._quiet = setup.bins(_QUIET_S)
        self._recheck = setup.bins(_RECHECK_S)
        self._slow_window = setup.bins(_SLOW_WINDOW_S)
        self._longest = setup.bins(LONGEST_WINDOW_S)

    def retune(self, settings: Sequence[tuple[float, bool]]) -> None:
        """Change the settings, from the next bin on."""
        for machine, (threshold, veto) in zip(self._discriminators, settings, strict=True):
            machine.threshold, machine.veto_enabled = checked_threshold(threshold), veto
        self._lowest = min(threshold for threshold, _ in settings)
        if ignore_below := getattr(self._algorithm, "ignore_below", None):
            ignore_below(self._lowest)

    def feed(
        self, counts: Floats | Ints, livetime_fraction: Floats, particles: Floats | Ints
    ) -> list[list[Detection]]:
        """Take the next bins, as `History.feed` does, and return each setting's detections."""
        self.history.feed(counts, livetime_fraction, particles)
        return self.search()

    def search(self) -> list[list[Detection]]:
        """The same for the history's latest bins. Triggers that share one call this."""
        self._queue_crossings(*self.scores())
        return self._decide_all(finishing=False)

    def scores(self) -> tuple[Floats, Ints]:
        """Give the algorithm the history's latest bins, and return what it does."""
        band = slice(*self._band)
        if self._own_background:
            counts, livetime = self.history.raw
            counts = counts[:, :, band]
            arrays = [counts if self._wants_channels else counts.sum(axis=2), livetime]
        elif self._wants_channels:
            arrays = [np.ascontiguousarray(each[:, :, band]) for each in self.history.channels]
        else:
            arrays = list(self.history.bands[self._band])
        score, window = self._algorithm.score(*arrays)
        if not np.shape(score) == np.shape(window) == arrays[0].shape[:1]:
            raise ValueError(
                "a trigger algorithm must return one score and one window length for each bin"
            )
        return score, window

    def finish(self) -> list[list[Detection]]:
        """Rule on crossings in the last few bins, since no more will come."""
        return self._decide_all(finishing=True)

    def _queue_crossings(self, score: Floats, window: Ints) -> None:
        rows = np.flatnonzero(score >= self._lowest)
        if self._own_background and len(rows):  # The veto cannot rule without our estimate.
            rows = rows[self.history.total.expected[rows].any(axis=1)]
        if not len(rows):
            return
        windows = np.clip(window[rows], 1, self._longest)
        times = rows + self.history.seen - len(score) + 1
        crossings = np.column_stack([times, windows, score[rows]]).astype(float, copy=False)
        highest = crossings[:, 2].max()
        for each in self._discriminators:
            if each.threshold <= highest:
                each.pending = _queued(each.pending, crossings, each.threshold)

    def _decide_all(self, finishing: bool) -> list[list[Detection]]:
        return [
            self._decide(each, finishing) if each.pending.size else []
            for each in self._discriminators
        ]

    def _decide(self, machine: _Discriminator, finishing: bool) -> list[Detection]:
        """Run the state machine over its pending crossings, as far as the bins seen allow."""
        pending = machine.pending
        times = machine.pending[:, 0]
        rearming = _rearming(pending, machine.last_crossing, self._quiet).tolist()
        found = []
        at = 0
        while at < len(times):
            if rearming and rearming[0] == at:
                machine.state, machine.last_veto = _State.ARMED, Veto.NONE
                rearming.pop(0)
            # A bright burst crosses in every bin, so crossings that need no ruling are jumped over.
            if machine.state is _State.FIRED:
                at = rearming[0] if rearming else len(times)
                continue
            time, length, score = pending[at].tolist()
            fired = int(time)
            window = int(length)
            if machine.state is _State.VETOED and fired < machine.next_check:
                at = min([int(times.searchsorted(machine.next_check)), *rearming[:1]])
                continue
            due = fired + self._confirmation_bins(window)
            if due > self.history.seen and not finishing:
                break
            at += 1
            if detection := self._rule(machine, fired, window, score, min(due, self.history.seen)):
                found.append(detection)
        if at:
            machine.last_crossing = int(times[at - 1])
            machine.pending = pending[at:]
        return found

    def _confirmation_bins(self, window: int) -> int:
        extra = min(window // 2, self._quiet) if window > self._slow_window else 0
        return self._confirm + extra

    def _rule(
        self, machine: _Discriminator, fired: int, window: int, score: float, decided: int
    ) -> Detection | None:
        """Apply the veto to one crossing and change state. Returns what is to be reported."""
        verdict = self.history.verdict(fired, window, decided)
        veto = verdict.veto if machine.veto_enabled else Veto.NONE
        if veto is Veto.NONE and verdict.upholds(machine.last_veto):
            veto = machine.last_veto  # Hysteresis: repeated tests would at last pass by chance.
        reported = veto is Veto.NONE or machine.state is _State.ARMED
        machine.state = _State.FIRED if veto is Veto.NONE else _State.VETOED
        machine.last_veto = veto
        # Decisions stay in time order, though a long window waits longer than a short one.
        machine.last_decision = max(machine.last_decision, decided)
        # Checks fall on a fixed grid, so that different settings can share a verdict.
        machine.next_check = (fired // self._recheck + 1) * self._recheck
        if not reported:
            return None
        return Detection(
            fired,
            machine.last_decision,
            window,
            score,
            verdict.significance,
            verdict.plates,
            verdict.spectrum,
            veto,
        )


@kernel
def _queued(pending: Floats, crossings: Floats, threshold: float) -> Floats:
    """The pending crossings, followed by the new ones that reach the threshold."""
    queue = np.empty((len(pending) + len(crossings), 3))
    count = 0
    for source, least in ((pending, -np.inf), (crossings, threshold)):
        for row in range(len(source)):
            for field_number in range(3):
                queue[count, field_number] = source[row, field_number]
            count += source[row, 2] >= least
    return queue[:count]


@kernel
def _rearming(pending: Floats, last_crossing: float, quiet: int) -> Ints:
    """The crossings that follow a quiet time.

    A window that reaches back to the last crossing may owe its score to the same excess.
    """
    found = np.empty(len(pending), np.int64)
    count = 0
    for row in range(len(pending)):
        pause = pending[row, 0] - (pending[row - 1, 0] if row else last_crossing)
        found[count] = row
        count += pause > quiet and pause > pending[row, 1]
    return found[:count]


def checked_threshold(threshold: float) -> float:
    if not (math.isfinite(threshold) and threshold >= SCORE_FLOOR):
        raise ValueError(f"a threshold must be at least {SCORE_FLOOR:g}")
    return float(threshold)
