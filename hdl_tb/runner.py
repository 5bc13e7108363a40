"""Builds and runs the cocotb benches, and calls a run green only if tests really passed."""

import contextlib
import os
import shlex
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from hdl_tb import object_cache, toolchain
from hdl_tb.toolchain import ToolError

BENCHES = tuple(
    sorted(
        path.stem
        for path in (Path(__file__).parent / "benches").glob("*.py")
        if path.stem not in ("__init__", "driving")
    )
)
_SEED = 1


class BenchError(AssertionError):
    """A bench failed, or tested nothing."""


def check_results(path: Path) -> int:
    """How many tests passed.

    cocotb itself is content if a filter matches nothing, or every test skips.
    """
    if not path.is_file():
        raise BenchError(f"the simulation ended without writing {path}")
    cases = list(ElementTree.parse(path).iter("testcase"))
    failed = [
        case.get("name")
        for case in cases
        if case.find("failure") is not None or case.find("error") is not None
    ]
    passed = sum(case.find("skipped") is None for case in cases)
    if failed or not passed:
        raise BenchError(
            f"{path}: " + (f"failed: {', '.join(map(str, failed))}" if failed else "no test ran")
        )
    return passed


def run_bench(
    bench: str,
    out: Path,
    *,
    plates: int | None = None,
    only: str | None = None,
    simulator: str | None = None,
    rtl: Path | None = None,
    module: str | None = None,
) -> int:
    """Run the bench of `grb_BENCH`, or those of its tests that match `only`.

    Returns how many passed. JUnit XML, line coverage and, with `WAVES=1`, waveforms go under `out`.
    `SIM` picks the simulator, `COCOTB_RANDOM_SEED` the seed, and `GRBNET_RTL` the RTL.
    """
    from cocotb_tools.runner import get_runner

    simulator, folder = simulator or os.environ.get("SIM") or "verilator", toolchain.rtl_folder(rtl)
    if simulator not in ("verilator", "icarus"):
        raise ToolError(f"SIM={simulator}: choose verilator or icarus")
    if simulator == "icarus":
        toolchain.require("iverilog")
    verilated, waves = simulator == "verilator", os.environ.get("WAVES") == "1"
    results = (out / simulator / f"{bench}{plates or ''}").absolute()
    shutil.rmtree(results, ignore_errors=True)
    results.mkdir(parents=True)
    environment = toolchain.verilator_environment() if verilated else {}
    # Compiling takes longer than running.
    environment["MAKEFLAGS"] = environment.get("MAKEFLAGS", "") + " OPT_FAST=-O0 OPT_GLOBAL=-O0"
    environment["OBJCACHE"] = shlex.join(
        [sys.executable, "-IS", object_cache.__file__, str(out.absolute() / "objects")]
    )
    environment["COCOTB_REWRITE_ASSERTION_FILES"] = (
        "*/benches/*.py"  # else every library is compiled anew
    )
    # Verilator's makefiles cannot cope with spaces, so the build is not in the checkout.
    with _environment(environment), tempfile.TemporaryDirectory() as scratch:
        build = Path(scratch)
        sources = toolchain.stage(build / "rtl", folder)
        runner = get_runner(simulator)
        runner.build(
            sources=sources,
            includes=[build / "rtl"],
            hdl_toplevel=f"grb_{bench}",
            parameters={"PLATES": plates} if plates else {},
            build_dir=build,
            build_args=["--coverage-line", "-Wno-fatal"] if verilated else [],
            always=True,
            waves=waves,
            timescale=("1ns", "1ps"),
            log_file=results / "build.log",
        )
        with contextlib.suppress(SystemExit, RuntimeError):  # the XML has the verdict
            runner.test(
                module or f"hdl_tb.benches.{bench}",
                f"grb_{bench}",
                test_dir=results,
                results_xml=str(results / "results.xml"),
                test_filter=only,
                seed=os.environ.get("COCOTB_RANDOM_SEED", _SEED),
                waves=waves,
                log_file=results / "simulation.log",
            )
        for path in build.glob("*.fst"):
            shutil.copy(path, results)
    try:
        return check_results(results / "results.xml")
    except BenchError as error:
        raise BenchError(
            f"{error}\n{(results / 'simulation.log').read_text(errors='replace')[-6000:]}"
        ) from None


@contextlib.contextmanager
def _environment(values: dict[str, str]) -> Iterator[None]:
    """cocotb's runner takes its environment from ours."""
    before = dict(os.environ)
    os.environ.update(values)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)
