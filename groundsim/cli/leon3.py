"""`grbnet leon3`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from groundsim.cli import output
from groundsim.cli.options import Emulating
from groundsim.core.interrupts import ending_as_interrupt


def leon3(
    options: Emulating,
    source: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE.c", help="The trigger; repeat for more. Default: the example."),
    ] = None,
) -> None:
    """Run a C trigger on a LEON3 in QEMU; exit 1 if it differs from the host or does not fit."""
    loaded = options.load()
    from groundsim.studies.leon3 import command

    def show(result: Mapping[str, Any]) -> None:
        memory = ", ".join(f"{size} {name}" for name, size in result["memory_bytes"].items())
        print(
            f"{result['bins']} bins of {result['satellite']} under {result['environment']}; "
            f"triggers: {len(result['triggers'])}, and {len(result['host_triggers'])} on the host",
            f"instructions for each bin: {result['instructions_mean']:.0f} on average, "
            f"and {result['instructions_worst']} at worst",
            f"memory in bytes: {memory}",
            f"The loads are for {result['clock_mhz']:g} MHz and "
            f"{result['cycles_per_instruction']:g} cycles for each instruction.",
            result["caveat"],
            sep="\n",
        )
        output.print_checks(result)

    with ending_as_interrupt(), output.progress_display() as progress:
        result = command.leon3(loaded, options.out, sources=source, progress=progress)
    output.finish(result, options.as_json, show)
