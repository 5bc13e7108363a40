"""Proves that a mutant's block behaves as ours does, for all inputs and all time."""

import shutil
import subprocess
from pathlib import Path

from hdl_tb import toolchain
from hdl_tb.synthesis.flow import tool

_TIMEOUT_S = 60


def proved_equivalent(rtl: Path, file: str) -> bool:
    """By induction over the signals of the same name. False also if that does not close in time."""
    module = file.removesuffix(".sv")
    shutil.copyfile(toolchain.PACKAGED_RTL / file, rtl / "ours.txt")
    parts = " ".join(
        name for name in ("grb_tmr.sv", "grb_counter.sv", "grb_crc16.sv") if name != file
    )
    sides = [
        f"read_verilog -sv {parts} {source}; prep -flatten -top {module}; memory_map; "
        f"rename {module} {side}; design -stash {side}"
        for side, source in (("ours", "ours.txt"), ("mutant", file))
    ]
    script = [
        *sides,
        "design -copy-from ours ours; design -copy-from mutant mutant",
        "equiv_make ours mutant both; hierarchy -top both; opt_merge",
        "equiv_simple -short; equiv_induct -seq 1; equiv_status -assert",
    ]
    command = [tool("yosys"), "-q", "-p", "; ".join(script)]
    try:
        return not subprocess.run(
            command, cwd=rtl, capture_output=True, timeout=_TIMEOUT_S
        ).returncode
    except subprocess.TimeoutExpired:
        return False
