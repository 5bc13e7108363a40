"""Shows that a mutant behaves as our design does, for all inputs and all time."""

import shutil
import subprocess
from pathlib import Path

from hdl_tb import toolchain
from hdl_tb.synthesis.flow import tool
from tools.rtl_mutants import Mutant

_TIMEOUT_S = 20
# These rest on the states that can be reached or on a product, which the induction cannot follow.
# Each has a file, a part of the changed line, and the argument.
_ARGUMENTS = (
    ("grb_detector.sv", "$bits(tail_q)", "the tail starts at 0, and only rises or halves"),
    ("grb_frame_tx.sv", "$bits(size)", "a frame has at most 95 bytes"),
    ("grb_frame_tx.sv", "$bits(sent_q)", "a frame has at most 95 bytes"),
    ("grb_pulser.sv", "one >= other", "either of two equal numbers is the smaller"),
    ("grb_sender.sv", "$bits(room_o)", "the store has 16 places"),
    ("grb_spectrum.sv", "slot_q - 8'd1", "the slots may be cleared in any order"),
    ("grb_uart_rx.sv", "$bits(wait_q)", "a bit lasts 6 clocks"),
    ("grb_uart_tx.sv", "$bits(wait_q)", "a bit lasts 6 clocks"),
)


def argument_for(mutant: Mutant) -> str | None:
    return next(
        (why for file, part, why in _ARGUMENTS if file == mutant.file and part in mutant.line), None
    )


def prepare_prover() -> None:
    """Yosys compiles itself on its first use, which takes longer than a proof may."""
    subprocess.run([tool("yosys"), "-V"], capture_output=True, check=True)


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
