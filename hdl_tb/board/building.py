"""Compiles the RTL and the clock loop into a library, once for each content of the sources."""

import json
import os
import platform
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from flightsw.content_keys import content_key, file_key, source_key
from flightsw.readout.frames import ADC_BITS, BAUD, CLOCK_HZ
from groundsim.core.cache import cache_folder
from hdl_tb import object_cache, toolchain
from hdl_tb.toolchain import ToolError

_CODE = source_key(__file__)
_LOOP = Path(__file__).with_name("clock_loop.cpp")
_READING = ("--no-timing", "-Wno-fatal", "--top-module", toolchain.TOP)
_OPTIONS = (
    *("--cc", "--exe", "--build", "-j", "2", "-O3", "--assert", *_READING),
    *("--x-assign", "fast", "--x-initial", "fast", "--inline-mult", "0"),
    *("-CFLAGS", f"-fPIC -DCLOCKS_A_BIT={CLOCK_HZ // BAUD} -DADC_BITS={ADC_BITS}"),
    *("-CFLAGS", "-fno-semantic-interposition", "-LDFLAGS", "-shared"),
    *("-MAKEFLAGS", "OPT_FAST=-O2", "-o", "board.so"),
)


def build(plates: int, rtl: Path | None = None, *, for_upsets: bool = False) -> Path:
    """`for_upsets` lets the flip-flops be reached from outside, which slows the board down."""
    folder = toolchain.rtl_folder(rtl)
    files = toolchain.rtl_files(folder) | {_LOOP.name: _LOOP}
    contents = sorted((name, file_key(path)) for name, path in files.items())
    key = content_key(_CODE, plates, for_upsets, platform.machine(), contents)
    library = cache_folder() / f"board-{key}.so"
    if library.exists():
        return library
    environment = toolchain.verilator_environment() | object_cache.environment(cache_folder())
    # Verilator's makefiles cannot cope with spaces in paths, so the sources are copied to where
    # there are none.
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        design = [f"-GPLATES={plates}", *(path.name for path in toolchain.stage(scratch, folder))]
        if for_upsets:
            design.insert(0, _public_flip_flops(design, scratch, environment))
        loop = shutil.copyfile(_LOOP, scratch / _LOOP.name)
        command = ["verilator", *_OPTIONS, "-CFLAGS", f"-DPLATES={plates}", *design, loop]
        toolchain.run_tool(command, scratch, environment)
        unfinished = library.with_suffix(f".{os.getpid()}")
        try:
            shutil.copy(scratch / "obj_dir" / "board.so", unfinished)
            unfinished.replace(library)
        except OSError as error:
            raise ToolError(
                f"{library.parent}: cannot keep the compiled board: {error.strerror}"
            ) from None
    return library


def _public_flip_flops(design: list[str], scratch: Path, environment: dict[str, str]) -> str:
    """Write a control file that opens each target of a non-blocking assignment; return its name."""
    parsing = ["verilator", "--json-only", "--json-only-output", "tree.json", *_READING, *design]
    toolchain.run_tool(parsing, scratch, environment)
    lines = {
        f'public_flat_rw -module "{module["origName"]}" -var "{_assigned(node["lhsp"][0])}"'
        for module in _nodes(json.loads((scratch / "tree.json").read_text()), "MODULE")
        for node in _nodes(module, "ASSIGNDLY")
    }
    (scratch / "public.vlt").write_text("\n".join(["`verilator_config", *sorted(lines), ""]))
    return "public.vlt"


def _assigned(target: Any) -> str:
    return str(_assigned(target["fromp"][0]) if "fromp" in target else target["name"])


def _nodes(tree: Any, kind: str) -> Iterator[Any]:
    if isinstance(tree, dict) and tree.get("type") == kind:
        yield tree
    elif isinstance(tree, dict | list):
        for branch in tree.values() if isinstance(tree, dict) else tree:
            yield from _nodes(branch, kind)
