"""One satellite's part in the coincidence: its arbiter and its witness, and their packets."""

from flightsw.bins import RingBuffer
from flightsw.coincidence.arbiter import Arbiter, CoincidenceConfig, Crossing, Ruling
from flightsw.coincidence.witness import Witness
from flightsw.messages import EVERYONE, CrosslinkOut
from flightsw.modes import ModeController
from flightsw.packets import codec, layouts
from flightsw.trigger.history import History
from flightsw.trigger.interface import Setup
from flightsw.trigger.veto import Veto

_BLIND = -1.0  # the evidence in the answer of a satellite that has no data


class CoincidenceRequests:
    def __init__(
        self,
        config: CoincidenceConfig,
        setup: Setup,
        ring: RingBuffer,
        history: History,
        modes: ModeController | None,
        encoder: codec.Encoder,
    ) -> None:
        self._reach_ticks = config.reach_ticks
        self._encoder = encoder
        self._arbiter = Arbiter(config)
        self._witness = Witness(
            setup, config.reach_ticks, ring, history, modes, self._arbiter.hit_rate_per_s
        )

    @property
    def due(self) -> list[int]:
        """The ticks at which `work` has something to do."""
        return [tick for tick in (self._arbiter.due, self._witness.due) if tick is not None]

    def note(self, crossing: Crossing) -> None:
        """Take every crossing. What the veto suspects is weaker evidence for the others."""
        if crossing.veto is not Veto.NONE:
            self._witness.suspected.append(crossing.fired)

    def propose(self, crossing: Crossing, now: int) -> None:
        self._arbiter.propose(crossing, now)

    def receive(self, packet: codec.Packet, now: int) -> list[Ruling]:
        """Take another satellite's question or answer."""
        if packet.kind is layouts.CANDIDATE:
            self._witness.receive(packet.satellite, **packet.fields)
            return []
        fired, evidence = packet.fields["fired_tick"], packet.fields["evidence"]
        return self._arbiter.on_answer(
            fired, packet.satellite, evidence if evidence >= 0 else None, now
        )

    def work(
        self, now: int, first_bin: int, vetoing: bool
    ) -> tuple[list[CrosslinkOut], list[Ruling]]:
        """Answer the others' questions and ask our own, as far as they are due.

        `first_bin` is the first that the history saw.
        """
        self._arbiter.vetoing, messages = vetoing, []
        for question, evidence in self._witness.answers(now, first_bin):
            packet = self._encoder.encode(
                layouts.ANSWER,
                now,
                fired_tick=question.fired_tick,
                evidence=_BLIND if evidence is None else evidence,
            )
            messages.append(CrosslinkOut(packet, question.origin))
        crossing, rulings = self._arbiter.work(now)
        if crossing:
            packet = self._encoder.encode(
                layouts.CANDIDATE,
                now,
                fired_tick=crossing.fired,
                window_ticks=crossing.window,
                reach_ticks=self._reach_ticks,
                spectrum=crossing.spectrum,
            )
            messages.append(CrosslinkOut(packet, EVERYONE))
        return messages, rulings
