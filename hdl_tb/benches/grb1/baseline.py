"""grb_baseline."""

from typing import Any

import cocotb
import numpy as np

from flightsw.readout.grb1 import model
from hdl_tb.benches.driving import bench_test, generator, stall, start, tick


@bench_test()
@cocotb.parametrize(step=[5, -5])
async def it_follows_a_drift_and_not_the_pulses(dut: Any, step: int) -> None:
    await start(dut, valid=0, adc=0)
    rng = generator()
    adc = 300 + step * (np.arange(3500) > 50) + rng.integers(-1, 2, 3500)
    for at in range(100, 3400, 170):
        adc[at : at + 40] += (900 * 0.875 ** np.arange(40)).astype(int)
    expected = model.subtract_baseline(adc, np.zeros(3, np.int64))
    assert np.median(expected[-300:]) == 0
    for sample, signal in zip(adc, expected, strict=True):
        await stall(dut, rng, adc=1 << 14)
        await tick(dut, valid=1, adc=sample)
        assert dut.signal_o.value.to_signed() == signal
