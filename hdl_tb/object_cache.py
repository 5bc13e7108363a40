"""Verilator's `OBJCACHE`: compiles its runtime once for all builds, with no need for ccache.

It is run as `python -m hdl_tb.object_cache FOLDER COMPILER ARGUMENT...`.
"""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from flightsw.content_keys import content_key, file_key


def environment(folder: Path) -> dict[str, str]:
    """What makes Verilator's build keep its runtime in that folder."""
    return {"OBJCACHE": shlex.join([sys.executable, "-m", __name__, str(folder.absolute())])}


def compile_once(folder: Path, command: list[str]) -> int:
    source = Path(command[-1])
    if not (source.is_absolute() and source.name.startswith("verilated") and "-o" in command):
        return subprocess.call(command)
    output = Path(command[command.index("-o") + 1])
    files = [*sorted(source.parent.glob("*.*")), Path(shutil.which(command[0]) or source)]
    kept = folder / f"{content_key(command, *map(file_key, files))}.o"
    if kept.is_file():
        shutil.copyfile(kept, output)
        return 0
    if status := subprocess.call(command):
        return status
    folder.mkdir(parents=True, exist_ok=True)
    shutil.copy(output, scratch := kept.with_suffix(f".{os.getpid()}"))
    scratch.replace(kept)  # another bench may be reading it
    return 0


if __name__ == "__main__":
    sys.exit(compile_once(Path(sys.argv[1]), sys.argv[2:]))
