"""Runs the bench of one block, on our RTL or on the user's."""

import os
from pathlib import Path

from hdl_tb import toolchain
from hdl_tb.simulation import Simulation, simulate
from hdl_tb.toolchain import ToolError

_FOLDER = Path(__file__).parent / "benches"
_NO_BENCHES = ("__init__", "driving", "host")
BENCHES = tuple(sorted(path.stem for path in _FOLDER.glob("*.py") if path.stem not in _NO_BENCHES))
_SEED = 1
_TIMEOUT_S = 600.0


def chosen_simulator(name: str | None = None) -> str:
    simulator = name or os.environ.get("SIM") or "verilator"
    if simulator not in ("verilator", "icarus"):
        raise ToolError(f"SIM={simulator}: choose verilator or icarus")
    return simulator


def run_bench(
    bench: str,
    out: Path,
    *,
    plates: int | None = None,
    only: str | None = None,
    simulator: str | None = None,
    rtl: Path | None = None,
    module: str | None = None,
    timeout_s: float = _TIMEOUT_S,
) -> int:
    """Run the bench of `grb_BENCH`, or those of its tests that match `only`.

    Returns how many passed. JUnit XML, coverage and, with `WAVES=1`, waveforms go under `out`.
    `SIM` picks the simulator, `COCOTB_RANDOM_SEED` the seed, and `GRBNET_RTL` the RTL.
    """
    simulator = chosen_simulator(simulator)
    folder = toolchain.rtl_folder(rtl)
    return simulate(
        Simulation(
            simulator,
            folder,
            f"grb_{bench}",
            module or f"hdl_tb.benches.{bench}",
            out / simulator / f"{bench}{plates or ''}",
            timeout_s,
            os.environ.get("COCOTB_RANDOM_SEED", _SEED),
            {"PLATES": plates} if plates else {},
            only,
        )
    )
