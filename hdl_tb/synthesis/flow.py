"""Proofs by induction and the check of the synchronisers, or the design for one ECP5 board.

Run it as `python -m hdl_tb.synthesis.flow prove|bitstream|bitstream-if-changed`.
"""

import importlib.metadata
import json
import shutil
import sys
from pathlib import Path
from typing import Any

from flightsw.content_keys import content_key, file_key
from flightsw.readout.frames import CLOCK_HZ
from hdl_tb import toolchain
from hdl_tb.synthesis import structure
from hdl_tb.toolchain import ToolError

BOARD = "grb_ecp5_evaluation"
PROOFS = {"grb_fifo": "-set WIDTH 4 -set ADDRESS_BITS 2", "grb_counter": "-set WIDTH 16"}
_TIMING_MARGIN = 1.2
# The flow takes minutes, and always makes the same of the same inputs. This is what it last made
# of our RTL, under the key of those inputs.
_LAST_REPORT = Path(__file__).with_name("last_report.txt")


def tool(name: str) -> Path:
    path = shutil.which(f"yowasp-{name}", path=str(Path(sys.executable).parent)) or shutil.which(
        f"yowasp-{name}"
    )
    if path is None:
        raise ToolError(
            f"yowasp-{name} not found; install grbnet with its `synth` extra, "
            "as in pip install 'FOLDER_OR_WHEEL[synth]'"
        )
    return Path(path)


def prove(module: str, folder: Path, rtl: Path | None = None) -> None:
    """Prove a module's assertions for all time, from the state after a reset.

    Raises `ToolError` if they fail.
    """
    # The tools' sandbox sees little beyond its folder.
    toolchain.stage(folder, toolchain.rtl_folder(rtl))
    script = (
        f"read_verilog -sv -formal {module}.sv; chparam {PROOFS[module]} {module}; "
        f"prep -top {module}; memory_map; opt -keepdc; "
        "async2sync; chformal -lower; select -assert-min 2 t:$assert; "
        "sat -tempinduct -prove-asserts -set-assumes -set-init-zero -maxsteps 8 -verify"
    )
    toolchain.run_tool([tool("yosys"), "-q", "-l", f"{module}.log", "-p", script], folder)
    if "Induction step proven: SUCCESS" not in (folder / f"{module}.log").read_text():
        raise ToolError(f"the proof of {module} did not close")


def check_synchronisers(folder: Path, rtl: Path | None = None) -> None:
    """Raises `ToolError` unless each asynchronous pin goes through two flip-flops."""
    sources = " ".join(path.name for path in toolchain.stage(folder, toolchain.rtl_folder(rtl)))
    script = (
        f"read_verilog -sv {sources}; prep -flatten -top {toolchain.TOP}; opt; write_json flat.json"
    )
    toolchain.run_tool([tool("yosys"), "-q", "-p", script], folder)
    if pins := structure.unsynchronised_pins(_netlist(folder / "flat.json", toolchain.TOP)):
        raise ToolError(f"{' and '.join(pins)} must first pass through two flip-flops alone")


def _netlist(path: Path, top: str) -> Any:
    return json.loads(path.read_text())["modules"][top]


def bitstream(folder: Path) -> str:
    """Write the bitstream, and return a report. Raises `ToolError` if timing is missed."""
    sources = [path.name for path in toolchain.stage(folder, toolchain.rtl_folder())]
    for suffix in (".sv", ".lpf"):
        shutil.copyfile(Path(__file__).with_name(BOARD + suffix), folder / (BOARD + suffix))
    script = (
        f"read_verilog -sv {' '.join(sources)} {BOARD}.sv; "
        f"synth_ecp5 -top {BOARD} -json netlist.json"
    )
    toolchain.run_tool([tool("yosys"), "-q", "-l", "yosys.log", "-p", script], folder)
    protected, merged = structure.protected_bits(_netlist(folder / "netlist.json", BOARD))
    if merged or not protected:
        raise ToolError(f"synthesis has merged the three copies of {', '.join(merged) or 'all'}")
    place = [
        *("--um5g-85k", "--package", "CABGA381", "--json", "netlist.json", "--lpf", f"{BOARD}.lpf"),
        *("--textcfg", "routed.config", "--report", "report.json"),
        # The clock is so slow that the quickest placing and routing meet it with ease.
        *("--no-tmdriv", "--router", "router2"),
    ]
    toolchain.run_tool(
        [
            tool("nextpnr-ecp5"),
            *place,
            "--freq",
            CLOCK_HZ / 1e6 * _TIMING_MARGIN,
            "--seed",
            1,
            "--log",
            "nextpnr.log",
        ],
        folder,
    )
    toolchain.run_tool([tool("ecppack"), "routed.config", f"{BOARD}.bit"], folder)
    report = json.loads((folder / "report.json").read_text())
    fmax_mhz = min(clock["achieved"] for clock in report["fmax"].values())
    if fmax_mhz * 1e6 < _TIMING_MARGIN * CLOCK_HZ:
        raise ToolError(f"fmax is {fmax_mhz:.1f} MHz, under {_TIMING_MARGIN} times the clock")
    lines = [
        f"{name}: {use['used']} of {use['available']}"
        for name, use in report["utilization"].items()
        if use["used"]
    ]
    lines.append(f"bits in three copies: {protected}")
    lines.append(f"fmax: {fmax_mhz:.1f} MHz, {fmax_mhz * 1e6 / CLOCK_HZ:.2f} times the clock")
    return "\n".join(
        [*lines, f"bitstream: {folder / BOARD}.bit (it has not been tried on a physical board)"]
    )


def inputs_key(rtl: Path) -> str:
    """For all that decides the bitstream: the design, the board, this flow and the tools."""
    own = (each for each in Path(__file__).parent.glob("*.*") if each != _LAST_REPORT)
    files = sorted([*own, *toolchain.rtl_files(rtl).values()], key=lambda path: path.name)
    versions = [importlib.metadata.version(f"yowasp-{each}") for each in ("yosys", "nextpnr-ecp5")]
    return content_key(CLOCK_HZ, versions, [(each.name, file_key(each)) for each in files])


def main(step: str) -> None:
    if step == "prove":
        for module in PROOFS:
            prove(module, Path("build/proofs"))
            print(f"{module}: proved by induction")
        check_synchronisers(Path("build/proofs"))
        print("the asynchronous pins are synchronised")
        return
    tool("yosys")
    rtl = toolchain.rtl_folder()
    heading = f"inputs: {inputs_key(rtl)}\n"
    last_report = _LAST_REPORT.read_text() if _LAST_REPORT.is_file() else ""
    if step == "bitstream-if-changed" and last_report.startswith(heading):
        print(f"nothing has changed since this synthesis:\n{last_report}")
        return
    report = bitstream(Path("build/synthesis"))
    print(report)
    if rtl == toolchain.PACKAGED_RTL:
        _LAST_REPORT.write_text(f"{heading}{report}\n")


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except ToolError as error:
        sys.exit(f"error: {error}")
