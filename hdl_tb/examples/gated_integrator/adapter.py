"""The adapter of the example design `two_plates`."""

from typing import Any

from cocotb.triggers import FallingEdge

from hdl_tb.adapter import Adapter, Bin, Settings

GATED_SHARE = 0.98  # of the light of CsI arrives within the gate


class TwoPlates(Adapter):
    clock, reset, reset_level, pps = "clock", "reset_n", 0, "second"
    adc, plates, adc_bits, clock_hz = ("left", "right"), 2, 12, 10e6
    idle = {"store": 0, "address": 0, "data": 0}  # noqa: RUF012
    channels_kev, bin_s = (25, 100, 1000), 1e-3

    async def configure(self, dut: Any, settings: Settings) -> None:
        edges = [GATED_SHARE * settings.charge_per_kev * kev for kev in settings.channels_kev]
        for address, value in enumerate([*edges, 55 * settings.lsb_per_kev]):
            dut.store.value, dut.address.value, dut.data.value = 1, address, round(value)
            await FallingEdge(dut.clock)
        dut.store.value = 0

    async def next_bin(self, dut: Any) -> Bin:
        await FallingEdge(dut.strobe)
        fields = [int(dut.result.value) >> 16 * number & 0xFFFF for number in range(6)]
        return Bin([fields[0:2], fields[3:5]], [fields[2] / 10e6, fields[5] / 10e6])
