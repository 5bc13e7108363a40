"""Verilator's `OBJCACHE`: compiles its runtime once for all benches, with no need for ccache.

It is run as `object_cache.py FOLDER COMPILER ARGUMENT...`, without grbnet on the path.
"""

import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path


def compile_once(folder: Path, command: list[str]) -> int:
    source = Path(command[-1])
    if not (source.is_absolute() and source.name.startswith("verilated") and "-o" in command):
        return subprocess.call(command)
    output = Path(command[command.index("-o") + 1])
    stamps = [
        Path(each).stat().st_mtime_ns for each in (source, shutil.which(command[0]) or source)
    ]
    kept = folder / f"{hashlib.sha256(repr([command, stamps]).encode()).hexdigest()[:20]}.o"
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
