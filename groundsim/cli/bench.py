"""`grbnet bench`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from groundsim.cli import output
from groundsim.cli.options import Emulating, SamplesFile


def bench(
    options: Emulating,
    rtl: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Verilog, SystemVerilog or VHDL. Default: our own design."
        ),
    ] = None,
    top: Annotated[
        str | None, typer.Option(metavar="NAME", help="The top level of a design with an adapter.")
    ] = None,
    adapter: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Python that names the pins and decodes the bins."),
    ] = None,
    samples: SamplesFile = None,
) -> None:
    """Judge a readout design from its pins; exit 1 if a limit is broken."""
    loaded = options.load()
    from groundsim.studies.bench import command

    def show(result: Mapping[str, Any]) -> None:
        if columns := result["points"].get("recorded"):
            output.print_table(list(columns), zip(*columns.values(), strict=True))
        output.print_checks(result)
        print(f"report: {options.out / 'report.html'}")

    with output.progress_display() as progress:
        result = command.bench(
            loaded,
            options.out,
            rtl=rtl,
            top=top,
            adapter=adapter,
            samples=samples,
            progress=progress,
        )
    output.finish(result, options.as_json, show)
