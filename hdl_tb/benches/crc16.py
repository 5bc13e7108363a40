"""grb_crc16."""

import binascii
from typing import Any

from hdl_tb.benches.driving import bench_test, generator, read, settle


@bench_test()
async def agrees_with_the_standard_library(dut: Any) -> None:
    for crc, byte in generator().integers([1 << 16, 256], size=(300, 2)).tolist():
        await settle(dut, crc=crc, data=byte)
        assert read(dut, "crc") == (binascii.crc_hqx(bytes([byte]), crc),)
