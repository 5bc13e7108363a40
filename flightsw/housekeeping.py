"""When the flight computer reports its health and its mode."""

from flightsw.clock import ticks
from flightsw.config import FlightConfig
from flightsw.messages import (
    PacketOut,
)
from flightsw.packets.curves import Product
from flightsw.telemetry import Telemetry

# Satellites take turns, so that their packets do not all queue at once.
_TURNS = 16


class Housekeeping:
    def __init__(self, config: FlightConfig, telemetry: Telemetry) -> None:
        self._telemetry = telemetry
        self._watch_from = config.watch_from
        self._period = ticks(config.housekeeping_s)
        turn = config.number % _TURNS + 1
        self._next = config.watch_from + self._period * turn // _TURNS
        # The mode is also reported out of turn: as the watch begins, and at each change.
        self._mode_reports = [config.watch_from] if config.modes else []
        self._is_running = True

    @property
    def due(self) -> list[int]:
        return [self._next, *self._mode_reports[:1]] if self._is_running else []

    def note_mode_changes(self, changes: list[int]) -> None:
        self._mode_reports += [tick for tick in changes if tick > self._watch_from]

    def finish(self) -> None:
        self._is_running = False

    def work(self, now: int) -> list[PacketOut]:
        packets = []
        if self._is_running and self._next <= now:
            self._next += self._period
            packets.append(self._telemetry.housekeeping(now))
            packets += self._telemetry.mode(now, Product.HOUSEKEEPING)
        while self._mode_reports and self._mode_reports[0] <= now:
            self._mode_reports.pop(0)
            packets += self._telemetry.mode(now, Product.HOUSEKEEPING)
        return packets
