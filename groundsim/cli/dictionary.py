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
    from groundsim.core.result_folder import claimed_file
    from groundsim.formats import xtce

    if out is None:
        print(xtce.dictionary(), end="")
        return
    with claimed_file(out) as scratch:
        scratch.write_text(xtce.dictionary(), encoding="utf-8")
