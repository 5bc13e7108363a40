"""grb_sender."""

from typing import Any

from flightsw.readout.frames import Frame, Kind
from hdl_tb.benches.driving import bench_test, read, settle, start, tick

_REPLY = Frame(Kind.REPLY, 9, 0, b"status")
_RECORD = (0x1FF).to_bytes(4) + b"0123456789"
_INPUTS = {
    "command": 0,
    "wanted": 0,
    "record_valid": 0,
    "reply_valid": 0,
    "done": 0,
    "reply_sequence": 9,
}


async def expect(dut: Any, frame: Frame, popped: bool = False, **afterwards: int) -> None:
    for _ in range(3):
        await tick(dut)
        assert read(dut, "valid", "record_pop", "reply_done") == (1, 0, 0)
    assert read(dut, "frame")[0].to_bytes(len(dut.frame_o) // 8).startswith(frame.encode()[:-2])
    await settle(dut, done=1)
    assert read(dut, "record_pop", "reply_done") == (popped, frame.kind == Kind.REPLY)
    await tick(dut)
    await settle(dut, done=0, **afterwards)


@bench_test()
async def unasked_bins_go_once_and_replies_go_first(dut: Any) -> None:
    await start(
        dut,
        handshake=0,
        record=int.from_bytes(_RECORD),
        reply=int.from_bytes(_REPLY.payload),
        **_INPUTS,
    )
    await settle(dut, record_valid=1, reply_valid=1)
    await expect(dut, _REPLY, reply_valid=0)
    await expect(dut, Frame(Kind.BIN, 0, 0, _RECORD), popped=True)
    await expect(dut, Frame(Kind.BIN, 1, 0, _RECORD), popped=True, record_valid=0)
    await tick(dut)
    assert read(dut, "valid") == (0,)


@bench_test()
async def with_the_handshake_a_bin_repeats_until_the_next_is_wanted(dut: Any) -> None:
    await start(
        dut,
        handshake=1,
        record=int.from_bytes(_RECORD),
        reply=int.from_bytes(_REPLY.payload),
        **_INPUTS,
    )
    for sequence in range(2):
        await tick(dut, record_valid=1)
        assert read(dut, "valid") == (0,)
        await settle(dut, reply_valid=1)
        await expect(dut, Frame(Kind.BIN, sequence, 0, _RECORD))
        await expect(dut, _REPLY, reply_valid=0)
    for command, wanted in ((1, 0xFF), (0, 0), (1, 1), (1, 0)):
        await settle(dut, command=command, wanted=wanted)
        assert read(dut, "record_pop") == (command and not wanted,)
