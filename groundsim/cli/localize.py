"""`grbnet localize`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from groundsim.cli import output
from groundsim.cli.options import MethodName, Writing
from groundsim.core.methods import checked_method


def localize(
    options: Writing,
    observations: Annotated[
        list[Path], typer.Argument(metavar="OBSERVATION...", help="Observation files (TOML).")
    ],
    method: MethodName = None,
    rebin: Annotated[
        int | None,
        typer.Option(metavar="N", help="Bins that xcorr sums. Default: the best number."),
    ] = None,
    plot: Annotated[bool, typer.Option("--plot", help="Draw each map as a PNG too.")] = False,
) -> None:
    """Make sky maps from light curves."""
    from groundsim.studies.localize import command

    with output.progress_display() as progress:
        result = command.localize(
            observations,
            options.out,
            method=checked_method(method),
            rebin=rebin,
            plot=plot,
            progress=progress,
        )
    output.finish(result, options.as_json, _show)


def _show(result: Mapping[str, Any]) -> None:
    for event in result["events"]:
        for file in event["files"]:
            print(output.cell(file["summary"]))
    output.print_events(result)
