"""`grbnet hil`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from groundsim.cli import output
from groundsim.cli.options import Emulating, ProcessorPort, RtlFolder
from groundsim.core.interrupts import ending_as_interrupt


def hil(
    options: Emulating,
    port: Annotated[
        str | None,
        typer.Option(metavar="DEVICE|URL", help="As pyserial takes it. Default: a virtual board."),
    ] = None,
    rtl: RtlFolder = None,
    replay: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Replay the recording that an earlier run left in its DIR."
        ),
    ] = None,
    processor: ProcessorPort = None,
) -> None:
    """Run with a readout board in the loop; exit 1 if it differs from the model."""
    loaded = options.load()
    from groundsim.studies.hil import command

    def show(result: Mapping[str, Any]) -> None:
        output.print_events(result)
        print(
            f"board as {result['board_satellite']}: "
            f"{result['mismatches']} mismatches in {result['bins_compared']} bins"
        )
        if result["first_mismatch"]:
            print(
                "first mismatch: bin {bin}, {field}: "
                "the board has {board}, the model {model}".format(**result["first_mismatch"])
            )
        output.print_processor(result)
        if result["link_use"] > 1:
            print(f"in real time, this would need {result['link_use']:.0%} of the serial link")
        print(*result["faults"], f"report: {options.out / 'report.html'}", sep="\n")

    with ending_as_interrupt(), output.progress_display() as progress:
        result = command.hil(
            loaded,
            options.out,
            port=port,
            rtl=rtl,
            replay=replay,
            processor=processor,
            progress=progress,
        )
    output.finish(result, options.as_json, show)
