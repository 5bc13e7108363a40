"""grb_registers."""

from typing import Any

import cocotb

from flightsw.readout.protocol import READ_ONLY, REGISTER_BITS, RESET_VALUES
from hdl_tb.benches.driving import generator, read, start, tick


@cocotb.test()
async def each_register_has_its_reset_value_width_and_access(dut: Any) -> None:
    await start(dut, write=0, address=0, value=0, bad_frames=77)
    rng = generator()
    values = list((RESET_VALUES | {"plates": 4, "bad_frames": 77}).values())
    widths = list(REGISTER_BITS.values())
    for address in [*range(len(values) + 1), 255, *rng.integers(len(values), size=100).tolist()]:
        known = address < len(values)
        await tick(dut, write=0, address=address, value=rng.integers(1 << 32))
        assert read(dut, "readable", "writable", "value") == (
            known,
            known and address >= READ_ONLY,
            values[address] if known else 0,
        )
        assert read(dut, "values") == (sum(value << 32 * at for at, value in enumerate(values)),)
        await tick(dut, write=1)
        if known and address >= READ_ONLY:
            values[address] = int(dut.value_i.value) % (1 << widths[address])
