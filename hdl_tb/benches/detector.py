"""grb_detector. Its input is in keV."""

from typing import Any

import numpy as np

from flightsw.numeric import Ints
from flightsw.readout import shaping
from flightsw.readout.model import DETECTOR_LEVELS, DETECTOR_TIMES, values_of
from flightsw.readout.protocol import OUTSIDE, PARTICLE, PILED, REGISTERS
from hdl_tb.benches.driving import any_width, bench_test, follow, generator, packed, reset, start
from hdl_tb.test_plan import cover

_USUAL = REGISTERS.reset_values | {"threshold": 20, "upper_level": 1200}


def boxes(*pulses: tuple[int, int], length: int = 16) -> Ints:
    signal = np.zeros(max(pulses)[0] + 3 * length, np.int16)
    for at, height in pulses:
        signal[at : at + length] += height
    return signal


async def compare(dut: Any, signal: Ints, usable_share: float = 1, **changes: int) -> list[int]:
    """Check each sample against the model, and return the outcomes."""
    values = _USUAL | changes
    times = values_of(values, DETECTOR_TIMES)
    levels = values_of(values, DETECTOR_LEVELS)
    settings = {name: values[name] for name in (*DETECTOR_TIMES, "threshold", "upper_level")}
    await reset(dut, valid=0, edges=packed(levels[:-1], 32), **settings)
    signal, usable = signal.astype(np.int16), generator().random(len(signal)) < usable_share
    codes, heights = shaping.detect(
        signal, usable, values["threshold"], times, levels, shaping.detector_state()
    )
    outcomes = codes & OUTSIDE
    await follow(
        dut,
        {"signal": signal, "usable": usable},
        {"outcome": outcomes, "live": codes >= shaping.LIVE, "height": heights},
    )
    return outcomes[outcomes > 0].tolist()  # type: ignore[no-any-return]


@bench_test()
async def the_edges_of_each_level(dut: Any) -> None:
    await start(dut, valid=0)
    outcomes = {19: [], 20: [OUTSIDE], 24: [OUTSIDE], 25: [1], 49: [1], 50: [2], 99: [2], 100: [3]}
    outcomes |= {299: [3], 300: [4], 999: [4], 1000: [OUTSIDE], 1199: [OUTSIDE], 1200: [PARTICLE]}
    for height, wanted in outcomes.items():
        assert await compare(dut, boxes((1, height))) == wanted, height
    cover("detector.edges")


@bench_test()
async def the_edges_of_each_time(dut: Any) -> None:
    await start(dut, valid=0)
    for first, dead, outcome in ((40, 32, 1), (1200, 120, PARTICLE)):
        assert await compare(dut, boxes((1, first), (dead, 60))) == [outcome]
        assert await compare(dut, boxes((1, first), (dead + 1, 60))) == [outcome, 2]
    assert await compare(dut, boxes((1, 40), (1024, 60)), dead=1023) == [1, 2]
    cover("detector.dead_time")
    assert await compare(dut, boxes((1, 200), (20, 69))) == [3]
    assert await compare(dut, boxes((1, 200), (20, 70))) == [PILED]
    assert await compare(dut, boxes((1, 200), (20, 70)), reject=0) == [3]
    cover("detector.pile_up")
    assert await compare(dut, boxes((1, 900), (50, 60))) == [4]
    assert await compare(dut, boxes((1, 900), (60, 60))) == [4, 2]
    cover("detector.tail")
    assert await compare(dut, np.zeros(80, int), inspect=0) == []  # the longest delay of `live`


@bench_test()
async def crowded_noisy_pulses_with_any_settings(dut: Any) -> None:
    await start(dut, valid=0)
    rng = generator()
    seen = set[int]()
    for scale in (1, 1, 2, 12, 13, 1, 13, 800):
        peaking, inspect = sorted(rng.choice(np.arange(1, 64), 2, replace=False).tolist())
        changes = {
            name: min(scale * _USUAL[name], 16_383) for name in (*DETECTOR_LEVELS, "threshold")
        }
        changes |= {"peaking": peaking, "inspect": inspect, "half_life": any_width(rng, 6)}
        changes |= {"dead": any_width(rng, 6), "particle_dead": any_width(rng, 7)}
        signal = rng.integers(-12, 13, 1300)
        for at in rng.integers(1300, size=14):
            signal[at : at + peaking + 2] += rng.choice([-25, 22, 37, 70, 200, 600, 1100, 2500])
        seen |= set(await compare(dut, np.clip(scale * signal, -32_767, 32_767), 0.97, **changes))
    # Noise alone, about a low threshold, tries every comparison with equal values.
    quick = {"threshold": 3, "peaking": 1, "inspect": 2, "dead": 1, "edge_0": 2}
    for half_life in (1, 3):
        seen |= set(await compare(dut, rng.integers(-4, 8, 700), half_life=half_life, **quick))
    cover("detector.outcomes", len(seen) == OUTSIDE)
