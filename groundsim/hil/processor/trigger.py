"""A trigger algorithm behind a session."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from flightsw.numeric import Floats, Ints
from flightsw.processor import messages
from flightsw.processor.messages import EstimatedBins, RawBins, Scores, TriggerReady, TriggerSetup
from flightsw.trigger.interface import HIGHEST_THRESHOLD, SCORE_FLOOR, Setup
from groundsim.emulator.c_triggers import edges_kev, finite_scores, numeric_parameters
from groundsim.hil.processor.session import Session


class RemoteTrigger:
    """It also adds up what the processor says of its cost."""

    wants_channels = True

    def __init__(self, session: Session, parameters: Mapping[str, Any], setup: Setup) -> None:
        self._session = session
        self._least_score = SCORE_FLOOR
        if max(map(len, map(str.encode, parameters)), default=0) >= messages.NAME_BYTES:
            raise session.failure(f"a parameter's name must be under {messages.NAME_BYTES} bytes")
        message = TriggerSetup(
            setup.bin_s,
            len(setup.plates),
            setup.channels,
            setup.axes.tolist(),
            edges_kev(setup),
            numeric_parameters(parameters),
        )
        ready = session.ask_for(TriggerReady, message)
        if not (
            SCORE_FLOOR <= ready.default_threshold <= HIGHEST_THRESHOLD
            and session.identity.most_bins
        ):
            raise session.nonsense("its default_threshold or its most_bins is impossible")
        self.default_threshold = float(str(np.float32(ready.default_threshold)))
        self.own_background = ready.own_background
        self.state_bytes = ready.state_bytes
        self.total_ticks = self.worst_ticks = self.stack_bytes = 0

    def ignore_below(self, score: float) -> None:
        self._least_score = score

    def score(self, *arrays: Floats) -> tuple[Floats, Ints]:
        bins = len(arrays[0])
        step = self._session.identity.most_bins
        score = np.zeros(bins, np.float32)
        window = np.zeros(bins, np.uint32)
        for first in range(0, bins, step):
            found = self._scored(*(each[first : first + step] for each in arrays))
            rows = first + found["bin"].astype(int)
            score[rows], window[rows] = found["score"], found["window"]
        return finite_scores(score, "the processor"), window

    def _scored(self, counts: Floats, *others: Floats) -> Any:
        kind: Any = RawBins if self.own_background else EstimatedBins
        data = counts.astype(">u2").tobytes(), *(each.astype(">f4").tobytes() for each in others)
        scores = self._session.ask_for(Scores, kind(*counts.shape, self._least_score, *data))
        found = np.frombuffer(scores.scores, messages.SCORE)
        if (found["bin"] >= len(counts)).any():
            raise self._session.nonsense("it scores a bin that it was not sent")
        self.total_ticks += scores.total_ticks
        self.worst_ticks = max(self.worst_ticks, scores.worst_ticks)
        self.stack_bytes = max(self.stack_bytes, scores.stack_bytes)
        return found
