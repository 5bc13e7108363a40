"""grb_tmr. To flip their bits, this bench reaches the three copies by name."""

from typing import Any

from hdl_tb.benches.driving import bench_test, read, settle, start, tick
from hdl_tb.test_plan import cover


@bench_test()
async def a_flipped_bit_never_shows_and_is_put_right(dut: Any) -> None:
    await start(dut, reset_value=0xA6, load=1, value=0x11)
    assert read(dut, "value", "upset") == (0xA6, 0)
    for value in (0x5C, 0xA3):
        await tick(dut, load=1, value=value)
        await tick(dut, load=0, value=0)
        for copy in (dut.first_q, dut.second_q, dut.third_q):
            for bit in range(len(copy)):
                copy.value = value ^ 1 << bit
                await settle(dut)
                assert read(dut, "value", "upset") == (value, 1)
                await tick(dut)
                assert (*read(dut, "value", "upset"), int(copy.value)) == (value, 0, value)
    cover("tmr.repaired")
