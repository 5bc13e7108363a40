"""What a trigger algorithm is given and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from flightsw.numeric import Floats, Ints

FACES = ("+X", "-X", "+Y", "-Y", "+Z", "-Z")
SCORE_FLOOR = 3.0  # no threshold lies below this, so an algorithm may report 0 for anything less
LONGEST_WINDOW_S = 8.2  # the veto's memory


@dataclass(frozen=True)
class Setup:
    """The data that a trigger will see: the bin width, and a name for each detector."""

    bin_s: float
    plates: tuple[str, ...]

    @property
    def oriented(self) -> bool:
        """Whether the names say which way the plates face."""
        return set(self.plates) <= set(FACES) and len(set(self.plates)) == len(self.plates)

    @cached_property
    def axes(self) -> Ints:
        """A number for each plate, shared by plates that face opposite ways and so never see one burst."""
        if not self.oriented:
            return np.arange(len(self.plates))
        return np.unique([name[1] for name in self.plates], return_inverse=True)[1]

    def bins(self, seconds: float) -> int:
        """The whole number of bins nearest to a duration, at least one."""
        return max(1, round(seconds / self.bin_s))


class Algorithm(Protocol):
    """A streaming search for excess counts. It is built as `Class(setup, **parameters)`."""

    default_threshold: float

    def score(self, counts: Floats, expected: Floats, uncertainty: Floats) -> tuple[Floats, Ints]:
        """Take the next bins; return each bin's score, and how many bins its best window spans.

        The arrays have a row for each bin and a column for each plate. `expected` is the background and
        `uncertainty` its relative variance. In a gap and during the warm-up all three are zero. The result
        must not depend on how the stream is cut into calls.
        """
        ...


AlgorithmFactory = Callable[[Setup], Algorithm]


def trials_penalty(window_s: Floats, weight: float) -> Floats:
    """What to take off a squared significance, since short windows are tried more often than those of 256 ms.

    With `weight` 1 every timescale gets the same share of the false alarms. Windows over 2 s get no further
    bonus, as the background is less certain there.
    """
    if not 0 <= weight <= 1:
        raise ValueError("trials_weight must lie between 0 and 1")
    return np.asarray(2 * weight * np.log(np.maximum(0.256 / window_s, 1 / 8)))
