"""The flight computer's first job: it keeps the bins, follows the mode, and runs the trigger."""

import heapq
from collections.abc import Iterator

from flightsw.bins import Bins, RingBuffer
from flightsw.clock import TICKS_PER_S
from flightsw.coincidence.arbiter import FAINT, FULL, Crossing
from flightsw.coincidence.witness import LIFE
from flightsw.config import MAJOR_FRAME_BINS, FlightConfig
from flightsw.modes import Mode, ModeController, Status, Thresholds
from flightsw.telecommands import Setting
from flightsw.trigger.engine import Detection, Trigger
from flightsw.trigger.history import History


class Acquisition:
    """Bins may be ahead of the clock. So a crossing waits for the tick at which the veto ruled."""

    def __init__(self, config: FlightConfig) -> None:
        self._config = config
        setup = config.setup
        algorithm = config.algorithm(setup)
        self.setting = Setting(
            config.threshold or algorithm.default_threshold,
            config.veto,
            config.modes.thresholds if config.modes else Thresholds(0.0, 0.0),
        )
        question_life_s = LIFE / TICKS_PER_S + MAJOR_FRAME_BINS * setup.bin_s
        self.history = History(setup, config.flicker, question_life_s if config.coincidence else 0)
        self._trigger = Trigger(setup, algorithm, self._thresholds(), self.history)
        capacity = config.held_bins + 2 * MAJOR_FRAME_BINS
        self.ring = RingBuffer(capacity, len(setup.plates), setup.channels)
        self.modes = (
            ModeController(config.modes, config.bin_ticks, capacity) if config.modes else None
        )
        self.first_bin = 0  # of this boot
        self._crossings: list[tuple[int, Crossing]] = []  # a heap, by when the veto had ruled

    @property
    def due(self) -> list[int]:
        return [tick for tick, _ in self._crossings[:1]]

    def apply(self, setting: Setting) -> None:
        self.setting = setting
        self._trigger.retune(self._thresholds())

    def feed(self, bins: Bins) -> list[int]:
        """Take the next bins. Returns the ticks among them at which the mode changes."""
        if not self.history.seen:
            self.first_bin = bins.first
        self.ring.append(bins)
        livetime = bins.livetime_fraction(self._config.bin_ticks)
        changes = []
        if self.modes:
            self.modes.thresholds = self.setting.levels
            changes = [each * self._config.bin_ticks for each in self.modes.feed(bins)]
            livetime = self.modes.watched(bins, livetime)
        self._hold(self._trigger.feed(bins.counts, livetime, bins.particles))
        return changes

    def finish(self) -> None:
        self._hold(self._trigger.finish())

    def crossings_until(self, now: int) -> Iterator[Crossing]:
        while self._crossings and self._crossings[0][0] <= now:
            yield heapq.heappop(self._crossings)[1]

    def status(self, bin_number: int) -> Status:
        if self.modes is None:
            return Status(0, Mode.SCIENCE, 0.0, self.setting.levels)
        return self.modes.at(bin_number)

    def oldest_bin(self, now: int) -> int:
        return max(self.first_bin, now // self._config.bin_ticks - self._config.held_bins)

    def _thresholds(self) -> list[tuple[float, bool]]:
        """Each with whether it has the veto. Without coincidence there is only the full one."""
        threshold = self.setting.threshold
        coincidence = self._config.coincidence
        levels = coincidence.ladder(threshold) if coincidence else [threshold]
        return [(each, self.setting.veto) for each in levels]

    def _hold(self, found: list[list[Detection]]) -> None:
        for level, detections in enumerate(found, FAINT if self._config.coincidence else FULL):
            for each in detections:
                crossing = Crossing(
                    level,
                    self._tick(each.fired),
                    each.window_bins * self._config.bin_ticks,
                    each.score,
                    each.significance,
                    each.plates,
                    each.spectrum,
                    each.veto,
                )
                heapq.heappush(self._crossings, (self._tick(each.decided), crossing))

    def _tick(self, bins_seen: int) -> int:
        return (self.first_bin + bins_seen) * self._config.bin_ticks
