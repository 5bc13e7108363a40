"""`grbnet ground`."""

from typing import Annotated

import typer

from groundsim.cli import common
from groundsim.localize.methods import checked_method


def ground(
    packets: common.PacketFiles,
    out: common.Out = common.DEFAULT_OUT,
    method: common.MethodName = None,
    calibration_sigma: Annotated[
        float, typer.Option(metavar="X", help="How far joint trusts each plate's response.")
    ] = 0.03,
    as_json: common.Json = False,
) -> None:
    """Run the ground segment alone, from packet files."""
    from groundsim.studies import ground as study

    result = study.ground(packets, out, method=checked_method(method), calibration_sigma=calibration_sigma)
    common.finish(result, as_json, common.print_events)
