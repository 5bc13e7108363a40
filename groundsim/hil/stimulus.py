"""A scenario as a board needs it: register values, and events for the pulser."""

import math
from collections.abc import Sequence

import numpy as np

from flightsw.clock import TICKS_PER_S
from flightsw.numeric import Ints
from flightsw.readout.model import pack_events
from flightsw.readout.protocol import CLOCK_HZ, NO_PLATE, PPS_PLATE, RESET_VALUES, VETO_DELAY
from groundsim.detector.analyser import Analyser
from groundsim.detector.event_readout import EventReadout
from groundsim.detector.illumination import Pulses
from groundsim.sky.scene import Scene

SAMPLES_A_TICK = CLOCK_HZ // TICKS_PER_S


def board_registers(analyser: Analyser, bin_ticks: int, first_bin: int) -> dict[str, int]:
    """Every writable register but `run`, for a first sample at the start of `first_bin`."""
    scintillator, bin_samples = analyser.scintillator, bin_ticks * SAMPLES_A_TICK
    second, count = divmod(first_bin * bin_samples, CLOCK_HZ)
    times = {
        "peaking": scintillator.peaking_s,
        "dead": scintillator.dead_s,
        "particle_dead": scintillator.particle_dead_s,
    }
    return {name: max(1, math.ceil(time_s * CLOCK_HZ - 1e-6)) for name, time_s in times.items()} | {
        "use_pulser": 1,
        "handshake": 1,
        "threshold": round(analyser.threshold_kev),
        "window_low": round(analyser.edges_kev[0]),
        "window_high": round(analyser.edges_kev[-1]),
        "upper_level": round(analyser.upper_level_kev),
        "veto": int(not scintillator.ideal),
        "veto_reach": round(scintillator.veto_s * CLOCK_HZ),
        "bin_samples": bin_samples,
        "second_samples": CLOCK_HZ,
        "second_step": CLOCK_HZ % bin_samples,
        "first_count": count,
        "first_phase": second * CLOCK_HZ % bin_samples,
        **{name: RESET_VALUES[name] for name in ("count_limit", "pps_tolerance", "pedestal")},
    }


def board_events(
    scene: Scene,
    analyser: Analyser,
    streams: Sequence[np.random.Generator],
    first_bin: int,
    bins: int,
) -> Ints:
    """Event words for so many bins.

    They hold the pulses that the `event` readout would follow, and the pulse per second.
    """
    bin_samples = scene.bin_ticks * SAMPLES_A_TICK
    light = scene.illumination(first_bin, bins)
    # The last bin closes only once the veto has seen past it.
    end = bins * bin_samples + VETO_DELAY + 2
    seconds = np.arange(CLOCK_HZ - first_bin * bin_samples % CLOCK_HZ, end, CLOCK_HZ)
    parts = [
        np.array([[end], [NO_PLATE], [0]]),
        np.stack([seconds, np.full_like(seconds, PPS_PLATE), 0 * seconds]),
    ]
    for row, plates in EventReadout(analyser, streams).pieces(light):
        for plate, pulses in enumerate(plates):
            if light.working is not None:
                pulses = Pulses(
                    *(
                        each[
                            light.working[row + (pulses.time_s / light.bin_s).astype(int), plate]
                            > 0
                        ]
                        for each in pulses
                    )
                )
            # The very first sample sets the baseline, so no pulse may fall on it.
            samples = np.maximum(row * bin_samples + (pulses.time_s * CLOCK_HZ).astype(np.int64), 1)
            parts.append(
                np.stack(
                    [samples, np.full_like(samples, plate), pulses.height_kev.astype(np.int64)]
                )
            )
    table = np.concatenate(parts, axis=1)
    return pack_events(*table[:, np.argsort(table[0], kind="stable")])
