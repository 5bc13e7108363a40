"""grb_uart_rx."""

from typing import Any

import cocotb
from cocotb.triggers import Timer
from cocotbext.uart import UartSource

from flightsw.readout.frames import BAUD
from hdl_tb.benches.driving import CLOCKS_A_BIT, bench_test, generator, read, start, tick


async def collect(dut: Any, clocks: int) -> bytes:
    received = bytearray()
    for _ in range(clocks):
        await tick(dut)
        if read(dut, "valid")[0]:
            received += bytes(read(dut, "data"))
    return bytes(received)


@bench_test()
@cocotb.parametrize(baud_error=[0.0, 0.04, -0.02])
async def bytes_back_to_back(dut: Any, baud_error: float) -> None:
    await start(dut, rx=1)
    data = b"\x00\xff\x55\x80\x7f" + generator().bytes(40)
    await Timer(13, "ns")
    await UartSource(dut.rx_i, baud=BAUD * (1 + baud_error)).write(data)
    assert await collect(dut, 11 * CLOCKS_A_BIT * len(data)) == data


@bench_test()
async def a_glitch_and_a_missing_stop_bit_give_no_byte(dut: Any) -> None:
    await start(dut, rx=1)
    received = cocotb.start_soon(collect(dut, 40 * CLOCKS_A_BIT))
    for level, clocks in ((0, 1), (1, 12 * CLOCKS_A_BIT), (0, 10 * CLOCKS_A_BIT - 1), (1, 1)):
        for _ in range(clocks):
            await tick(dut, rx=level)
    assert await received == b""
