"""grb_uart_tx."""

from typing import Any

from hdl_tb.benches.driving import CLOCKS_A_BIT, bench_test, generator, read, start, tick


@bench_test()
async def every_bit_has_its_length_and_the_line_idles_high(dut: Any) -> None:
    await start(dut, valid=0, data=0)
    assert read(dut, "tx", "ready") == (1, 1)
    rng = generator()
    for byte in b"\x00\xff" + rng.bytes(20):
        for _ in range(rng.integers(3)):
            await tick(dut, valid=0)
            assert read(dut, "tx", "ready") == (1, 1)
        line: list[int] = []
        for clock in range(10 * CLOCKS_A_BIT):
            assert read(dut, "ready") == (clock == 0,)
            await tick(dut, valid=1, data=byte if clock == 0 else rng.integers(256))
            line += read(dut, "tx")
        assert line == [
            (0x200 | byte << 1) >> bit & 1 for bit in range(10) for _ in range(CLOCKS_A_BIT)
        ]
