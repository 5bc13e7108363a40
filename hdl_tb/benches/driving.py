"""Driving a block clock by clock. Inputs change, and outputs are read, at the falling edge."""

from collections.abc import Iterable
from typing import Any

import cocotb
import numpy as np
from cocotb.clock import Clock
from cocotb.triggers import FallingEdge, Timer

from flightsw.readout.protocol import BAUD, CLOCK_HZ

CLOCK_PS = 83_334
CLOCKS_A_BIT = CLOCK_HZ // BAUD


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


def bits(flags: Iterable[Any]) -> int:
    """A bit for each plate."""
    return sum(bool(flag) << plate for plate, flag in enumerate(flags))
