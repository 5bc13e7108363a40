"""grb_detector."""

from typing import Any

import cocotb
import numpy as np

from flightsw.numeric import Ints
from flightsw.readout.grb1 import model
from flightsw.readout.grb1.protocol import REGISTERS
from hdl_tb.benches.driving import bench_test, generator, read, reset, stall, start, tick

_SETTINGS = (
    "threshold",
    "window_low",
    "window_high",
    "upper_level",
    "peaking",
    "dead",
    "particle_dead",
)


def waveform(pulses: list[tuple[int, int]]) -> Ints:
    samples, heights = np.array([*pulses, (pulses[-1][0] + 130, 0)]).T
    return model.pulse(model.pack_events(samples, 0 * samples, heights), 0, np.zeros(2, np.int64))[
        0
    ][:, 0].copy()


async def compare(dut: Any, signal: Ints, registers: dict[str, int]) -> tuple[int, ...]:
    """Check each sample against the model; return the numbers of starts, counts and particles."""
    await reset(dut, valid=0, **{name: registers[name] for name in _SETTINGS})
    rng, totals = generator(), np.zeros(4, int)
    for sample, code in zip(
        signal,
        model.detect(signal, model.settings_of(registers, "detect"), np.zeros(5, np.int64)),
        strict=True,
    ):
        await stall(dut, rng, signal=1 << 14)
        await tick(dut, valid=1, signal=int(sample) & 0x7FFF)
        flags = read(dut, "idle", "start", "in_window", "particle")
        assert flags == tuple(code >> bit & 1 for bit in range(4))
        totals += flags
    return tuple(totals[1:].tolist())


@bench_test()
async def the_edges_of_each_level_and_time(dut: Any) -> None:
    await start(dut, valid=0, signal=0)
    cases = [
        *(
            ([(5, height)], outcome)
            for height, outcome in (
                (19, (0, 0, 0)),
                (20, (1, 0, 0)),
                (24, (1, 0, 0)),
                (25, (1, 1, 0)),
            )
        ),
        *(
            ([(5, height)], outcome)
            for height, outcome in (
                (149, (1, 1, 0)),
                (150, (1, 0, 0)),
                (999, (1, 0, 0)),
                (1000, (1, 0, 1)),
            )
        ),
        ([(5, 100), (16, 100)], (1, 0, 0)),  # piled up, and so too high
        ([(5, 100), (17, 100)], (1, 1, 0)),
        ([(5, 100), (36, 100)], (1, 1, 0)),  # in the dead time
        ([(5, 100), (37, 100)], (2, 2, 0)),
        ([(5, 5600), (124, 100)], (1, 0, 1)),
        ([(5, 5600), (125, 100)], (2, 1, 1)),
    ]
    for pulses, outcome in cases:
        assert await compare(dut, waveform(pulses), REGISTERS.reset_values) == outcome, pulses


@bench_test()
@cocotb.parametrize(times=[(12, 32, 120), (1, 1, 1), (15, 3, 20)])
async def crowded_noisy_pulses(dut: Any, times: tuple[int, int, int]) -> None:
    await start(dut, valid=0, signal=0)
    rng = generator()
    pulses = zip(
        np.cumsum(rng.geometric(0.06, 100)).tolist(),
        rng.choice([22, 27, 60, 147, 400, 997, 8000], 100).tolist(),
        strict=True,
    )
    signal = waveform(list(pulses))
    await compare(
        dut,
        signal + rng.integers(-9, 4, len(signal)),
        REGISTERS.reset_values | dict(zip(_SETTINGS[4:], times, strict=True)),
    )
