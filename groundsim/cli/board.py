"""`grbnet board`."""

import contextlib
import signal
import sys
from typing import Annotated

import typer

from groundsim.cli.options import RtlFolder, SamplesFile


def board(
    plates: Annotated[
        int, typer.Option(metavar="N", help="Plates that the design is built for, 1 to 5.")
    ] = 4,
    tcp: Annotated[
        int | None,
        typer.Option(
            metavar="PORT", help="Serve on this loopback port (0 for any) instead of a pty."
        ),
    ] = None,
    rtl: RtlFolder = None,
    samples: SamplesFile = None,
) -> None:
    """Serve the virtual FPGA on a serial port, whose name is printed, until interrupted."""
    from groundsim.studies.common.boards import virtual_board

    with (
        contextlib.suppress(KeyboardInterrupt),
        virtual_board(plates, rtl=rtl, tcp_port=tcp, samples=samples) as address,
    ):
        print(address, flush=True)
        print(f"Use it with `grbnet hil --port {address}`; Ctrl-C stops it.", file=sys.stderr)
        while True:
            signal.pause()
