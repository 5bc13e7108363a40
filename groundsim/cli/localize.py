"""`grbnet localize`."""

from pathlib import Path
from typing import Annotated

import typer

from groundsim.cli import common
from groundsim.core.methods import checked_method


def localize(
    observations: Annotated[
        list[Path], typer.Argument(metavar="OBSERVATION...", help="Observation files (TOML).")
    ],
    out: common.Out = common.DEFAULT_OUT,
    method: common.MethodName = None,
    rebin: Annotated[
        int | None,
        typer.Option(metavar="N", help="Bins that xcorr sums. Default: the best number."),
    ] = None,
    plot: Annotated[bool, typer.Option("--plot", help="Draw each map as a PNG too.")] = False,
    as_json: common.Json = False,
) -> None:
    """Make sky maps from light curves."""
    from groundsim.commands import localize as command

    with common.progress_display() as progress:
        result = command.localize(
            observations,
            out,
            method=checked_method(method),
            rebin=rebin,
            plot=plot,
            progress=progress,
        )
    common.finish(result, as_json, common.print_events)
