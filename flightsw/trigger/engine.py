"""The trigger as one stream: background, algorithm, threshold and veto."""

import enum
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from flightsw.numeric import Floats, Ints
from flightsw.trigger.background import Background
from flightsw.trigger.interface import LONGEST_WINDOW_S, SCORE_FLOOR, Algorithm, Setup
from flightsw.trigger.veto import AFTERGLOW_S, Verdict, Veto, judge

_CONFIRM_S = 0.024  # the veto waits this long, to tell a spike from the start of a burst
_QUIET_S = 2.0  # the score must stay under threshold this long before the trigger can fire again
_RECHECK_S = 0.1  # how often a vetoed excess is examined again, so that it cannot hide a burst


@dataclass(frozen=True)
class Detection:
    """A threshold crossing. Bins are counted from the first that the trigger saw."""

    fired: int  # bins seen when the score crossed the threshold
    decided: int  # bins seen when the veto had ruled
    window_bins: int
    score: float
    significance: float
    plates: int
    veto: Veto


class _State(enum.Enum):
    ARMED = enum.auto()  # a crossing is examined: to FIRED, or to VETOED, and either is reported
    VETOED = enum.auto()  # examined again now and then: to FIRED if it passes, to ARMED once quiet
    FIRED = enum.auto()  # to ARMED once quiet


@dataclass
class _Channel:
    """The state machine for one threshold."""

    threshold: float
    veto: bool
    state: _State = _State.ARMED
    last_crossing: int = 0
    next_check: int = 0
    pattern: bool = False
    waiting: deque[tuple[int, int, float]] = field(default_factory=deque)


class Trigger:
    """Turns bins into detections, for one or several settings in one pass.

    A setting is a threshold and whether the veto is on. Nothing before the threshold depends on it, so each
    setting gives exactly what a trigger of its own would.
    """

    def __init__(self, setup: Setup, algorithm: Algorithm, settings: Sequence[tuple[float, bool]]) -> None:
        self._setup, self._algorithm = setup, algorithm
        self._background = Background(setup)
        self.warm_up_s = self._background.warm_up_s
        self._channels = [_Channel(checked_threshold(threshold), veto) for threshold, veto in settings]
        self._confirm = max(4, setup.bins(_CONFIRM_S))
        self._longest = setup.bins(LONGEST_WINDOW_S)
        self._lookback = max(8, setup.bins(AFTERGLOW_S))
        self._history: deque[tuple[int, tuple[Floats, ...]]] = deque()
        self._verdicts: dict[tuple[int, int], Verdict] = {}
        self.seen = 0
        self.expected: Floats = np.zeros((0, len(setup.plates)))  # the background of the latest bins

    def retune(self, threshold: float, veto: bool) -> None:
        """Change the first setting, from the next bin on."""
        self._channels[0].threshold, self._channels[0].veto = checked_threshold(threshold), veto

    def feed(self, counts: Floats | Ints, live: Floats, particles: Floats | Ints) -> list[list[Detection]]:
        """Take the next bins, and return each setting's detections. `live` is 0 in a gap."""
        values = counts.astype(np.float32)
        if not live.all():
            values[live == 0] = 0
        self.expected, uncertainty = self._background.predict(values, live.astype(np.float32, copy=False))
        if not self.expected.all():
            values[self.expected == 0] = 0
        score, window = self._algorithm.score(values, self.expected, uncertainty)
        if np.shape(score) != (len(values),) or np.shape(window) != (len(values),):
            raise ValueError("a trigger algorithm must return one score and one window length for each bin")

        keep_from = self.seen - self._longest - self._lookback - self._confirm
        while len(self._history) > 1 and self._history[1][0] <= keep_from:
            self._history.popleft()
        self._history.append((self.seen, (values, self.expected, uncertainty, np.asarray(particles, np.float32))))
        rows = np.flatnonzero(score >= min(channel.threshold for channel in self._channels))
        for channel in self._channels if len(rows) else ():
            over = rows[score[rows] >= channel.threshold]
            lengths = np.clip(window[over], 1, self._longest).astype(int)
            channel.waiting.extend(
                zip((over + self.seen + 1).tolist(), lengths.tolist(), score[over].tolist(), strict=True)
            )
        self.seen += len(values)
        return self._decide_all(self.seen - self._confirm)

    def finish(self) -> list[list[Detection]]:
        """Rule on crossings in the last few bins, since no more will come."""
        return self._decide_all(self.seen)

    def _decide_all(self, until: int) -> list[list[Detection]]:
        self._verdicts.clear()
        return [self._decide(channel, until) if channel.waiting else [] for channel in self._channels]

    def _decide(self, channel: _Channel, until: int) -> list[Detection]:
        found = []
        quiet, recheck = self._setup.bins(_QUIET_S), self._setup.bins(_RECHECK_S)
        while channel.waiting and channel.waiting[0][0] <= until:
            fired, window, score = channel.waiting.popleft()
            if fired - channel.last_crossing > quiet:
                channel.state, channel.pattern = _State.ARMED, False
            channel.last_crossing = fired
            if channel.state is _State.FIRED or (channel.state is _State.VETOED and fired < channel.next_check):
                continue
            decided = min(fired + self._confirm, self.seen)
            verdict = self._verdict(fired, window, decided)
            veto = verdict.veto if channel.veto else Veto.NONE
            if veto is Veto.NONE and channel.pattern and verdict.doubtful:
                veto = Veto.PATTERN  # asking again and again must not wear a veto down
            if veto is Veto.NONE or channel.state is _State.ARMED:
                found.append(Detection(fired, decided, window, score, verdict.significance, verdict.plates, veto))
            channel.state = _State.FIRED if veto is Veto.NONE else _State.VETOED
            channel.pattern |= veto is Veto.PATTERN
            channel.next_check = (fired // recheck + 1) * recheck
        return found

    def _verdict(self, fired: int, window: int, decided: int) -> Verdict:
        if (fired, window) not in self._verdicts:
            first = max(0, fired - window - self._lookback)
            data = np.empty((4, decided - first, len(self._setup.plates)))
            for at, arrays in self._history:
                low, high = max(first, at), min(decided, at + len(arrays[0]))
                for target, source in zip(data, arrays, strict=True) if low < high else ():
                    target[low - first : high - first] = source[low - at : high - at]
            self._verdicts[fired, window] = judge(self._setup, data, max(0, fired - window) - first, fired - first)
        return self._verdicts[fired, window]


def checked_threshold(threshold: float) -> float:
    if not (math.isfinite(threshold) and threshold >= SCORE_FLOOR):
        raise ValueError(f"a threshold must be at least {SCORE_FLOOR:g}")
    return float(threshold)
