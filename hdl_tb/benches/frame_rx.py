"""grb_frame_rx."""

from typing import Any

from cocotb.triggers import Timer

from flightsw.readout.frames import Frame
from flightsw.readout.protocol import FRAME_TIMEOUT_CLOCKS
from hdl_tb.benches.driving import CLOCK_PS, bench_test, generator, read, reset, start, tick
from hdl_tb.test_plan import cover


async def send(dut: Any, data: bytes) -> list[Any]:
    """What comes out meanwhile and soon after: a header, payload bytes, and "done" or "bad"."""
    seen: list[Any] = []
    for byte in [each for sent in data for each in (sent, None)] + [None] * (len(data) + 2):
        await tick(dut, valid=byte is not None, data=0xA5 if byte is None else byte)
        starting, valid, done, bad = read(dut, "start", "valid", "done", "bad")
        seen += [read(dut, "header")[0].to_bytes(5)] if starting else []
        seen += [*(read(dut, "data") if valid else ()), *["done"] * done, *["bad"] * bad]
    return seen


@bench_test()
async def frames_of_every_size_come_through_and_corrupt_ones_do_not(dut: Any) -> None:
    await start(dut, valid=0, data=0)
    rng = generator()
    for length in (0, 1, 5, 252, 255, 2, 0):
        header = rng.integers(256, size=3).tolist()
        frame = Frame(*header, rng.bytes(length))  # type: ignore[call-arg]
        data = frame.encode()
        assert await send(dut, b"\x00\x5a" + data) == [data[:5], *frame.payload, "done"]
        for place in (1, len(data) - 3 if length else 3, len(data) - 1):
            assert await send(
                dut, data[:place] + bytes([data[place] ^ 0x10]) + data[place + 1 :]
            ) == ["bad"]


@bench_test()
async def a_reset_in_mid_frame_forgets_it(dut: Any) -> None:
    await start(dut, valid=0, data=0)
    data = Frame(4, 1, 2, b"abcd").encode()
    assert await send(dut, data[:7]) == []
    await reset(dut)
    assert await send(dut, data) == [data[:5], *b"abcd", "done"]
    for byte in data:
        await tick(dut, valid=1, data=byte)
    await reset(dut, valid=0)  # The payload is about to be handed on.
    assert await send(dut, b"") == []


@bench_test()
async def a_frame_that_falls_silent_is_dropped(dut: Any) -> None:
    await start(dut, valid=0, data=0)
    data = Frame(4, 1, 2, b"abcd").encode()
    for first_part, too_long in ((7, False), (1, True)):
        for byte in data[:first_part]:
            await tick(dut, valid=1, data=byte)
        await tick(dut, valid=0)
        await Timer((FRAME_TIMEOUT_CLOCKS - 2) * CLOCK_PS + 1000, "ps")
        await tick(dut)
        if too_long:
            assert await send(dut, b"") == ["bad"]
        rest = data if too_long else data[first_part:]
        assert await send(dut, rest + bytes(4)) == [data[:5], *b"abcd", "done"]
    cover("frame_rx.timeout")
