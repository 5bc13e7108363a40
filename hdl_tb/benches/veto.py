"""grb_veto."""

from typing import Any

import numpy as np

from flightsw.numeric import Ints
from flightsw.readout.counting import coincide
from flightsw.readout.protocol import OUTSIDE, PARTICLE, VETO_DELAY
from flightsw.readout.shaping import LIVE
from hdl_tb.benches.driving import bench_test, bits, follow, generator, packed, reset, start
from hdl_tb.test_plan import cover


def as_ports(codes: Ints) -> dict[str, Ints]:
    return {
        "live": np.array([bits(column & LIVE) for column in codes.T]),
        "outcome": np.array([packed(column & OUTSIDE, 3) for column in codes.T]),
    }


async def compare(dut: Any, codes: Ints, enable: int, reach: int) -> list[int]:
    """Check against the model, and return the outcomes that survive."""
    await reset(dut, valid=0, enable=enable, reach=reach)
    with_context = np.pad(codes.astype(np.uint8), ((0, 0), (2 * VETO_DELAY + 1, 0)))
    judged = coincide(with_context, enable, reach)[:, :-1]
    await follow(dut, as_ports(codes), as_ports(judged))
    return [each for each in (judged & OUTSIDE).ravel().tolist() if each]


@bench_test()
async def both_edges_of_the_window(dut: Any) -> None:
    await start(dut, valid=0)
    for other in (2, PARTICLE):
        for apart in (-7, -6, 0, 6, 7):
            codes = np.full((len(dut.live_i), 50), LIVE)
            codes[0, 15], codes[1, 15 + apart] = 1, other
            survivors = [1, other] if abs(apart) > 6 else [other] * (other == PARTICLE)
            assert await compare(dut, codes, 1, 6) == survivors
    cover("veto.window")
    cover("veto.particle")


@bench_test()
async def random_pulses(dut: Any) -> None:
    await start(dut, valid=0)
    rng = generator()
    shape = (len(dut.live_i), 500)
    for enable, reach, share in (
        (1, 0, 0.5),
        (1, 15, 0.01),
        (0, 6, 0.3),
        (1, 9, 0.02),
        (1, 2, 0.1),
    ):
        outcomes = rng.integers(1, 8, shape) * (rng.random(shape) < share)
        await compare(dut, outcomes | LIVE * (rng.random(shape) < 0.8), enable, reach)
