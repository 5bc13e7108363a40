"""grb_readout, through its pins alone.

Bins and seconds are shortened so that a test takes moments.
"""

from typing import Any

import cocotb
import numpy as np

from flightsw.numeric import Ints
from flightsw.readout.frames import ADC_BITS, NO_PLATE, PPS_PLATE
from flightsw.readout.grb1 import model, protocol
from flightsw.readout.versions import GRB1
from groundsim.emulator.world import World
from groundsim.hil.stimulus import grb1_words
from groundsim.scenario.loading import load_scenario
from hdl_tb.benches.driving import bench_test, tick
from hdl_tb.benches.host import connect, corrupt_and_reset

_SHORT = {"bin_samples": 300, "second_samples": 1000, "second_step": 100, "pps_tolerance": 20}
_PULSED = {"use_pulser": 1, "handshake": 1}


def index_of(record: Any) -> int:
    return int(record.index)


def events(*entries: tuple[int, int, int]) -> Ints:
    return model.pack_events(*np.array(sorted(entries)).T)


@bench_test()
async def a_burst_and_particles_from_the_sky_simulator(dut: Any) -> None:
    host = await connect(dut, GRB1)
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
    satellite, first_bin = world.fleet.equipped[0], (world.timeline.epoch_tick + 600_000) // 100
    light = world.truth.scene(satellite).illumination(first_bin, 6)
    analyser, streams = (
        world.truth.hardware(satellite).analyser,
        world.plate_streams(satellite, "board"),
    )
    await host.play(grb1_words(light, analyser, streams, first_bin))
    assert np.array([record.plates for record in host.bins]).sum(axis=(0, 1)).all()


@bench_test()
@cocotb.parametrize(baud_error=[0.02, -0.02])
async def edges_saturation_and_a_missing_pulse_per_second(dut: Any, baud_error: float) -> None:
    host = await connect(dut, GRB1, baud_error)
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
    assert [index_of(record) for record in host.bins if record.saturated] == [4]
    assert [index_of(record) for record in host.bins if record.pps_missing] == [6, 7, 8, 9]


@bench_test()
async def a_slow_host_stops_the_pulser_and_loses_nothing(dut: Any) -> None:
    host = await connect(dut, GRB1)
    await host.write(**_PULSED, bin_samples=8, second_step=0, run=1)
    await host.play(events(*((9 + 35 * number, 0, 60) for number in range(5)), (200, NO_PLATE, 0)))
    assert len(host.bins) == 22


@bench_test()
async def the_adc_pins_stream_unasked_and_an_overflow_is_flagged(dut: Any) -> None:
    host = await connect(dut, GRB1)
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
    indices = [index_of(record) for record in host.bins]
    assert indices[:17] == list(range(17))
    assert all(
        record.overflow for number, record in enumerate(host.bins) if index_of(record) != number
    )
    assert indices[-1] > len(indices)


@bench_test()
async def corrupt_commands_and_a_reset_in_mid_frame_change_nothing(dut: Any) -> None:
    await corrupt_and_reset(dut, GRB1)
