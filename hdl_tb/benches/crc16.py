"""grb_crc16."""

import binascii
from typing import Any

import cocotb

from hdl_tb.benches.driving import generator, read, settle


@cocotb.test()
async def agrees_with_the_standard_library(dut: Any) -> None:
    for crc, byte in generator().integers([1 << 16, 256], size=(300, 2)).tolist():
        await settle(dut, crc=crc, data=byte)
        assert read(dut, "crc") == (binascii.crc_hqx(bytes([byte]), crc),)
