"""grb_spectrum. To fill and to damage its memory, this bench reaches that by name."""

from typing import Any

import numpy as np

from flightsw.readout.model import spectrum_slots
from flightsw.readout.protocol import SPECTRUM_SLOTS
from hdl_tb.benches.driving import any_width, bench_test, generator, read, start, tick
from hdl_tb.test_plan import cover

_DAMAGED = 1 << 31


async def clear(dut: Any) -> None:
    for _ in range(SPECTRUM_SLOTS):
        await tick(dut, clear=1, valid=0)
    await tick(dut, clear=0)


async def add(dut: Any, outcome: int, height: int) -> None:
    await tick(dut, valid=1, outcome=outcome, height=height)
    await tick(dut, valid=0, outcome=1, height=1)


async def count(dut: Any, slot: int) -> int:
    await tick(dut, slot=slot)
    return read(dut, "count")[0]


@bench_test()
async def heights_are_counted_and_cleared(dut: Any) -> None:
    await start(dut, clear=1, valid=0, slot=0, outcome=0, height=0)
    rng = generator()
    for shift in (0, 2, 7):
        dut.shift_i.value = shift
        await clear(dut)
        outcomes = rng.integers(8, size=400)
        heights = np.array([any_width(rng, 15) | (rng.random() < 0.1) << 15 for _ in outcomes])
        for outcome, height in zip(outcomes, heights, strict=True):
            await add(dut, outcome, height)
        expected = np.bincount(spectrum_slots(outcomes, heights, shift), minlength=SPECTRUM_SLOTS)
        assert [await count(dut, slot) for slot in range(SPECTRUM_SLOTS)] == expected.tolist()
        cover("spectrum.last_slot", (heights >> shift >= SPECTRUM_SLOTS).any())


@bench_test()
async def a_count_wraps_round_and_damage_stays_marked(dut: Any) -> None:
    await start(dut, clear=1, valid=0, slot=0, outcome=0, height=0, shift=0)
    await clear(dut)
    for before in (2**30 - 1, 2**31 - 2, 2**31 - 1):
        dut.words[3].value = before | before.bit_count() % 2 << 31
        await add(dut, 1, 3)
        assert await count(dut, 3) == (before + 1) % 2**31
    cover("spectrum.wrapped")
    dut.words[3].value = 8
    for pulses in range(1, 4):
        await add(dut, 1, 3)
        assert await count(dut, 3) == _DAMAGED | 8 + pulses
    cover("spectrum.damaged")
