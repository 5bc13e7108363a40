"""What a trigger algorithm is given and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from flightsw.numeric import Floats, Ints
from flightsw.trigger.patterns import Patterns

FACES = ("+X", "-X", "+Y", "-Y", "+Z", "-Z")
SCORE_FLOOR = 3.0  # no threshold lies below this, so an algorithm may report 0 for anything less
HIGHEST_THRESHOLD = 1000
LONGEST_WINDOW_S = 8.2  # the engine keeps enough bins for the veto to examine such a window
_UNPENALIZED_WINDOW_S = 0.256
_FEWEST_TRIALS = 1 / 8  # relative to that window, so reached at 2.048 s


@dataclass(frozen=True)
class Setup:
    """The data that a trigger will see: the bin width, and a name for each detector.

    `opaque` is false if the plates see edge on or from behind, or do not face as their names say.
    `channels_kev` are the channels' edges, and `patterns` what the response makes of bursts, as far
    as they are known.
    """

    bin_s: float
    plates: tuple[str, ...]
    opaque: bool = True
    channels: int = 1
    channels_kev: tuple[float, ...] = ()
    patterns: Patterns | None = None

    def __post_init__(self) -> None:
        if self.patterns and self.patterns.background.shape != (len(self.plates), self.channels):
            raise ValueError("the patterns are for other plates or channels")

    @property
    def oriented(self) -> bool:
        """Whether the names say which half of the sky each plate sees."""
        distinct = len(set(self.plates)) == len(self.plates)
        return self.opaque and distinct and set(self.plates) <= set(FACES)

    @cached_property
    def axes(self) -> Ints:
        """A number for each plate. Opposite plates, which never see the same burst, share one."""
        if not self.oriented:
            return np.arange(len(self.plates))
        return np.unique([name[1] for name in self.plates], return_inverse=True)[1]

    def bins(self, seconds: float) -> int:
        """The whole number of bins nearest to a duration, at least one."""
        return max(1, round(seconds / self.bin_s))


class Algorithm(Protocol):
    """A streaming search for excess counts. It is built as `Class(setup, **parameters)`.

    If it has an attribute `wants_channels` that is true, its arrays are [time, plate, channel].
    If `own_background` is true, it is called as `score(counts, livetime_fraction)` instead.
    """

    default_threshold: float

    def score(self, counts: Floats, expected: Floats, uncertainty: Floats) -> tuple[Floats, Ints]:
        """Take the next bins; return each bin's score, and how many bins its best window spans.

        The arrays are [time, plate]. `expected` is the background in counts, and `uncertainty` is
        its relative variance. In a gap and during the warm-up all three are zero. The result must
        not depend on how the stream is cut into calls.
        """
        ...


AlgorithmFactory = Callable[[Setup], Algorithm]


def search_floor(ignored_below: float) -> float:
    """The least score that a search must still find. The margin covers its rounding."""
    return max(0.999 * ignored_below, SCORE_FLOOR)


def trials_penalty(window_s: Floats, weight: float) -> Floats:
    """What to subtract from a squared significance, as short windows are tried more often.

    Independent windows of length T come at a rate of 1 / T, and each passes a squared significance
    S with a probability that falls about as exp(-S / 2). A penalty of 2 ln(0.256 s / T) therefore
    gives every timescale the same share of the false alarms. It is multiplied by `weight`. Windows
    over 2 s get no further bonus, as the background is less certain there.
    """
    if not 0 <= weight <= 1:
        raise ValueError("trials_weight must lie between 0 and 1")
    trials = np.maximum(_UNPENALIZED_WINDOW_S / window_s, _FEWEST_TRIALS)
    return np.asarray(2 * weight * np.log(trials))
