"""grb_fifo."""

from collections import deque
from typing import Any

from hdl_tb.benches.driving import bench_test, generator, read, reset, start, tick


@bench_test()
async def order_is_kept_and_a_loss_is_flagged(dut: Any) -> None:
    await start(dut, push=0, pop=0, data=0)
    rng = generator()
    depth = 1 << len(dut.free_o) - 1
    for pushing in (0.3, 0.5, 0.9, 0.2):
        inside = deque[int]()
        lost = False
        was_filled = False
        for _ in range(200):
            valid, free, overflow = read(dut, "valid", "free", "overflow")
            assert (free, overflow) == (depth - len(inside) + valid, lost)
            assert valid or not (was_filled and inside)
            push = rng.random() < pushing
            pop = rng.random() < 0.5
            word = int(rng.integers(256))
            if valid:
                assert read(dut, "data") == (inside.popleft() if pop else inside[0],)
            was_filled = bool(inside)
            lost = lost or (push and not free)
            inside.extend([word] * bool(push and free))
            await tick(dut, push=push, pop=pop, data=word)
        assert lost or pushing < 0.9
        await reset(dut, push=0)
