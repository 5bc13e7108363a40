"""grb_counter."""

from typing import Any

from hdl_tb.benches.driving import bench_test, generator, read, reset, start, tick


@bench_test()
async def it_saturates_with_a_flag_and_never_wraps(dut: Any) -> None:
    await start(dut, restart=0, add=0, limit=0)
    rng = generator()
    for limit in (15, 5, 1, 0):
        await reset(dut, limit=limit)
        total = 0
        for _ in range(300):
            assert read(dut, "count", "saturated") == (min(total, limit), total > limit)
            restart = rng.random() < 0.04
            add = rng.random() < 0.7
            total = total * (not restart) + add
            await tick(dut, restart=restart, add=add)
