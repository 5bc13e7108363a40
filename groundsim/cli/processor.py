"""`grbnet processor`."""

import contextlib
import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

from groundsim.core.errors import InputError
from groundsim.core.interrupts import ending_as_interrupt


def processor(
    tcp: Annotated[
        str | None,
        typer.Option(
            metavar="[HOST:]PORT", help="Serve on this port (0 for any), by default on loopback."
        ),
    ] = None,
    algorithm: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Your own trigger, in place of the scenario's."),
    ] = None,
    leon3: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE.c", help="Serve this trigger alone on a LEON3; repeat for more."
        ),
    ] = None,
    replay: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Only check the answers against this recording."),
    ] = None,
    port: Annotated[
        str | None, typer.Option(metavar="DEVICE|URL", help="With --replay: another processor.")
    ] = None,
    baud: Annotated[int, typer.Option(metavar="N", min=300, help="Of --port.")] = 115_200,
) -> None:
    """Serve the flight computer on a serial port, whose name is printed, until interrupted."""
    from groundsim.studies.processor import command

    if port and (tcp or algorithm or leon3 or not replay):
        raise InputError("--port goes only with --replay")
    with (
        contextlib.suppress(*[] if replay else [KeyboardInterrupt]),
        ending_as_interrupt(),
        contextlib.nullcontext(port)
        if port
        else command.processor(tcp_port=tcp, algorithm=algorithm, leon3=leon3) as address,
    ):
        if not replay:
            print(address, flush=True)
            print(f"Use it with `--processor {address}`; Ctrl-C stops it.", file=sys.stderr)
            while True:
                signal.pause()
        result = command.replay_processor(replay, address, baud=baud)
        if not result["ok"]:
            text = "message {message}: {sent}\nwas answered: {recorded}\nand now gets: {found}"
            print(text.format(**result["first_difference"]))
            raise typer.Exit(1)
        print(f"all {result['messages']} messages are the same")
