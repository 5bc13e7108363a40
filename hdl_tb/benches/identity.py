"""Asks a design which protocol it speaks, so that the right benches can be chosen."""

from pathlib import Path
from typing import Any

from flightsw.readout.versions import GRB2
from hdl_tb.benches.driving import bench_test
from hdl_tb.benches.host import connect


@bench_test()
async def the_design_names_its_protocol(dut: Any) -> None:
    host = await connect(dut, GRB2)
    Path("identity.txt").write_text(str(await host.read("identity")))
