"""`grbnet dictionary`."""

from pathlib import Path
from typing import Annotated

import typer


def dictionary(
    out: Annotated[
        Path | None, typer.Option("--out", metavar="FILE", help="Default: standard output.")
    ] = None,
) -> None:
    """Write the packet definitions as XTCE 1.2."""
    from groundsim.formats import xtce
    from groundsim.formats.results import replacing

    if out is None:
        print(xtce.dictionary(), end="")
        return
    with replacing(out) as scratch:
        scratch.write_text(xtce.dictionary(), encoding="utf-8")
