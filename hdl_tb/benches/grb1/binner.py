"""grb_binner."""

from typing import Any

import cocotb
import numpy as np

from flightsw.readout.grb1 import model
from flightsw.readout.grb1.protocol import BinRecord
from hdl_tb.benches.driving import bench_test, bits, generator, read, settle, start, tick


@bench_test()
@cocotb.parametrize(limit=[0xFFFF, 6])
async def records_follow_the_model(dut: Any, limit: int) -> None:
    await start(dut, count_limit=limit, valid=0, opens=0)
    rng, plates = generator(), len(dut.live_i)
    codes, opens = rng.integers(16, size=(600, plates)).astype(np.uint8), rng.random(600) < 0.08
    totals = iter(enumerate(model.tally(codes, opens, np.zeros((plates, 3), np.int64))))
    for row, opening in zip(codes, opens, strict=True):
        if rng.random() < 0.2:
            await tick(dut, valid=0, opens=0)
        missing, overflow = rng.integers(2, size=2).tolist()
        flags = {
            "live": bits(row & model.LIVE),
            "count": bits(row & model.IN_WINDOW),
            "particle": bits(row & model.PARTICLE),
        }
        await settle(dut, valid=1, opens=opening, pps_missing=missing, overflow=overflow, **flags)
        if opening:
            found = BinRecord.decode(read(dut, "record")[0].to_bytes(len(dut.record_o) // 8))
            assert found == model.record_of(*next(totals), missing, limit)._replace(
                overflow=overflow
            )
        await tick(dut)
