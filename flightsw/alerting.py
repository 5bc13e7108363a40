"""What the flight computer does about a crossing: ask the others, record, and tell the ground."""

from collections import deque

from flightsw.acquisition import Acquisition
from flightsw.clock import ticks
from flightsw.coincidence.arbiter import FAINT, FULL, Crossing, Outcome, Ruling
from flightsw.coincidence.requests import CoincidenceRequests
from flightsw.config import FlightConfig
from flightsw.messages import (
    Output,
    PacketOut,
)
from flightsw.modes import Mode
from flightsw.packets import codec, layouts
from flightsw.playback import Playback
from flightsw.telemetry import Telemetry
from flightsw.trigger.veto import Veto

_SAME_EXCESS = ticks(2)  # Its crossings of several levels get one trigger packet.


class Alerting:
    def __init__(
        self,
        config: FlightConfig,
        acquisition: Acquisition,
        playback: Playback,
        telemetry: Telemetry,
    ) -> None:
        self._config = config
        self._acquisition = acquisition
        self._playback = playback
        self._telemetry = telemetry
        self._coincidence = config.coincidence and CoincidenceRequests(
            config.coincidence,
            config.setup,
            acquisition.ring,
            acquisition.history,
            acquisition.modes,
            telemetry.encoder,
        )
        self._reported: deque[tuple[int, bool]] = deque(maxlen=16)  # fired, and if accepted
        self._lone_tick = 0  # of the last trigger that got a quick look without confirmation

    @property
    def due(self) -> list[int]:
        return self._coincidence.due if self._coincidence else []

    def work(self, now: int) -> list[Output]:
        answer: list[Output] = []
        for crossing in self._acquisition.crossings_until(now):
            answer += self._on_crossing(now, crossing)
        if self._coincidence:
            messages, rulings = self._coincidence.work(
                now, self._acquisition.first_bin, self._acquisition.setting.veto
            )
            answer += [*messages, *self._act_on(now, rulings)]
        return answer

    def receive(self, now: int, packet: codec.Packet) -> list[PacketOut]:
        """Take another satellite's trigger, question or answer."""
        if packet.kind is layouts.TRIGGER:
            fields = packet.fields
            self._playback.on_trigger(
                now, fields["fired_tick"], fields["window_ticks"], packet.satellite
            )
        elif self._coincidence:
            return self._act_on(now, self._coincidence.receive(packet, now))
        return []

    def _act_on(self, now: int, rulings: list[Ruling]) -> list[PacketOut]:
        return [packet for ruling in rulings for packet in self._report(now, *ruling)]

    def _on_crossing(self, now: int, crossing: Crossing) -> list[PacketOut]:
        if self._coincidence:
            self._coincidence.note(crossing)
        mode = self._acquisition.status(crossing.fired // self._config.bin_ticks).mode
        if crossing.fired < self._config.watch_from or mode is not Mode.SCIENCE:
            return []
        recorder = self._playback.recorder
        if crossing.level == FAINT and recorder.follows_quick_look(crossing.fired):
            return []  # It is most likely the same burst, and would only make a second event of it.
        if self._coincidence and not recorder.covers(crossing.fired):
            self._coincidence.propose(crossing, now)
            return []
        # There is nobody to ask, or the network has already decided.
        outcome = Outcome.ACCEPTED if crossing.veto is Veto.NONE else Outcome.REPORTED
        return self._report(now, crossing, outcome) if crossing.level >= FULL else []

    def _report(self, now: int, crossing: Crossing, outcome: Outcome) -> list[PacketOut]:
        """Tell the ground of a crossing, and schedule the data that go with the outcome."""
        fired = crossing.fired
        accepted = outcome is Outcome.ACCEPTED
        recorder = self._playback.recorder
        # A trigger that an earlier one covers has nothing new to ask of the others.
        is_news = accepted and self._playback.on_trigger(
            now, fired, crossing.window, self._config.number
        )
        has_look = recorder.covers(fired) or abs(fired - self._lone_tick) < _SAME_EXCESS
        if outcome is Outcome.QUICK_LOOK and not has_look:
            self._playback.schedule(recorder.on_lone_trigger(fired, crossing.window))
            self._lone_tick = fired
        near = {was for tick, was in self._reported if abs(fired - tick) < _SAME_EXCESS}
        if self._coincidence and not is_news and (True in near or accepted in near):
            return []
        self._reported.append((fired, accepted))
        return [self._telemetry.trigger(now, crossing, accepted)._replace(broadcast=is_news)]
