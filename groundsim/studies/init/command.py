"""`grbnet init` for the sources that come with the package."""

import shutil
from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path

from groundsim.core.errors import InputError

_C_FILES = ("grbnet_trigger.h", "boxcars.c", "boxcars.py")
_TARGET_FILES = ("processor.c", "platform.h")


def init_c_trigger(folder: str | Path) -> None:
    """Copy the header for triggers in C, the example and its twin in Python into a folder.

    Its subfolder `target` gets what a real processor is linked with.
    """
    ours = Path(str(files("flightsw.c")))
    names = [*_C_FILES, *(f"target/{each}" for each in _TARGET_FILES)]
    _copy({Path(folder, name): ours / Path(name).name for name in names})


def init_hdl(folder: Path) -> None:
    """Copy our RTL, and the example in VHDL with its adapter."""
    ours = Path(str(files("hdl_tb")))
    parts = (ours / "rtl", ours / "examples" / "gated_integrator")
    sources = (each for part in parts for each in part.iterdir() if each.is_file())
    _copy({folder / each.parent.name / each.name: each for each in sources})


def _copy(sources: Mapping[Path, Path]) -> None:
    """`sources` are by their targets. If any of those exists, nothing is written."""
    if taken := next((each for each in sources if each.exists()), None):
        raise InputError(f"{taken}: it exists already; nothing was written")
    try:
        for target, source in sources.items():
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, target)
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror or error}") from None
