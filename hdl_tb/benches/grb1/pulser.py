"""grb_pulser."""

from typing import Any

import cocotb
import numpy as np

from flightsw.readout.frames import ADC_BITS
from flightsw.readout.grb1 import model
from hdl_tb.benches.driving import bench_test, generator, read, settle, start, tick


@bench_test()
@cocotb.parametrize(pedestal=[256, 16_000])
async def waveforms_follow_the_model_however_it_is_stalled(dut: Any, pedestal: int) -> None:
    await start(dut, pedestal=pedestal, valid=0, event=0, ready=0)
    rng, plates = generator(), len(dut.adc_o) // ADC_BITS
    samples = np.cumsum(rng.choice([0, 0, 1, 2, 40], 150))
    heights = rng.choice([1, 60, 5600, 8191], 150)
    # Three of the highest at once run into the ADC's ceiling.
    words = model.pack_events(
        np.append([3, 3, 3], samples + 3),
        np.append([0, 0, 0], rng.integers(8, size=150)),
        np.append([8191] * 3, heights),
    )
    adc, pps = model.pulse(words, pedestal, np.zeros(plates + 1, np.int64))
    waiting, seen = words.tolist(), []
    for _ in range(4 * (len(adc) + len(words))):
        ready = rng.random() < 0.8
        await settle(
            dut,
            valid=bool(waiting) and rng.random() < 0.8,
            event=waiting[0] if waiting else 0,
            ready=ready,
        )
        waiting = waiting[read(dut, "pop")[0] :]
        await tick(dut)
        if read(dut, "valid")[0]:
            assert ready
            packed, second = read(dut, "adc", "pps")
            seen.append(
                [
                    *(packed >> ADC_BITS * plate & (1 << ADC_BITS) - 1 for plate in range(plates)),
                    second,
                ]
            )
    assert seen == np.column_stack([adc, pps]).tolist()
