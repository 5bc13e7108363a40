"""The host's end of the UART, for the benches of the whole design."""

import logging
from typing import Any

from cocotb.triggers import ClockCycles, Timer, with_timeout
from cocotbext.uart import UartSink, UartSource

from flightsw.numeric import Ints
from flightsw.readout import frames
from flightsw.readout.frames import ADC_BITS, BAUD, Frame, Kind, Status
from flightsw.readout.model import ReadoutModel
from flightsw.readout.protocol import REGISTERS, BinRecord, new_deframer
from hdl_tb.benches.driving import generator, reset, start


class Host:
    def __init__(self, dut: Any, baud_error: float = 0.0) -> None:
        self.plates = len(dut.adc_i) // ADC_BITS
        self.line = UartSource(dut.uart_rx_i, BAUD * (1 + baud_error))
        self._sink = UartSink(dut.uart_tx_o, BAUD * (1 + baud_error))
        for end in (self.line, self._sink):
            end.log.setLevel(logging.WARNING)
        self._deframer = new_deframer()
        self._sequence = 0
        self.bins: list[BinRecord] = []
        self.registers = dict(REGISTERS.reset_values)

    async def next_frame(self) -> Frame:
        while True:
            for frame in list(
                self._deframer.feed(bytes(await with_timeout(self._sink.read(1), 3, "ms")))
            ):
                record = BinRecord.decode(frame.payload) if frame.kind == Kind.BIN else None
                self.bins += [record] if record and record not in self.bins else []
                return frame

    async def ask(self, kind: int, payload: bytes = b"") -> Any:
        self._sequence = (self._sequence + 1) % 256
        await self.line.write(Frame(kind, self._sequence, len(self.bins) % 256, payload).encode())
        while (frame := await self.next_frame()).kind != Kind.REPLY:
            pass
        assert frame.sequence == self._sequence
        return frames.REPLY.parse(frame.payload)

    async def write(self, **values: int) -> None:
        for name, value in values.items():
            reply = await self.ask(
                Kind.WRITE,
                frames.WRITE.build({"address": REGISTERS.addresses[name], "value": value}),
            )
            assert (reply.status, reply.value) == (Status.DONE, value)
        self.registers |= values

    async def read(self, name: str) -> int:
        reply = await self.ask(Kind.READ, bytes([REGISTERS.addresses[name]]))
        assert reply.status == Status.DONE
        return int(reply.value)

    async def play(self, words: Ints) -> None:
        """Send events, fetch every bin, and compare with the model."""
        expected = ReadoutModel(self.plates, self.registers).feed_events(words)
        for at in range(0, len(words), frames.MOST_EVENTS):
            assert (
                await self.ask(
                    Kind.EVENTS, words[at : at + frames.MOST_EVENTS].astype(">u4").tobytes()
                )
            ).status == Status.DONE
        while len(self.bins) < len(expected):
            await self.ask(Kind.POLL)
        assert self.bins == expected


async def connect(dut: Any, baud_error: float = 0.0) -> Host:
    await start(dut, uart_rx=1, pps=0, adc=0)
    assert dut.uart_tx_o.value == 1
    await ClockCycles(dut.clk_i, 4)
    return Host(dut, baud_error)


async def corrupt_and_reset(dut: Any) -> None:
    host = await connect(dut)
    rng = generator()
    write = frames.WRITE.build({"address": REGISTERS.addresses["dead"], "value": 5})
    frame = Frame(Kind.WRITE, 200, 0, write).encode()
    for place in (1, 6, 11):
        await host.line.write(
            frame[:place] + bytes([frame[place] ^ 1 << int(rng.integers(8))]) + frame[place + 1 :]
        )
    assert [await host.read(name) for name in ("dead", "bad_frames")] == [32, 3]
    for kind, payload in (
        (Kind.WRITE, bytes(5)),
        (Kind.READ, b"\xff"),
        (Kind.EVENTS, bytes(4)),
        (77, b""),
    ):
        assert (await host.ask(kind, payload)).status == Status.REJECTED

    await host.write(dead=9, run=1)
    await host.line.write(frame[:7])
    await host.line.wait()
    await reset(dut)
    await Timer(1, "us")
    assert (await host.ask(Kind.POLL)).running == 0
    assert [await host.read(name) for name in ("dead", "bad_frames")] == [32, 0]
