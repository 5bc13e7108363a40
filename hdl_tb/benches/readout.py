"""grb_readout, through its pins alone.

Bins and seconds are shortened so that a test takes moments.
"""

import logging
from typing import Any

import cocotb
import numpy as np
from cocotb.triggers import ClockCycles, Timer, with_timeout
from cocotbext.uart import UartSink, UartSource

from flightsw.numeric import Ints
from flightsw.readout import model, protocol
from flightsw.readout.protocol import (
    ADC_BITS,
    ADDRESSES,
    BAUD,
    NO_PLATE,
    PPS_PLATE,
    BinRecord,
    Frame,
    Kind,
    Status,
)
from groundsim.emulator.world import World
from groundsim.hil.stimulus import board_events
from groundsim.scenario.loading import load_scenario
from hdl_tb.benches.driving import generator, reset, start, tick

_SHORT = {"bin_samples": 300, "second_samples": 1000, "second_step": 100, "pps_tolerance": 20}
_PULSED = {"use_pulser": 1, "handshake": 1}


class Host:
    """The other end of the UART."""

    def __init__(self, dut: Any, baud_error: float = 0.0) -> None:
        self.plates = len(dut.adc_i) // ADC_BITS
        self.line = UartSource(dut.uart_rx_i, BAUD * (1 + baud_error))
        self._sink = UartSink(dut.uart_tx_o, BAUD * (1 + baud_error))
        for end in (self.line, self._sink):
            end.log.setLevel(logging.WARNING)
        self._deframer, self._sequence = protocol.Deframer(), 0
        self.bins: list[BinRecord] = []
        self.registers = dict(protocol.RESET_VALUES)

    async def next_frame(self) -> Frame:
        while True:
            for frame in list(
                self._deframer.feed(bytes(await with_timeout(self._sink.read(1), 3, "ms")))
            ):
                record = BinRecord.decode(frame.payload) if frame.kind == Kind.BIN else None
                self.bins += [record] if record and record not in self.bins[-1:] else []
                return frame

    async def ask(self, kind: int, payload: bytes = b"") -> Any:
        self._sequence = (self._sequence + 1) % 256
        await self.line.write(Frame(kind, self._sequence, len(self.bins) % 256, payload).encode())
        while (frame := await self.next_frame()).kind != Kind.REPLY:
            pass
        assert frame.sequence == self._sequence
        return protocol.REPLY.parse(frame.payload)

    async def write(self, **values: int) -> None:
        for name, value in values.items():
            reply = await self.ask(
                Kind.WRITE, protocol.WRITE.build({"address": ADDRESSES[name], "value": value})
            )
            assert (reply.status, reply.value) == (Status.DONE, value)
        self.registers |= values

    async def read(self, name: str) -> int:
        return int((await self.ask(Kind.READ, bytes([ADDRESSES[name]]))).value)

    async def play(self, words: Ints) -> None:
        """Send events, fetch every bin, and compare with the model."""
        expected = model.ReadoutModel(self.plates, self.registers).feed_events(words)
        for at in range(0, len(words), protocol.MOST_EVENTS):
            assert (
                await self.ask(
                    Kind.EVENTS, words[at : at + protocol.MOST_EVENTS].astype(">u4").tobytes()
                )
            ).status == Status.DONE
        for _ in range(len(expected) + int((words >> 16).sum()) // 1000 + 2):
            if len(self.bins) < len(expected):
                await self.ask(Kind.POLL)
        assert self.bins == expected


async def connect(dut: Any, baud_error: float = 0.0) -> Host:
    await start(dut, uart_rx=1, pps=0, adc=0)
    await ClockCycles(dut.clk_i, 4)
    return Host(dut, baud_error)


def events(*entries: tuple[int, int, int]) -> Ints:
    return model.pack_events(*np.array(sorted(entries)).T)


@cocotb.test()
async def a_burst_and_particles_from_the_sky_simulator(dut: Any) -> None:
    host = await connect(dut)
    settings = [
        f"detector.geometry={[1, 4, 6, 3, 5][host.plates - 1]}",
        "detector.bin_ms=0.1",
        "constellation.equipped=['B3']",
        "duration_s=2",
        "burst=[{time_s=0, shape='gaussian', width_s=0.2, peak_flux=25}]",
        "particle=[{time_s=0.6001, pulses=12}, "
        "{time_s=0.6003, kind='afterglow', pulses=30, decay_s=0.001}]",
    ]
    world = World(load_scenario(seed=cocotb.RANDOM_SEED % 2**63, settings=settings))
    await host.write(**_PULSED, bin_samples=1200, second_step=0, run=1)
    await host.play(
        board_events(
            world.truth.scene(world.fleet.equipped[0]),
            world.truth.hardware(world.fleet.equipped[0]).analyser,
            world.plate_streams(world.fleet.equipped[0], "board"),
            (world.timeline.epoch_tick + 600_000) // 100,
            6,
        )
    )
    assert np.array([record.plates for record in host.bins]).sum(axis=(0, 1)).all()


@cocotb.test()
@cocotb.parametrize(baud_error=[0.02, -0.02])
async def edges_saturation_and_a_missing_pulse_per_second(dut: Any, baud_error: float) -> None:
    host = await connect(dut, baud_error)
    assert [await host.read(name) for name in ("identity", "plates")] == [
        protocol.IDENTITY,
        host.plates,
    ]
    await host.write(**_PULSED, **_SHORT, count_limit=3, run=1)
    crowd = ((1250 + 40 * number, 0, 60) for number in range(5))
    await host.play(
        events(
            (299, 0, 60),
            (600, 0, 60),
            (1000, PPS_PLATE, 0),
            *crowd,
            (2500, 0, 5600),
            (2998, PPS_PLATE, 0),
            (3400, NO_PLATE, 0),
        )
    )
    assert [record.plates[0][0] for record in host.bins[:5]] == [1, 0, 1, 0, 3]
    assert [record.index for record in host.bins if record.saturated] == [4]
    assert [record.index for record in host.bins if record.pps_missing] == [6, 7, 8, 9]


@cocotb.test()
async def a_slow_host_stops_the_pulser_and_loses_nothing(dut: Any) -> None:
    host = await connect(dut)
    await host.write(**_PULSED, bin_samples=8, second_step=0, run=1)
    await host.play(events(*((9 + 35 * number, 0, 60) for number in range(5)), (200, NO_PLATE, 0)))
    assert len(host.bins) == 22


@cocotb.test()
async def the_adc_pins_stream_unasked_and_an_overflow_is_flagged(dut: Any) -> None:
    host = await connect(dut)
    await tick(dut, adc=sum(200 << ADC_BITS * plate for plate in range(host.plates)))
    await host.write(bin_samples=3000, second_samples=2000, second_step=2000, run=1)
    await tick(dut, pps=1)
    for level in (
        100,
        87,
        76,
        66,
        57,
        49,
        42,
        36,
        31,
        27,
        23,
        20,
        17,
        14,
        12,
        10,
        8,
        7,
        6,
        5,
        4,
        3,
        2,
        1,
        0,
    ):
        await tick(
            dut,
            adc=sum(200 + level * (plate == 0) << ADC_BITS * plate for plate in range(host.plates)),
        )
    await host.next_frame()
    assert (host.bins[0].plates[0][:2], host.bins[0].overflow) == ((1, 0), 0)
    await host.write(bin_samples=40)
    for _ in range(19):
        await host.next_frame()
    indices = [record.index for record in host.bins]
    assert indices[:17] == list(range(17))
    assert all(record.overflow for number, record in enumerate(host.bins) if record.index != number)
    assert indices[-1] > len(indices)


@cocotb.test()
async def corrupt_commands_and_a_reset_in_mid_frame_change_nothing(dut: Any) -> None:
    host, rng = await connect(dut), generator()
    frame = Frame(
        Kind.WRITE, 200, 0, protocol.WRITE.build({"address": ADDRESSES["dead"], "value": 5})
    ).encode()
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
    assert await host.read("dead") == 32
