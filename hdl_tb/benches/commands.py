"""grb_commands."""

from typing import Any

from flightsw.readout.frames import Frame, Kind, Status
from hdl_tb.benches.driving import bench_test, read, settle, start, tick

_EVENTS = bytes.fromhex("00010203 fffefdfc")
_QUEUED = [("event", 0x00010203), ("event", 0xFFFEFDFC)]
_USUAL = {"readable": 1, "writable": 1, "running": 1, "event_room": 2}


async def command(
    dut: Any, frame: Frame, finish: bool = True, **inputs: int
) -> tuple[int, list[Any]]:
    """The status of the reply, and what was written or queued."""
    effects: list[Any] = []
    steps = [
        {"start": 1},
        *(step for byte in frame.payload for step in ({"valid": 1, "data": byte}, {})),
        {"done": 1},
        {},
        {},
    ]
    for step in steps:
        await settle(
            dut,
            header=int.from_bytes(frame.encode()[:5]),
            **_USUAL | inputs | {"start": 0, "valid": 0, "done": 0} | step,
        )
        effects += [("write", *read(dut, "address", "value"))] if read(dut, "write")[0] else []
        effects += [("event", *read(dut, "event"))] if read(dut, "event_push")[0] else []
        await tick(dut)
    waiting, status = read(dut, "reply_valid", "status")
    assert waiting
    if finish:
        assert read(dut, "sequence") == (frame.sequence,)
        await tick(dut, reply_done=1)
        await tick(dut, reply_done=0)
        assert read(dut, "reply_valid") == (0,)
    return status, effects


@bench_test()
async def good_commands_act_and_bad_ones_change_nothing(dut: Any) -> None:
    await start(dut, start=0, valid=0, done=0, reply_done=0)
    write = Frame(Kind.WRITE, 2, 0, b"\x07\x01\x02\x03\x04")
    assert await command(dut, Frame(Kind.POLL, 1)) == (Status.DONE, [])
    assert read(dut, "address") == (0,)
    assert await command(dut, write) == (Status.DONE, [("write", 7, 0x01020304)])
    high = Frame(Kind.WRITE, 255, 0, bytes.fromhex("f8 fefdfcfb"))
    assert await command(dut, high) == (Status.DONE, [("write", 0xF8, 0xFEFDFCFB)])
    assert await command(dut, Frame(Kind.READ, 3, 0, b"\x09"), writable=0) == (Status.DONE, [])
    assert read(dut, "address") == (9,)
    assert await command(dut, write, writable=0) == (Status.REJECTED, [])
    assert await command(dut, Frame(Kind.READ, 3, 0, b"\x09"), readable=0) == (Status.REJECTED, [])
    assert await command(dut, Frame(Kind.EVENTS, 4, 0, _EVENTS), running=0) == (Status.REJECTED, [])
    for kind, length in (
        (Kind.POLL, 1),
        (Kind.READ, 5),
        (Kind.WRITE, 4),
        (Kind.EVENTS, 6),
        (9, 0),
        (9, 1),
        (9, 4),
        (9, 5),
        (Kind.POLL | 0x80, 0),
        (Kind.POLL, 128),
    ):
        assert await command(dut, Frame(kind, 5, 0, bytes(length))) == (Status.REJECTED, [])


@bench_test()
async def events_are_queued_once_and_only_if_all_fit(dut: Any) -> None:
    await start(dut, start=0, valid=0, done=0, reply_done=0)
    events = Frame(Kind.EVENTS, 8, 0, _EVENTS)
    assert await command(dut, events, event_room=1) == (Status.NO_ROOM, [])
    assert await command(dut, events) == (Status.DONE, _QUEUED)
    for room in (2, 0, 2):
        assert await command(dut, events, event_room=room) == (Status.DONE, [])
    assert await command(dut, events._replace(sequence=9), finish=False) == (Status.DONE, _QUEUED)
    for ignored in (events._replace(sequence=10), Frame(Kind.WRITE, 11, 0, bytes(5))):
        assert await command(dut, ignored, finish=False) == (Status.DONE, [])
    assert read(dut, "sequence") == (9,)
