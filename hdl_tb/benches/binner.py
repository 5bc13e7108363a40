"""grb_binner."""

from typing import Any

import numpy as np

from flightsw.readout import counting
from flightsw.readout.protocol import OUTSIDE, BinRecord
from flightsw.readout.shaping import LIVE
from hdl_tb.benches.driving import bench_test, bits, generator, packed, read, reset, start, tick
from hdl_tb.test_plan import cover

_QUIET = dict.fromkeys(("valid", "opens", "upset", "full"), 0)


@bench_test()
async def records_follow_the_model(dut: Any) -> None:
    await start(dut, **_QUIET)
    rng = generator()
    plates = len(dut.live_i)
    for limit in (0xFFFF, 2, 3, 0x8000):
        await reset(dut, count_limit=limit, **_QUIET)
        lost = upset = 0
        expected: BinRecord | None = None
        for number in range(40):
            length = int(rng.integers(1, 22))
            codes = rng.integers(16, size=(plates, length)).astype(np.uint8)
            flags = rng.random((plates + 2, length)) < 0.05
            stamp = int(rng.integers(1 << 56))
            full = int(number > 0 and rng.random() < 0.3)
            for row in range(length):
                await tick(
                    dut,
                    valid=1,
                    opens=number and not row,
                    live=bits(codes[:, row] & LIVE),
                    outcome=packed(codes[:, row] & OUTSIDE, 3),
                    unsettled=bits(flags[2:, row]),
                    pps_missing=flags[0, row],
                    pps_stray=flags[1, row],
                )
                if number and not row:
                    assert read(dut, "push") == (expected is not None,)
                    payload = read(dut, "record")[0].to_bytes(len(dut.record_o) // 8)
                    assert expected in (None, BinRecord.decode(payload))
                upset |= (flipped := int(rng.random() < 0.03))
                junk = {"pps_missing": 1, "pps_stray": 1, "start": stamp, "full": full}
                await tick(dut, valid=0, opens=0, upset=flipped, **junk)
                assert read(dut, "push") == (0,)
                dut.upset_i.value = 0
            totals = np.array([counting.tally(each, np.array([0, length]))[0] for each in codes])
            limits = [limit] * (counting.TALLIES - 1) + [0xFFFFFF]
            raised = np.array(flags.any(axis=1))
            expected = (
                None
                if full
                else BinRecord(
                    stamp >> 24,
                    stamp & 0xFFFFFF,
                    bits((row > limits).any() for row in totals),
                    bits(raised[2:]),
                    raised[0],
                    raised[1],
                    lost,
                    upset,
                    tuple(map(tuple, np.minimum(totals, limits).tolist())),
                )
            )
            cover("binner.saturated", expected and expected.saturated)
            cover("binner.lost", expected and lost)
            cover("binner.upset", full and upset)
            lost = full
            upset = upset * full
        await tick(dut, valid=1, opens=1, full=1, upset=1, unsettled=1)  # for the reset to clear
