"""Runs the bench of one block, on our RTL or on the user's."""

import functools
import os
import tempfile
from pathlib import Path

from flightsw.readout.versions import GRB1, GRB2, Version, version_of
from hdl_tb import toolchain
from hdl_tb.simulation import Simulation, simulate
from hdl_tb.toolchain import ToolError

_FOLDER = Path(__file__).parent / "benches"
_NO_BENCHES = ("__init__", "driving", "host", "identity")
BENCHES = tuple(sorted(path.stem for path in _FOLDER.glob("*.py") if path.stem not in _NO_BENCHES))
_NEW_IN_GRB2 = ("shaper", "spectrum", "tmr")
_SEED = 1
_TIMEOUT_S = 600.0


def benches_of(version: Version) -> tuple[str, ...]:
    return tuple(each for each in BENCHES if version is GRB2 or each not in _NEW_IN_GRB2)


def chosen_simulator(name: str | None = None) -> str:
    simulator = name or os.environ.get("SIM") or "verilator"
    if simulator not in ("verilator", "icarus"):
        raise ToolError(f"SIM={simulator}: choose verilator or icarus")
    return simulator


@functools.cache
def protocol_of(folder: Path) -> Version:
    """The version that the RTL in a folder names when it is asked over its UART."""
    if folder == toolchain.PACKAGED_RTL:
        return GRB2
    with tempfile.TemporaryDirectory() as scratch:
        module, results = "hdl_tb.benches.identity", Path(scratch) / "results"
        simulate(
            Simulation(
                chosen_simulator(), folder, toolchain.TOP, module, results, _TIMEOUT_S, _SEED
            )
        )
        identity = int((results / "identity.txt").read_text())
    if (version := version_of(identity)) is None:
        raise ToolError(f"{folder}: the design calls itself {identity.to_bytes(4)!r}")
    return version


def run_bench(
    bench: str,
    out: Path,
    *,
    plates: int | None = None,
    only: str | None = None,
    simulator: str | None = None,
    rtl: Path | None = None,
    module: str | None = None,
    version: Version | None = None,
    timeout_s: float = _TIMEOUT_S,
) -> int:
    """Run the bench of `grb_BENCH`, or those of its tests that match `only`.

    Returns how many passed. JUnit XML, coverage and, with `WAVES=1`, waveforms go under `out`.
    `SIM` picks the simulator, `COCOTB_RANDOM_SEED` the seed, and `GRBNET_RTL` the RTL.
    """
    simulator, folder = chosen_simulator(simulator), toolchain.rtl_folder(rtl)
    if module is None:
        older = (version or protocol_of(folder)) is GRB1 and (_FOLDER / f"grb1/{bench}.py").exists()
        module = f"hdl_tb.benches.{'grb1.' if older else ''}{bench}"
    return simulate(
        Simulation(
            simulator,
            folder,
            f"grb_{bench}",
            module,
            out / simulator / f"{bench}{plates or ''}",
            timeout_s,
            os.environ.get("COCOTB_RANDOM_SEED", _SEED),
            {"PLATES": plates} if plates else {},
            only,
            objects=out / "objects",
        )
    )
