"""Plays words on a board in a thread, so that the caller can work meanwhile."""

import sys
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass

from flightsw.numeric import Ints
from flightsw.readout.pulser import due_bins
from groundsim.core.progress import Progress
from groundsim.hil.link import Link, StalledError

_SWITCH_S = 2e-4
_LOOK_S = 0.1


@dataclass(frozen=True)
class Playing:
    link: Link
    bins: int
    streaming: Future[None]

    def check(self) -> None:
        """Raise the link's failure, if it has failed."""
        if self.streaming.done():
            self._faults()

    def finish(self, progress: Progress) -> list[str]:
        """Wait for the last bin. A design that stalls is a fault to report, and no error."""
        while not wait([self.streaming], _LOOK_S).done:
            progress("Board", len(self.link.bins) / self.bins)
        progress("Board", 1.0)
        return self._faults()

    def _faults(self) -> list[str]:
        try:
            self.streaming.result()
        except StalledError as error:
            return [str(error)]
        return []


@contextmanager
def playing(link: Link, words: Ints, bin_samples: int, bins: int) -> Iterator[Playing]:
    # Each read of the port must win the interpreter back, which takes 5 ms by default.
    interval_s = sys.getswitchinterval()
    sys.setswitchinterval(_SWITCH_S)
    with ThreadPoolExecutor(1) as thread:
        due = due_bins(words, bin_samples)
        try:
            yield Playing(link, bins, thread.submit(link.stream, words, due, bins))
        finally:
            link.abandoned = True
            sys.setswitchinterval(interval_s)
