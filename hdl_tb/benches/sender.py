"""grb_sender."""

from typing import Any

from flightsw.readout.frames import Frame, Kind
from flightsw.readout.protocol import STORED_BINS
from hdl_tb.benches.driving import bench_test, generator, read, settle, start, tick
from hdl_tb.test_plan import cover

_REPLY = Frame(Kind.REPLY, 0x99, 0, b"\xf0tatu\xff")


class Driver:
    def __init__(self, dut: Any) -> None:
        self.dut = dut
        self.records = list[bytes]()
        self._rng = generator()

    async def begin(self, handshake: int) -> None:
        idle = dict.fromkeys(("command", "wanted", "push", "reply_valid", "done"), 0)
        reply = {"reply": int.from_bytes(_REPLY.payload), "reply_sequence": _REPLY.sequence}
        await start(self.dut, clear=1, handshake=handshake, **idle, **reply)
        await tick(self.dut, clear=0)

    async def push(self, count: int) -> None:
        for _ in range(count):
            self.records.append(self._rng.bytes(len(self.dut.record_i) // 8))
            await tick(self.dut, push=1, record=int.from_bytes(self.records[-1]))
        await tick(self.dut, push=0, record=0)

    async def command(self, wanted: int) -> None:
        await tick(self.dut, command=1, wanted=wanted % 256)
        await tick(self.dut, command=0, wanted=(wanted + 1) % 256)
        await settle(self.dut, reply_valid=1)

    async def expect(self, *numbers: int | None) -> None:
        """The frames of these bins, with None for the reply."""
        dut = self.dut
        for number in numbers:
            frame = (
                _REPLY if number is None else Frame(Kind.BIN, number % 256, 0, self.records[number])
            )
            for _ in range(2):
                await tick(dut)
                assert read(dut, "valid", "reply_done", "upset") == (1, 0, 0)
            sent = read(dut, "frame")[0].to_bytes(len(dut.frame_o) // 8)
            assert sent.startswith(frame.encode()[:-2])
            await settle(dut, done=1)
            assert read(dut, "reply_done") == (number is None,)
            await tick(dut)
            await settle(dut, done=0, **({"reply_valid": 0} if number is None else {}))

    async def expect_silence(self, room: int) -> None:
        for _ in range(3):
            await tick(self.dut)
        assert read(self.dut, "valid", "room") == (0, room)


@bench_test()
async def unasked_bins_go_once_and_replies_go_between_them(dut: Any) -> None:
    await (driver := Driver(dut)).begin(handshake=0)
    await driver.push(3)
    await driver.command(2)
    await driver.expect(0, None, 1, 2)
    await driver.expect_silence(STORED_BINS)
    await driver.push(2)
    await tick(dut, clear=1)
    await settle(dut, clear=0)
    await driver.expect(3)
    await driver.expect_silence(STORED_BINS)


@bench_test()
async def with_the_handshake_bins_repeat_until_later_ones_are_wanted(dut: Any) -> None:
    await (driver := Driver(dut)).begin(handshake=1)
    await driver.push(STORED_BINS)
    await driver.expect_silence(0)
    cover("sender.full")
    for wanted, first in ((0, 0), (0, 0), (14, 14), (3, 14), (17, 14), (16, 16)):
        await driver.command(wanted)
        await driver.expect(*range(first, STORED_BINS), None)
        await driver.expect_silence(first)
    cover("sender.repeated")
    cover("sender.stale")
    await driver.push(1)
    for first in range(STORED_BINS, 280, 7):
        await driver.command(first)
        stop = len(driver.records)
        await driver.push(7)  # These came after the command, and wait for the next.
        await driver.expect(*range(first, stop), None)
    cover("sender.wrapped")
