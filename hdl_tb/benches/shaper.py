"""grb_shaper."""

from typing import Any

import numpy as np

from flightsw.numeric import Ints
from flightsw.readout import shaping
from hdl_tb.benches.driving import any_width, bench_test, follow, generator, reset, start
from hdl_tb.test_plan import cover

_WIDTHS = {"pole": 12, "ramp": 5, "span": 6, "gain": 16}


async def compare(dut: Any, adc: Ints, *settings: int) -> Ints:
    await reset(dut, valid=0, **dict(zip(_WIDTHS, settings, strict=True)))
    pole, ramp, span, gain = settings
    level = shaping.shape(adc.astype(np.uint16), pole, ramp, span, gain, shaping.shaper_state())
    ready = np.arange(len(adc)) > shaping.FILLING_SAMPLES
    await follow(dut, {"adc": adc}, {"level": level, "ready": ready})
    return level


@bench_test()
async def the_extremes_of_each_setting(dut: Any) -> None:
    await start(dut, valid=0)
    square = 16_383 * (np.arange(420) // 140 % 2)
    level = await compare(dut, square, 0, 0, 0, 65_535)
    cover("shaper.longest", level.max() > 2**28)
    level = await compare(dut, square, 4095, 1, 1, 65_535)
    cover("shaper.shortest", level.max() > 2**17)
    cover("shaper.negative", level.min() < -(2**17))
    await compare(dut, np.full(2200, 16_383), 0, 3, 5, 1000)  # the first sum fills its top bit


@bench_test()
async def any_settings_and_samples(dut: Any) -> None:
    await start(dut, valid=0)
    rng = generator()
    for _ in range(8):
        settings = [any_width(rng, width) for width in _WIDTHS.values()]
        await compare(dut, rng.integers(1 << 14, size=300), *settings)
