"""grb_frame_tx."""

from typing import Any

from flightsw.readout.frames import Frame
from hdl_tb.benches.driving import bench_test, generator, read, settle, start, tick


@bench_test()
async def frames_leave_whole_under_back_pressure(dut: Any) -> None:
    await start(dut, valid=0, ready=0, frame=0)
    rng = generator()
    size = len(dut.frame_i) // 8
    for length in (0, size - 5, 3, 6):
        expected = Frame(0x82, length, 7, rng.bytes(length)).encode()
        sent = bytearray()
        done = 0
        for _ in range(10 * size):
            ready = rng.random() < 0.5
            await settle(
                dut,
                valid=not done,
                ready=ready,
                frame=int.from_bytes(expected[:-2].ljust(size, b"\xee")),
            )
            if ready and read(dut, "valid")[0]:
                sent += bytes(read(dut, "data"))
            done |= read(dut, "done")[0]
            await tick(dut)
        assert sent == expected
