"""grb_pulser."""

from typing import Any

import numpy as np
from cocotb.simtime import get_sim_time
from cocotb.triggers import RisingEdge

from flightsw.numeric import Ints
from flightsw.readout.frames import ADC_BITS
from flightsw.readout.protocol import BAND_LOW, BAND_WIDTH, BANDS
from flightsw.readout.pulser import Pulser, event_words, in_time_order, setting_words
from hdl_tb.benches.driving import (
    CLOCK_PS,
    bench_test,
    generator,
    packed,
    read,
    reset,
    settle,
    start,
    tick,
)
from hdl_tb.test_plan import cover


async def compare(dut: Any, words: Ints, pedestal: int, pole: int) -> Ints:
    """Check against the model however the pulser is stalled, and return the samples."""
    rng = generator()
    seed = int(rng.integers(1 << 31, 1 << 32))
    await reset(dut, pedestal=pedestal, pole=pole, seed=seed, valid=0, event=0, ready=0)
    adc, pps = Pulser(len(dut.adc_o) // ADC_BITS, pedestal, pole, seed).play(words)
    waiting = words.tolist()
    seen = []
    while waiting:
        ready, valid = rng.random(2) < 0.85
        await settle(
            dut, valid=valid, event=waiting[0] if valid else rng.integers(1 << 32), ready=ready
        )
        waiting = waiting[read(dut, "pop")[0] :]
        await tick(dut)
        if read(dut, "valid")[0]:
            assert ready
            seen.append(read(dut, "adc", "pps"))
    assert seen == [(packed(row, ADC_BITS), second) for row, second in zip(adc, pps, strict=True)]
    # This leaves a pulse per second pending and a wait begun, for the next reset to clear.
    await tick(dut, valid=1, ready=1, event=event_words(7, 0))
    await tick(dut, event=5 << 16 if pole % 2 else 0)
    return adc


@bench_test()
async def single_pulses(dut: Any) -> None:
    await start(dut, valid=0)
    rng = generator()
    for pedestal, pole in ((256, 3769), (16_000, 4094), (0, 2000)):
        samples = np.append([3, 3, 3], 3 + np.cumsum(rng.choice([0, 0, 1, 2, 20], 100)))
        plates = np.append([0, 0, 0], rng.integers(8, size=100))
        heights = np.append([8191] * 3, rng.choice([1, 60, 5600, 8191], 100))
        adc = await compare(
            dut, in_time_order(samples, event_words(plates, heights)), pedestal, pole
        )
        cover("pulser.ceiling", adc[3, 0] == 16_383)


@bench_test()
async def drawn_pulses(dut: Any) -> None:
    await start(dut, valid=0)
    rng = generator()
    bands = np.arange(BANDS)
    lows = setting_words(BAND_LOW, bands, 1 + 1100 * bands)
    widths = setting_words(BAND_WIDTH, bands, rng.integers(1000, size=BANDS))
    wide = setting_words(BAND_WIDTH, bands, [8191] * BANDS)
    # The last case has no heights of its own, and so shows any that a reset has left.
    for heights, pole in (([*lows, *widths], 0), ([*lows, *wide], 3000), ([], 3000)):
        chances = [
            setting_words(plate, bands, np.sort(rng.integers(1 << 24, size=BANDS)))
            for plate in range(6)
        ]
        chances[0] = setting_words(0, bands, 2_000_000 * (bands + 1))
        words = np.concatenate([np.array(heights, int), *chances, event_words([6], 0)])
        samples = np.append(np.repeat(3, len(words) - 1), 400)
        adc = await compare(dut, in_time_order(samples, words), 0, pole)
        cover("pulser.bands", not pole and len(set(adc[:, 0] // 1100)) == BANDS)


@bench_test()
async def a_draw_that_equals_a_chance_lies_above_it(dut: Any) -> None:
    """With the seed that `compare` draws, a plate's first number is that seed's top 24 bits."""
    await start(dut, valid=0)
    draw = int(generator().integers(1 << 31, 1 << 32)) >> 8
    bands = np.arange(BANDS)
    words = [
        setting_words(BAND_LOW, bands, 100 * (bands + 1)),
        setting_words(0, bands, [draw] * BANDS),
        setting_words(1, bands, [draw] * (BANDS - 1) + [draw + 1]),
        event_words([6], 0) | 2 << 16,
    ]
    assert (await compare(dut, np.concatenate(words), 0, 0))[1, :2].tolist() == [0, 800]


@bench_test()
async def the_longest_delay(dut: Any) -> None:
    await start(dut, pedestal=0, pole=0, seed=0, valid=0, ready=1, event=0x7FFF << 16)
    await settle(dut, valid=1)
    started = get_sim_time("ps")
    await RisingEdge(dut.pop_o)
    assert (get_sim_time("ps") - started) // CLOCK_PS == 0x7FFF - 1
    cover("pulser.longest")
