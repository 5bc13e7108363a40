"""Decides, from the other satellites' answers, what becomes of this satellite's candidates.

Theory of operation
-------------------
The trigger has a ladder of thresholds, from a faint one upwards. A crossing waits a moment for a
higher one, and then goes to all others as a question. Each answers with its evidence, -ln p.

By Fisher's method, M answers reach the sum S by chance with the probability Q(M, S), the upper
incomplete gamma function. The M + 1 satellites each have candidates like this one at the rate R, so

    (M + 1) R Q(M, S)

is the rate of chance coincidences as good as this. Under a limit, the candidate is confirmed. R is
all that the candidate itself counts for, and is higher if it is faint, or suspect to the veto, or
one of a storm. A bright candidate is rarer, but that lowers R only if there are few witnesses. Many
would see a bright burst well, and a lower R for each brightness would use the limit many times.

Until the patience ends, a satellite that has not answered counts as having seen nothing. After that
it is left out, and a late answer can still confirm.

A candidate that is not confirmed by then goes by its level and its number of witnesses:

                  no witness    one           more
    faint         nothing       nothing       nothing
    full          ACCEPTED      REPORTED      REPORTED
    strong        ACCEPTED      ACCEPTED      QUICK_LOOK
    suspect       REPORTED, or QUICK_LOOK if it is strong and has at most one witness

Two token buckets bound the questions, so that noise cannot use up those of stronger candidates.
"""

import enum
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from scipy import special

from flightsw.clock import TICKS_PER_S, ticks
from flightsw.coincidence.witness import LIFE, hit_rate_per_s
from flightsw.trigger.interface import SCORE_FLOOR
from flightsw.trigger.veto import Veto

FAINT, FULL, STRONG = range(3)  # the first levels of the ladder
# From the full threshold up. Witnesses in a high background need a bright burst's brightest window.
_FACTORS = (1, 2, 4, 8)
_GATHER = ticks(0.25)
_FAINT_PER_S = 300 / 86400  # assumed: noise and faint particles
_FEW_WITNESSES = 2
_TOKENS, _TOKEN_EVERY = 6, ticks(10)
_STORM_MEMORY, _USUAL_FAILURES = ticks(300), 2


@dataclass(frozen=True)
class CoincidenceConfig:
    peers: int  # the other satellites with detectors
    # A burst reaches two satellites within the sum of their reaches, which allow for their clocks.
    reach_ticks: int
    patience_ticks: int
    faint_share: float  # the faint threshold over the full one
    chance_per_day: float

    def ladder(self, threshold: float) -> list[float]:
        faint = max(self.faint_share * threshold, SCORE_FLOOR)
        return [faint, *(factor * threshold for factor in _FACTORS)]


class Crossing(NamedTuple):
    """A detection, with its times in ticks."""

    level: int
    fired: int
    window: int
    score: float
    significance: float
    plates: int
    spectrum: int
    veto: Veto


class Outcome(enum.Enum):
    ACCEPTED = enum.auto()  # All satellites send their data.
    QUICK_LOOK = enum.auto()  # This one alone sends a quick look.
    REPORTED = enum.auto()  # The ground only gets word of it.


Ruling = tuple[Crossing, Outcome]


@dataclass
class _TriggerCandidate:
    crossing: Crossing
    asked: int
    answers: dict[int, float | None] = field(default_factory=dict)  # None from a blind satellite
    closed: bool = False


class _Bucket:
    """It is full again at the tick `_full_at`."""

    def __init__(self) -> None:
        self._full_at = 0

    def take(self, now: int) -> bool:
        if self._full_at - now > (_TOKENS - 1) * _TOKEN_EVERY:
            return False
        self._full_at = max(self._full_at, now) + _TOKEN_EVERY
        return True

    def refund(self) -> None:
        self._full_at -= _TOKEN_EVERY


