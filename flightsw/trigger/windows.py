"""The classical rate trigger: fixed windows, and so many detectors over threshold."""

from collections.abc import Sequence

import numpy as np

from flightsw.numeric import Floats, Ints
from flightsw.trigger.interface import LONGEST_WINDOW_S, SCORE_FLOOR, Setup, search_floor
from flightsw.trigger.sliding import SlidingWindows


class Windows:
    """Fires when `plates` detectors each pass a window's `sigmas`.

    A window's score is its significance, times the longest window's sigma over its own. The default
    threshold is the longest window's sigma, and moving it moves all windows in proportion. Windows
    from `overlap_from_ms` up are also tested at half-window offsets.
    """

    def __init__(
        self,
        setup: Setup,
        windows_ms: Sequence[float] = (16, 32, 64, 128, 256, 512, 1024, 2048, 4096),
        sigmas: Sequence[float] | None = None,
        plates: int = 1,
        overlap_from_ms: float = 0.0,
    ) -> None:
        sigmas = [6.0] * len(windows_ms) if sigmas is None else sigmas
        if not windows_ms or len(sigmas) != len(windows_ms):
            raise ValueError("windows_ms and sigmas must be lists of the same length")
        if not 0 < min(windows_ms) <= max(windows_ms) <= 1e3 * LONGEST_WINDOW_S:
            raise ValueError(f"windows_ms must lie between 0 and {1e3 * LONGEST_WINDOW_S:g}")
        if min(sigmas) < SCORE_FLOOR or int(plates) != plates or plates < 1:
            raise ValueError(
                f"sigmas must be at least {SCORE_FLOOR:g}, and plates a whole number from 1"
            )
        # Windows shorter than a bin collapse into one, which takes the longest one's place.
        table = {
            setup.bins(ms / 1e3): (ms, sigma)
            for ms, sigma in sorted(zip(windows_ms, sigmas, strict=True))
        }
        self.default_threshold = float(table[max(table)][1])
        # A burst lights at most one plate on each axis, so no more can be required.
        rank = min(int(plates), int(setup.axes.max()) + 1)
        self._search = SlidingWindows(
            setup,
            lengths=list(table),
            strides=[
                max(1, bins // 2) if ms >= overlap_from_ms else bins
                for bins, (ms, _) in table.items()
            ],
            scale=[(self.default_threshold / sigma) ** 2 for _, sigma in table.values()],
            penalty=[0.0] * len(table),
            rank=rank,
        )

    def ignore_below(self, score: float) -> None:
        """Lower scores may be given as 0, which spares most of the logarithms."""
        self._search.floor = search_floor(score) ** 2

    def score(self, counts: Floats, expected: Floats, uncertainty: Floats) -> tuple[Floats, Ints]:
        statistic, length = self._search.best(counts, expected, uncertainty)
        return np.sqrt(statistic), length


class Gbm(Windows):
    """Fermi-GBM's windows and thresholds, with its two-detector rule."""

    def __init__(self, setup: Setup, plates: int = 2) -> None:
        sigmas = (7.5, 7.5, 5.0, 5.0, 4.0, 4.0, 4.5, 4.5, 4.5)
        super().__init__(setup, sigmas=sigmas, plates=plates, overlap_from_ms=32)


class Batse(Windows):
    """BATSE's three windows at 5.5 sigma, with its two-detector rule."""

    def __init__(self, setup: Setup, plates: int = 2) -> None:
        super().__init__(setup, (64, 256, 1024), (5.5, 5.5, 5.5), plates, overlap_from_ms=np.inf)
