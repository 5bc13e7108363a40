"""grb_veto."""

from typing import Any

import cocotb
import numpy as np

from flightsw.numeric import Ints
from flightsw.readout.grb1 import model
from flightsw.readout.grb1.protocol import VETO_DELAY
from hdl_tb.benches.driving import bench_test, bits, generator, read, reset, start, tick


async def compare(
    dut: Any, starts: list[tuple[int, int, int]], peaking: int, enable: int, reach: int
) -> Ints:
    """Check against the model, and return each plate's counts.

    Each of `starts` is a sample, a plate and an outcome.
    """
    await reset(dut, valid=0, peaking=peaking, enable=enable, reach=reach)
    rng, plates = generator(), len(dut.idle_i)
    codes = np.full((max(starts)[0] + 50, plates), model.IDLE, np.uint8)
    for sample, plate, outcome in sorted(starts):
        if codes[sample, plate] == model.IDLE:
            codes[sample, plate] |= model.START
            codes[sample + 1 : sample + peaking + 1, plate] = 0
            codes[sample + peaking - 1, plate] |= outcome
    pps, seen = rng.random(len(codes)) < 0.1, []
    for row, second in zip(codes, pps, strict=True):
        for valid in (0, 1) if rng.random() < 0.2 else (1,):
            flags = (
                bits(row >> bit & 1) if valid else rng.integers(1 << plates) for bit in range(4)
            )
            await tick(
                dut,
                valid=valid,
                pps=second,
                **dict(zip(("idle", "start", "in_window", "particle"), flags, strict=True)),
            )
            seen += [read(dut, "live", "count", "particle", "pps")] if read(dut, "valid")[0] else []
    expected = model.coincide(
        np.concatenate([np.zeros_like(codes[:VETO_DELAY]), codes]), peaking, enable, reach
    )
    rows = zip(expected, pps, strict=False)
    assert seen == [
        (bits(row & model.LIVE), bits(row & model.IN_WINDOW), bits(row & model.PARTICLE), second)
        for row, second in rows
    ]
    return np.asarray((expected & model.IN_WINDOW > 0).sum(axis=0))


@bench_test()
async def both_edges_of_the_window(dut: Any) -> None:
    await start(dut, valid=0)
    for apart, survivors in ((-7, 1), (-6, 0), (0, 0), (6, 0), (7, 1)):
        counts = await compare(
            dut, [(30, 0, model.IN_WINDOW), (30 + apart, 1, model.IN_WINDOW)], 12, 1, 6
        )
        assert counts[:2].tolist() == [survivors] * 2


@bench_test()
@cocotb.parametrize(setting=[(12, 1, 6), (1, 1, 0), (15, 1, 15), (3, 0, 6)])
async def random_pulses(dut: Any, setting: tuple[int, int, int]) -> None:
    await start(dut, valid=0)
    rng = generator()
    starts = [
        (
            int(rng.integers(700)),
            int(rng.integers(len(dut.idle_i))),
            int(rng.choice([0, model.IN_WINDOW, model.PARTICLE])),
        )
        for _ in range(40)
    ]
    await compare(dut, [(0, 0, model.IN_WINDOW), *starts], *setting)