class Arbiter:
    def __init__(self, config: CoincidenceConfig) -> None:
        self._config = config
        self._waiting: _TriggerCandidate | None = None  # Its `asked` is still to come.
        self._asked: dict[int, _TriggerCandidate] = {}  # by the tick at which each fired
        self._buckets = {True: _Bucket(), False: _Bucket()}  # by whether a candidate is faint
        self._failures: deque[int] = deque(maxlen=_STORM_MEMORY // ticks(1))
        self.vetoing = True  # Without the veto, any excess is as likely a hit as a suspect one.

    @property
    def due(self) -> int | None:
        patience = self._config.patience_ticks
        ends = [each.asked + patience for each in self._asked.values() if not each.closed]
        return min([*ends, self._waiting.asked] if self._waiting else ends, default=None)

    def hit_rate_per_s(self, sigma: float, suspect: bool, now: int) -> float:
        """The assumed rate, and that of our own recent failures if they are many."""
        failures = sum(each > now - _STORM_MEMORY for each in self._failures) - _USUAL_FAILURES
        storm_per_s = max(failures, 0) * TICKS_PER_S / _STORM_MEMORY
        return hit_rate_per_s(sigma, suspect or not self.vetoing) + storm_per_s

    def propose(self, crossing: Crossing, now: int) -> None:
        if crossing.level == FAINT and crossing.veto is not Veto.NONE:
            return
        if self._waiting is None:
            self._waiting = _TriggerCandidate(crossing, now + _GATHER)
        elif crossing.level >= self._waiting.crossing.level:
            self._waiting.crossing = crossing

    def work(self, now: int) -> tuple[Crossing | None, list[Ruling]]:
        """The question to ask now, and the rulings on those whose patience has ended."""
        question = None
        rulings = []
        if self._waiting and self._waiting.asked <= now:
            candidate = self._waiting
            self._waiting = None
            crossing = candidate.crossing
            if not self._config.peers:
                rulings += self._close(candidate, now)
            elif self._buckets[crossing.level == FAINT].take(now):
                question, self._asked[crossing.fired] = crossing, candidate
            elif crossing.level > FAINT:
                self._failures.append(now)
                rulings.append((crossing, Outcome.REPORTED))
        for fired, candidate in list(self._asked.items()):
            if not candidate.closed and candidate.asked + self._config.patience_ticks <= now:
                rulings += self._review(candidate, now)
            elif candidate.closed and candidate.asked + LIFE < now:
                del self._asked[fired]
        return question, rulings

    def on_answer(self, fired: int, source: int, evidence: float | None, now: int) -> list[Ruling]:
        if (candidate := self._asked.get(fired)) is None:
            return []
        candidate.answers[source] = evidence
        return self._review(candidate, now)

    def _review(self, candidate: _TriggerCandidate, now: int) -> list[Ruling]:
        config, crossing = self._config, candidate.crossing
        silent = max(config.peers - len(candidate.answers), 0)
        if now >= candidate.asked + config.patience_ticks:
            silent = 0
        evidence = [each for each in candidate.answers.values() if each is not None]
        if (
            evidence
            and self._chance_per_day(crossing, evidence, silent, now) < config.chance_per_day
        ):
            del self._asked[crossing.fired]
            self._buckets[crossing.level == FAINT].refund()
            return [(crossing, Outcome.ACCEPTED)]
        return [] if silent or candidate.closed else self._close(candidate, now)

    def _chance_per_day(
        self, crossing: Crossing, evidence: list[float], silent: int, now: int
    ) -> float:
        witnesses = len(evidence) + silent
        sigma = crossing.significance if witnesses <= _FEW_WITNESSES else 0.0
        rate_per_s = self.hit_rate_per_s(sigma, crossing.veto is not Veto.NONE, now)
        rate_per_s += _FAINT_PER_S * (crossing.level == FAINT)
        chance = float(special.gammaincc(witnesses, sum(evidence)))
        return 86400 * (witnesses + 1) * rate_per_s * chance

    def _close(self, candidate: _TriggerCandidate, now: int) -> list[Ruling]:
        """The table of the module's docstring."""
        candidate.closed, crossing = True, candidate.crossing
        if crossing.level == FAINT:
            return []
        witnesses = sum(each is not None for each in candidate.answers.values())
        strong, suspect = crossing.level >= STRONG, crossing.veto is not Veto.NONE
        if not suspect and witnesses <= strong:
            self._asked.pop(crossing.fired, None)
            return [(crossing, Outcome.ACCEPTED)]
        if witnesses:
            self._failures.append(now)
        alone = strong and not (suspect and witnesses > 1)
        return [(crossing, Outcome.QUICK_LOOK if alone else Outcome.REPORTED)]
