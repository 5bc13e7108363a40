"""grb_timebase, with seconds of 100 samples and bins of 30."""

from typing import Any

import numpy as np

from flightsw.readout.grb1 import model
from hdl_tb.benches.driving import bench_test, generator, read, reset, settle, stall, start, tick

_SETTINGS = {"bin_samples": 30, "second_samples": 100, "second_step": 10, "pps_tolerance": 5}


async def compare(
    dut: Any, pulses: list[int], count: int = 0, phase: int = 0
) -> tuple[list[int], list[int]]:
    """Check against the model.

    Returns the samples that open a bin, and those that see the pulse as missing.
    """
    await reset(dut, valid=0, pps=0, first_count=count, first_phase=phase, **_SETTINGS)
    rng, pps = generator(), np.isin(np.arange(700), pulses)
    opens, missed = model.keep_time(
        pps, model.settings_of(_SETTINGS, "keep_time"), np.array([0, count, phase, 0])
    )
    for second, expected in zip(pps, zip(opens, missed, strict=True), strict=True):
        await settle(dut, valid=0, pps=1)
        assert read(dut, "opens") == (0,)
        await stall(dut, rng, pps=2)
        await settle(dut, valid=1, pps=second)
        assert read(dut, "opens", "missing") == expected
        await tick(dut)
    return np.flatnonzero(opens).tolist(), np.flatnonzero(missed).tolist()


@bench_test()
async def bins_keep_their_length_across_seconds(dut: Any) -> None:
    await start(dut, valid=0)
    assert await compare(dut, list(range(100, 700, 100))) == (list(range(30, 700, 30)), [])
    assert await compare(dut, list(range(80, 700, 100)), count=20, phase=10) == (
        list(range(30, 700, 30)),
        [],
    )


@bench_test()
async def a_fast_or_slow_oscillator_is_pulled_back(dut: Any) -> None:
    await start(dut, valid=0)
    for second in (98, 102):
        opens, _ = await compare(dut, list(range(second, 700, second)))
        assert opens[20] == 6 * second + 30


@bench_test()
async def a_missing_pulse_is_flagged_and_the_bins_run_on(dut: Any) -> None:
    await start(dut, valid=0)
    assert await compare(dut, [100, 400, 500, 600]) == (
        list(range(30, 700, 30)),
        list(range(206, 401)),
    )


@bench_test()
async def pulses_at_any_time(dut: Any) -> None:
    await start(dut, valid=0)
    rng = generator()
    for pulses in (
        [49, 99, 149],
        [75, 135, 180],
        [45, 46, 92],
        *(rng.integers(700, size=25).tolist() for _ in range(6)),
    ):
        await compare(dut, pulses)
