"""grb_registers."""

from typing import Any

from flightsw.readout.grb1.protocol import REGISTERS
from hdl_tb.benches.driving import bench_test, generator, read, start, tick


@bench_test()
async def each_register_has_its_reset_value_width_and_access(dut: Any) -> None:
    await start(dut, write=0, address=0, value=0, bad_frames=77)
    rng = generator()
    values = list((REGISTERS.reset_values | {"plates": 4, "bad_frames": 77}).values())
    widths = list(REGISTERS.bits.values())
    for address in [*range(len(values) + 1), 255, *rng.integers(len(values), size=100).tolist()]:
        known = address < len(values)
        await tick(dut, write=0, address=address, value=rng.integers(1 << 32))
        assert read(dut, "readable", "writable", "value") == (
            known,
            known and address >= REGISTERS.read_only,
            values[address] if known else 0,
        )
        assert read(dut, "values") == (sum(value << 32 * at for at, value in enumerate(values)),)
        await tick(dut, write=1)
        if known and address >= REGISTERS.read_only:
            values[address] = int(dut.value_i.value) % (1 << widths[address])
