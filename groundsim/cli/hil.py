"""`grbnet hil`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from groundsim.cli import common


def hil(
    scenario: common.ScenarioFile = None,
    out: common.Out = common.DEFAULT_OUT,
    port: Annotated[
        str | None,
        typer.Option(metavar="DEVICE|URL", help="As pyserial takes it. Default: a virtual board."),
    ] = None,
    rtl: common.RtlFolder = None,
    replay: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Replay the recording that an earlier run left in its DIR."
        ),
    ] = None,
    seed: common.Seed = None,
    settings: common.Settings = None,
    as_json: common.Json = False,
) -> None:
    """Run with a readout board in the loop; exit 1 if it differs from the model."""
    loaded = common.scenario_from(scenario, seed, settings, out)
    from groundsim.studies import hil as study

    def show(result: Mapping[str, Any]) -> None:
        common.print_events(result)
        print(
            f"board as {result['board_satellite']}: {result['mismatches']} mismatches in {result['bins_compared']} bins"
        )
        if result["first_mismatch"]:
            print(
                "first mismatch: bin {bin}, {field}: the board has {board}, the model {model}".format(
                    **result["first_mismatch"]
                )
            )
        print(*result["faults"], f"report: {out / 'report.html'}", sep="\n")

    with common.progress_display() as progress:
        result = study.hil(loaded, out, port=port, rtl=rtl, replay=replay, progress=progress)
    common.finish(result, as_json, show)
