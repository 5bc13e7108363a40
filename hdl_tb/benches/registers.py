"""grb_registers."""

from typing import Any

from cocotb.triggers import Timer

from flightsw.readout.protocol import REGISTERS
from hdl_tb.benches.driving import CLOCK_PS, bench_test, generator, packed, read, reset, start, tick
from hdl_tb.test_plan import cover

_IDLE = {"write": 0, "fetch": 0, "address": 0, "value": 0, "bad_frame": 0}
_SHOWN = {"plates": 4, "spectrum_count": 0x8765_4321}


@bench_test()
async def each_register_has_its_reset_value_width_and_access(dut: Any) -> None:
    await start(dut, spectrum_count=_SHOWN["spectrum_count"], **_IDLE)
    rng = generator()
    widths = list(REGISTERS.bits.values())
    for pattern in (0xFFFF_FFFF, None):
        await reset(dut, **_IDLE)
        values = list((REGISTERS.reset_values | _SHOWN).values())
        for address in [*rng.permutation(len(values) + 1).tolist(), 128 + 7, 255]:
            known = address < len(values)
            word = pattern or int(rng.integers(1 << 32))
            writable = known and address >= REGISTERS.read_only
            await tick(dut, write=0, fetch=1, address=address, value=word)
            assert read(dut, "readable", "writable", "upset") == (known, writable, 0)
            assert read(dut, "value", "values") == (
                values[address] if known else 0,
                packed(values, 32),
            )
            if writable:
                values[address] = word % (1 << widths[address])
                await tick(dut, write=1)
                await tick(dut, write=0, fetch=0, address=0)
                assert read(dut, "value", "values") == (values[address], packed(values, 32))


@bench_test()
async def bad_frames_are_counted_up_to_the_width(dut: Any) -> None:
    await start(dut, spectrum_count=0, **_IDLE)
    await tick(dut, bad_frame=1, fetch=1, address=REGISTERS.addresses["bad_frames"])
    await tick(dut, bad_frame=0)
    await tick(dut, bad_frame=1)
    assert read(dut, "value") == (1,)
    await Timer(65_540 * CLOCK_PS, "ps")
    assert read(dut, "value") == (0xFFFF,)
    cover("registers.bad_frames")
