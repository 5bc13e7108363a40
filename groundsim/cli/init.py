"""`grbnet init`."""

from pathlib import Path
from typing import Annotated

import typer


def init(
    file: Annotated[Path, typer.Argument(metavar="[FILE]", help="Where to write it.")] = Path(
        "scenario.toml"
    ),
) -> None:
    """Write a commented scenario."""
    from groundsim.scenario.loading import init as write

    write(file)
    print(f"Wrote {file}. Run it with: grbnet run {file} --out out")
