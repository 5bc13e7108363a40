"""Driving a block clock by clock. Inputs change, and outputs are read, at the falling edge."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import cocotb
import numpy as np
from cocotb.clock import Clock
from cocotb.triggers import FallingEdge, Timer

from flightsw.numeric import Flags, Ints
from flightsw.readout.frames import BAUD, CLOCK_HZ

CLOCK_PS = 83_334
CLOCKS_A_BIT = CLOCK_HZ // BAUD


def bench_test(limit_ms: float = 15) -> Callable[[Any], Any]:
    """A cocotb test that fails once so much simulated time has passed."""
    return cocotb.test(timeout_time=limit_ms, timeout_unit="ms")


def generator() -> np.random.Generator:
    """Follows cocotb's seed."""
    return np.random.default_rng(cocotb.RANDOM_SEED)


def drive(dut: Any, **inputs: Any) -> None:
    for name, value in inputs.items():
        getattr(dut, f"{name}_i").value = int(value)


def read(dut: Any, *names: str) -> tuple[int, ...]:
    return tuple(int(getattr(dut, f"{name}_o").value) for name in names)


async def settle(dut: Any, **inputs: Any) -> None:
    """Set inputs, and wait for outputs that need no clock."""
    drive(dut, **inputs)
    await Timer(1, "ns")


async def tick(dut: Any, **inputs: Any) -> None:
    drive(dut, **inputs)
    await FallingEdge(dut.clk_i)


async def reset(dut: Any, **inputs: Any) -> None:
    await tick(dut, rst=1, **inputs)
    await tick(dut)
    drive(dut, rst=0)


async def start(dut: Any, **inputs: Any) -> None:
    Clock(dut.clk_i, CLOCK_PS, "ps", impl="gpi").start()
    await FallingEdge(dut.clk_i)
    await reset(dut, **inputs)


async def stall(dut: Any, rng: np.random.Generator, **junk: int) -> None:
    """Now and then, insert a clock without `valid_i`.

    In that clock the named inputs hold junk below the given bounds.
    """
    if rng.random() < 0.2:
        await tick(dut, valid=0, **{name: rng.integers(bound) for name, bound in junk.items()})


async def follow(
    dut: Any, inputs: Mapping[str, Ints | Flags], expected: Mapping[str, Ints | Flags]
) -> None:
    """Drive a sample a clock, between stalls with junk, and check the outputs before each clock."""
    rng = generator()
    widths = {name: len(getattr(dut, f"{name}_i")) for name in inputs}
    masks = [(1 << len(getattr(dut, f"{name}_o"))) - 1 for name in expected]
    rows = zip(*(each.tolist() for each in (*inputs.values(), *expected.values())), strict=True)
    for number, row in enumerate(rows):
        await stall(dut, rng, **{name: 1 << width for name, width in widths.items()})
        values = zip(widths.items(), row, strict=False)
        await settle(dut, valid=1, **{name: value % (1 << bits) for (name, bits), value in values})
        wanted = tuple(value & mask for value, mask in zip(row[len(inputs) :], masks, strict=True))
        assert read(dut, *expected) == wanted, f"{list(expected)} at sample {number}"
        await tick(dut)
    drive(dut, valid=0)


def any_width(rng: np.random.Generator, width: int) -> int:
    """A number with up to so many bits, as often small as large, and often the largest."""
    return (
        int(rng.integers(1 << rng.integers(1, width + 1))) if rng.random() < 0.9 else 2**width - 1
    )


def packed(values: Iterable[Any], width: int) -> int:
    """The first value is in the lowest bits."""
    return sum(int(value) << width * number for number, value in enumerate(values))


def bits(flags: Iterable[Any]) -> int:
    """A bit for each plate."""
    return packed(map(bool, flags), 1)
