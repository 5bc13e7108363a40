"""`grbnet trigger`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from groundsim.cli import output
from groundsim.cli.options import Printing
from groundsim.core.errors import InputError


def trigger(
    options: Printing,
    curves: Annotated[
        list[Path], typer.Argument(metavar="CURVE...", help="The detectors of one instrument.")
    ],
    algorithm: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="coherent, focus, gbm, another built-in or module:Class."
        ),
    ] = "coherent",
    parameter: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=VALUE", help="For the algorithm; repeat for more."),
    ] = None,
    threshold: Annotated[
        float | None, typer.Option(metavar="X", help="Default: the algorithm's own.")
    ] = None,
    veto: Annotated[bool, typer.Option(help="Whether the particle veto is on.")] = True,
    band: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="LOW HIGH", help="Energies of the events or channels to use, in keV."),
    ] = None,
    bin_ms: Annotated[float, typer.Option(metavar="X", help="Bin width for event lists.")] = 3.0,
    values: Annotated[
        Literal["counts", "rates"] | None, typer.Option(help="What the columns hold, if in doubt.")
    ] = None,
    time_unit: Annotated[
        Literal["s", "ms", "us", "ns", "min", "h", "d"] | None,
        typer.Option(help="The unit of the times, if in doubt."),
    ] = None,
    layout: Annotated[
        Literal["bins", "events"] | None, typer.Option(help="What the rows are, if in doubt.")
    ] = None,
    count_columns: Annotated[
        Literal["detectors", "bands"] | None,
        typer.Option(help="What the count columns are, if in doubt."),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Draw the curves and triggers (.png, .pdf, .svg)."),
    ] = None,
) -> None:
    """Run the flight trigger on your own light curves."""
    from groundsim.scenario.loading import parse_value
    from groundsim.studies.trigger import command

    for setting in parameter or ():
        if "=" not in setting:
            raise InputError(f"--parameter {setting}: write it as key=value")
    parameters = {
        key: parse_value(text)
        for key, _, text in (setting.partition("=") for setting in parameter or ())
    }
    with output.progress_display():
        result = command.trigger(
            curves,
            algorithm=algorithm,
            parameters=parameters,
            threshold=threshold,
            veto=veto,
            band_kev=band,
            bin_ms=bin_ms,
            values=values,
            time_unit=time_unit,
            layout=layout,
            count_columns=count_columns,
            plot=plot,
        )
    output.finish(result, options.as_json, _show)


def _show(result: Mapping[str, Any]) -> None:
    for file in result["files"]:
        print(output.cell(file["summary"]))
    rows = [
        [
            f"{each['time_s']:.3f}",
            each["significance"],
            each["timescale_s"],
            each["veto_reason"],
            " ".join(each["detectors"]),
        ]
        for each in result["triggers"]
    ]
    if rows:
        output.print_table(["time s", "sigma", "timescale s", "vetoed as", "detectors"], rows)
    armed = (
        "never armed"
        if result["armed_from_s"] is None
        else f"armed from {result['armed_from_s']:.3f} s"
    )
    print(
        f"{len(rows)} trigger{'s' * (len(rows) != 1)}; "
        f"{result['algorithm']} at {result['threshold']:g} on bins of "
        f"{result['bin_s']:.3g} s, {armed}"
    )
