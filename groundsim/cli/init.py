"""`grbnet init`."""

from pathlib import Path
from typing import Annotated

import typer


def init(
    file: Annotated[Path, typer.Argument(metavar="[FILE]", help="Where to write it.")] = Path(
        "scenario.toml"
    ),
    c_trigger: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Write the header and an example for a C trigger instead."
        ),
    ] = None,
) -> None:
    """Write a commented scenario."""
    if c_trigger:
        from groundsim.commands.processor import init_c_trigger

        init_c_trigger(c_trigger)
        build = "cc -O2 -shared -fPIC -Wl,-Bsymbolic -o libmine.so boxcars.c -lm"
        print(f"Wrote {c_trigger}. Build it there with: {build}")
        return
    from groundsim.scenario.loading import init as write

    write(file)
    print(f"Wrote {file}. Run it with: grbnet run {file} --out out")
