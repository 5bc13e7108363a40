"""Builds a design and runs cocotb tests on it, and calls a run green only if tests passed."""

import contextlib
import os
import re
import shutil
import tempfile
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree import ElementTree

from groundsim.core.cache import cache_folder
from hdl_tb import object_cache, toolchain
from hdl_tb.toolchain import ToolError

_PROGRAMS = {"verilator": (), "icarus": ("iverilog",), "ghdl": ("ghdl",)}
# How Icarus, Verilator and GHDL report a failed assertion. Only Verilator stops for one.
_ASSERTION = re.compile(
    r"^(ERROR|FATAL): .*|^(\[\d+\] )?%(Error|Fatal).*|.*\((assertion|report) (error|failure)\).*",
    re.MULTILINE,
)
_BUILD_ERROR = re.compile(
    r"^(?!.*warning).*(%Error|error:|\.\w+:\d+:).*", re.MULTILINE | re.IGNORECASE
)
_UNKNOWN_PARAMETER = re.compile(r"parameter `?(\w+)`? not found")
_LOG_TAIL = 6000


class BenchError(AssertionError):
    """A bench failed, or tested nothing."""


class BuildError(ToolError):
    """The design does not compile."""


@dataclass(frozen=True)
class Simulation:
    simulator: str
    rtl: Path
    top: str
    module: str  # that holds the tests
    results: Path  # a folder for the logs, JUnit XML and waveforms; it is emptied first
    timeout_s: float
    seed: int | str
    parameters: Mapping[str, object] = field(default_factory=dict)
    only: str | None = None
    environment: Mapping[str, str] = field(default_factory=dict)
    for_speed: bool = False  # else it is built for line coverage, and to compile quickly


def simulate(simulation: Simulation) -> int:
    """How many tests passed. `WAVES=1` in the environment keeps waveforms."""
    from cocotb_tools.runner import get_runner

    results = simulation.results.absolute()
    waves = os.environ.get("WAVES") == "1"
    environment = _tool_environment(simulation)
    shutil.rmtree(results, ignore_errors=True)
    results.mkdir(parents=True)
    vhdl, verilated = simulation.simulator == "ghdl", simulation.simulator == "verilator"
    options = ["--std=08", "-fsynopsys", "-frelaxed"] if vhdl else []
    if verilated:
        options = ["--assert", "-Wno-fatal", *([] if simulation.for_speed else ["--coverage-line"])]
    # Verilator's makefiles cannot cope with spaces, so the build is not in the checkout.
    with _environment(environment), tempfile.TemporaryDirectory() as scratch:
        build, runner = Path(scratch), get_runner(simulation.simulator)
        try:
            runner.build(
                sources=toolchain.stage(build / "rtl", simulation.rtl, vhdl=vhdl),
                includes=[] if vhdl else [build / "rtl"],
                hdl_toplevel=simulation.top,
                parameters=simulation.parameters,
                build_dir=build,
                build_args=options,
                always=True,
                waves=waves,
                timescale=None if vhdl else ("1ns", "1ps"),
                log_file=results / "build.log",
            )
        except (RuntimeError, SystemExit) as error:
            if not (results / "build.log").exists():
                raise ToolError(str(error)) from None
            log = _tail(results / "build.log").replace(f"{build}/rtl", str(simulation.rtl))
            first = _BUILD_ERROR.search(log)
            raise BuildError(
                f"{simulation.top} does not build: {first[0] if first else 'see below'}\n{log}"
            ) from None
        # Icarus only warns of this.
        if unknown := _UNKNOWN_PARAMETER.search(_tail(results / "build.log")):
            raise BuildError(f"{simulation.top} has no parameter {unknown[1]}")
        started = time.monotonic()
        with contextlib.suppress(SystemExit, RuntimeError):  # the XML and the log have the verdict
            runner.test(
                simulation.module,
                simulation.top,
                test_dir=results,
                test_args=[*options, f"--workdir={build}"] if vhdl else [],
                results_xml=str(results / "results.xml"),
                test_filter=simulation.only,
                seed=simulation.seed,
                waves=waves,
                log_file=results / "simulation.log",
            )
        overdue = time.monotonic() - started >= simulation.timeout_s
        for path in build.glob("*.fst"):
            shutil.copy(path, results)
    log_file = results / "simulation.log"
    try:
        if overdue:
            raise BenchError(f"the simulation was stopped after {simulation.timeout_s:g} s")
        if assertion := _ASSERTION.search(log_file.read_text(errors="replace")):
            raise BenchError(f"an assertion in the RTL failed: {assertion[0]}")
        return check_results(results / "results.xml")
    except BenchError as error:
        raise BenchError(f"{error}\n{_tail(log_file)}") from None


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


def _tool_environment(simulation: Simulation) -> dict[str, str]:
    toolchain.require("timeout", *_PROGRAMS[simulation.simulator])
    verilated = simulation.simulator == "verilator"
    environment = toolchain.verilator_environment() if verilated else {}
    level = "-O1" if simulation.for_speed else "-O0"
    environment["MAKEFLAGS"] = (
        f"{environment.get('MAKEFLAGS', '')} OPT_FAST={level} OPT_GLOBAL={level}"
    )
    if verilated:
        environment |= object_cache.environment(cache_folder())
    # A limit on simulated time cannot end a loop in which no time passes.
    environment["SIM_CMD_PREFIX"] = f"timeout --foreground --signal=KILL {simulation.timeout_s:g}"
    # Without this, pytest compiles every library anew.
    environment["COCOTB_REWRITE_ASSERTION_FILES"] = "*/benches/*.py"
    return environment | dict(simulation.environment)


def _tail(log: Path) -> str:
    return log.read_text(errors="replace")[-_LOG_TAIL:].rstrip()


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
