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
_SLOW_S = (
    0.7  # after a longer window it waits half as long again, by when a ramp shows on all plates
)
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
    last_decision: int = 0
    next_check: int = 0
    standing: Veto = Veto.NONE  # the last veto since it was armed
    waiting: Floats = field(
        default_factory=lambda: np.zeros((3, 0))
    )  # crossings: bins seen, window, score


class Trigger:
    """Turns bins into detections, for one or several settings in one pass.

    A setting is a threshold and whether the veto is on. Nothing before the threshold depends on it, so each
    setting gives exactly what a trigger of its own would.
    """

    def __init__(
        self, setup: Setup, algorithm: Algorithm, settings: Sequence[tuple[float, bool]]
    ) -> None:
        self._setup, self._algorithm = setup, algorithm
        self._background = Background(setup)
        self.warm_up_s = self._background.warm_up_s
        self._channels = [
            _Channel(checked_threshold(threshold), veto) for threshold, veto in settings
        ]
        self._confirm = max(4, setup.bins(_CONFIRM_S))
        self._quiet, self._recheck = setup.bins(_QUIET_S), setup.bins(_RECHECK_S)
        self._slow = setup.bins(_SLOW_S)
        self._longest = setup.bins(LONGEST_WINDOW_S)
        self._lookback = max(8, setup.bins(AFTERGLOW_S))
        self._history: deque[tuple[int, tuple[Floats, ...]]] = deque()
        self._verdicts: dict[tuple[int, int], Verdict] = {}
        self.seen = 0
        self.expected: Floats = np.zeros(
            (0, len(setup.plates))
        )  # the background of the latest bins

    def retune(self, threshold: float, veto: bool) -> None:
        """Change the first setting, from the next bin on."""
        self._channels[0].threshold, self._channels[0].veto = checked_threshold(threshold), veto

    def feed(
        self, counts: Floats | Ints, livetime_fraction: Floats, particles: Floats | Ints
    ) -> list[list[Detection]]:
        """Take the next bins, and return each setting's detections.

        `counts` is [time, plate, channel], and the algorithm sees the sum of the channels. The
        other two are [time, plate]. The livetime fraction is 0 in a gap.
        """
        band = counts[:, :, 0] if counts.shape[2] == 1 else counts.sum(axis=2)
        values, livetime = band.astype(np.float32), livetime_fraction.astype(np.float32, copy=False)
        if not livetime.all():
            values[livetime == 0] = 0
        self.expected, uncertainty = self._background.predict(values, livetime)
        if not self.expected.all():
            values[self.expected == 0] = 0
        score, window = self._algorithm.score(values, self.expected, uncertainty)
        if np.shape(score) != (len(values),) or np.shape(window) != (len(values),):
            raise ValueError(
                "a trigger algorithm must return one score and one window length for each bin"
            )

        keep_from = self.seen - self._longest - self._lookback - self._confirm - self._quiet
        while len(self._history) > 1 and self._history[1][0] <= keep_from:
            self._history.popleft()
        self._history.append(
            (self.seen, (values, self.expected, uncertainty, np.asarray(particles, np.float32)))
        )
        rows = np.flatnonzero(score >= min(channel.threshold for channel in self._channels))
        if len(rows):
            crossings = np.stack(
                [rows + self.seen + 1, np.clip(window[rows], 1, self._longest), score[rows]]
            )
            highest = crossings[2].max()
            for channel in self._channels:
                if channel.threshold <= highest:
                    channel.waiting = np.concatenate(
                        [channel.waiting, crossings[:, crossings[2] >= channel.threshold]], axis=1
                    )
        self.seen += len(values)
        return self._decide_all(finishing=False)

    def finish(self) -> list[list[Detection]]:
        """Rule on crossings in the last few bins, since no more will come."""
        return self._decide_all(finishing=True)

    def _decide_all(self, finishing: bool) -> list[list[Detection]]:
        self._verdicts.clear()
        return [
            self._decide(channel, finishing) if channel.waiting.size else []
            for channel in self._channels
        ]

    def _decide(self, channel: _Channel, finishing: bool) -> list[Detection]:
        times, windows, scores = channel.waiting
        # A window that reaches back to the last crossing may owe its score to the same excess.
        pauses = times - np.append(channel.last_crossing, times[:-1])
        rearming = np.flatnonzero((pauses > self._quiet) & (pauses > windows)).tolist()
        found, at = [], 0
        while at < len(times):
            if rearming and rearming[0] == at:
                channel.state, channel.standing = _State.ARMED, Veto.NONE
                rearming.pop(0)
            fired, window, score = int(times[at]), int(windows[at]), float(scores[at])
            if channel.state is _State.FIRED or (
                channel.state is _State.VETOED and fired < channel.next_check
            ):
                next_check = (
                    len(times)
                    if channel.state is _State.FIRED
                    else int(times.searchsorted(channel.next_check))
                )
                at = min([next_check, *rearming[:1]])
                continue
            needed = (
                fired
                + self._confirm
                + (min(window // 2, self._quiet) if window > self._slow else 0)
            )
            if needed > self.seen and not finishing:
                break
            at += 1
            verdict = self._verdict(fired, window, min(needed, self.seen))
            channel.last_decision = max(channel.last_decision, min(needed, self.seen))
            veto = verdict.veto if channel.veto else Veto.NONE
            if veto is Veto.NONE and verdict.doubts >> channel.standing & 1:
                veto = channel.standing  # asking again and again must not wear a veto down
            if veto is Veto.NONE or channel.state is _State.ARMED:
                found.append(
                    Detection(
                        fired,
                        channel.last_decision,
                        window,
                        score,
                        verdict.significance,
                        verdict.plates,
                        veto,
                    )
                )
            channel.state = _State.FIRED if veto is Veto.NONE else _State.VETOED
            channel.standing = veto
            channel.next_check = (fired // self._recheck + 1) * self._recheck
        if at:
            channel.last_crossing, channel.waiting = int(times[at - 1]), channel.waiting[:, at:]
        return found

    def _verdict(self, fired: int, window: int, decided: int) -> Verdict:
        if (fired, window) not in self._verdicts:
            first = max(0, fired - window - self._lookback)
            data = np.empty((4, decided - first, len(self._setup.plates)))
            for at, arrays in self._history:
                low, high = max(first, at), min(decided, at + len(arrays[0]))
                for target, source in zip(data, arrays, strict=True) if low < high else ():
                    target[low - first : high - first] = source[low - at : high - at]
            self._verdicts[fired, window] = judge(
                self._setup, data, max(0, fired - window) - first, fired - first
            )
        return self._verdicts[fired, window]


def checked_threshold(threshold: float) -> float:
    if not (math.isfinite(threshold) and threshold >= SCORE_FLOOR):
        raise ValueError(f"a threshold must be at least {SCORE_FLOOR:g}")
    return float(threshold)
