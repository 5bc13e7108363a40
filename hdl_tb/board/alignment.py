"""Lines the model up with a design that was driven through its pins."""

from collections.abc import Mapping, Sequence

import numpy as np

from flightsw.numeric import Flags, Ints
from flightsw.readout.frames import PPS_PIN_DELAY
from flightsw.readout.model import ReadoutModel
from flightsw.readout.protocol import BinRecord

# A reply of 13 bytes takes 780 clocks, and the host may wait a little after it.
_LEADS = range(740, 1300)
_PIECE = 1 << 17


def aligned_model(
    registers: Mapping[str, int], adc: Ints, pps: Flags, bins: Sequence[BinRecord]
) -> tuple[list[BinRecord], ReadoutModel]:
    """The model's bins for samples that began just after the reply to the command `run`.

    Until then the pins held the first sample. The protocol does not say for how many clocks, so
    the first lead is taken with which the model gives the most of `bins`.
    """
    late_pps = np.concatenate([np.zeros(PPS_PIN_DELAY + 1, bool), pps])
    edges = (late_pps[1:] & ~late_pps[:-1])[: len(pps)]
    best: tuple[int, list[BinRecord], ReadoutModel] | None = None
    step = min(registers["bin_samples"], _PIECE)
    for lead in _LEADS:
        model = ReadoutModel(adc.shape[1], registers)
        found = list[BinRecord]()
        found += model.feed_samples(np.tile(adc[0], (lead, 1)), np.zeros(lead, bool))
        for at in range(0, len(adc), step):
            found += model.feed_samples(adc[at : at + step], edges[at : at + step])
            if found[: len(bins)] != bins[: len(found)]:
                break
        else:
            return found, model
        if best is None or len(found) > best[0]:
            best = len(found), found, model
    assert best is not None
    return best[1:]
