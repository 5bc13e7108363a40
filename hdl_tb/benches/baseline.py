"""grb_baseline. Its input is in sixteenths of a keV."""

from typing import Any

import numpy as np

from flightsw.numeric import Flags, Ints
from flightsw.readout import shaping
from hdl_tb.benches.driving import bench_test, follow, generator, reset, start
from hdl_tb.test_plan import cover


async def compare(dut: Any, level: Ints, threshold: int = 20) -> tuple[Ints, Flags]:
    await reset(dut, valid=0, threshold=threshold)
    level = level.astype(np.int32)
    signal, settled = shaping.subtract_baseline(level, threshold, shaping.baseline_state())
    await follow(dut, {"level": level}, {"signal": signal, "settled": settled})
    return signal, settled


@bench_test()
async def it_recovers_from_any_start(dut: Any) -> None:
    await start(dut, valid=0)
    for point, first in (("too_high", 2**29 - 1), ("too_low", -(2**29))):
        level = generator().integers(-60, 60, 1000) - first // 2
        level[0] = first
        signal, settled = await compare(dut, level)
        assert not settled[:600].any() and settled[700:].all() and abs(signal[700:]).max() < 10
        cover(f"baseline.{point}")
        cover("baseline.clipped", abs(signal[5]) == shaping.SIGNAL_LIMIT)


@bench_test()
async def it_follows_a_drift_and_neither_pulses_nor_an_undershoot(dut: Any) -> None:
    await start(dut, valid=0)
    samples = np.arange(4200)
    level = 5000 + samples // 20 + generator().integers(-60, 60, len(samples))
    level += 9000 * (samples % 170 > 145) - 30_000 * ((samples > 1000) & (samples < 2000))
    level[3000:] += 700
    signal, settled = await compare(dut, level)
    assert settled[200:3000].all() and abs(np.median(signal[2600:3000])) <= 1
    cover("baseline.undershoot")
    assert not settled[3000:].all()


@bench_test()
async def a_few_near_samples_delay_a_new_start_but_do_not_prevent_it(dut: Any) -> None:
    await start(dut, valid=0)
    samples = np.arange(2600)
    _, settled = await compare(dut, 5000 * ((samples > 200) & (samples % 10 > 0)))
    assert settled[200:2000].all() and not settled[2000:].all()


@bench_test()
async def levels_at_the_threshold_and_the_limits(dut: Any) -> None:
    await start(dut, valid=0)
    rng = generator()
    for threshold in (1, 3, 16_383):
        await compare(dut, rng.integers(-24 * threshold, 24 * threshold, 700), threshold)
    steps_kev = [0, 0, 32_766, 32_767, 32_768, -32_766, -32_767, -32_768, 0]
    await compare(dut, 16 * np.array(steps_kev))
