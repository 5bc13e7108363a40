"""Plants one fault in the RTL at a time, and checks that the benches notice.

Exits 1 if one survives. A hundred take about 5 minutes on 2 cores.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from groundsim.studies.common.campaign import campaign
from hdl_tb import toolchain
from hdl_tb.runner import run_bench
from hdl_tb.simulation import BenchError, BuildError
from tools.measure import ROOT, manual_table, table
from tools.rtl_equivalence import argument_for, prepare_prover, proved_equivalent
from tools.rtl_mutants import Mutant, mutants

_PIN_TESTS = (
    "tests/hdl/test_pins.py",
    "tests/hdl/test_upsets.py::test_an_upset_of_a_protected_register_is_flagged",
)


def trial(mutant: Mutant) -> str:
    """The quickest benches run first. Icarus needs no compiler, and shows what a reset has left."""
    with tempfile.TemporaryDirectory() as scratch:
        rtl = Path(scratch) / "rtl"
        toolchain.stage(rtl, toolchain.PACKAGED_RTL)
        lines = (rtl / mutant.file).read_text().split("\n")
        lines[mutant.number - 1] = mutant.line
        (rtl / mutant.file).write_text("\n".join(lines))
        block = mutant.file.removeprefix("grb_").removesuffix(".sv")
        if block != "readout":
            if outcome := _on_icarus(block, rtl):
                return outcome
            if argument := argument_for(mutant):
                return f"equivalent, as {argument}"
            if proved_equivalent(rtl, mutant.file):
                return "proved equivalent"
        if outcome := _on_icarus("readout", rtl):
            return outcome
        environment = os.environ | {"GRBNET_RTL": str(rtl), "GRBNET_CACHE": scratch}
        command = [sys.executable, "-m", "pytest", "-x", "-p", "no:cacheprovider", *_PIN_TESTS]
        status = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True).returncode
    return {0: "SURVIVED", 1: "caught at the pins"}.get(status, "BROKE THE TESTS")


def _on_icarus(bench: str, rtl: Path) -> str | None:
    try:
        run_bench(bench, rtl.parent, simulator="icarus", rtl=rtl, timeout_s=200)
    except BenchError as error:
        return f"caught by {bench}" if "failed:" in str(error) else "BROKE THE SIMULATOR"
    except BuildError:
        return "does not build"
    return None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100, help="drawn at random")
    parser.add_argument("--seed", type=int, default=8116)
    options, everything = parser.parse_args(), mutants(toolchain.PACKAGED_RTL)
    order = np.random.default_rng(options.seed).permutation(len(everything))
    chosen = [everything[at] for at in sorted(order[: options.count])]
    os.environ["COCOTB_MAX_FAILURES"] = "1"
    prepare_prover()
    with campaign() as trials:
        outcomes = trials.map("mutants", trial, [(each,) for each in chosen])
    table(
        ["Kind", "Line", "Changed to", "Outcome"],
        (
            [each.kind, f"{each.file}:{each.number}", f"`{each.line.strip()}`", outcome]
            for each, outcome in zip(chosen, outcomes, strict=True)
        ),
    )
    words = ("caught", "proved equivalent", "equivalent, as", "does not build")
    counts = [sum(each.startswith(word) for each in outcomes) for word in words]
    manual_table(
        "mutants",
        ["Faults", "Caught", "Proved equivalent", "Argued to be", "Did not build", "Survived"],
        [[f"{len(chosen)} of {len(everything)}", *counts, len(chosen) - sum(counts)]],
    )
    sys.exit(any(each.isupper() for each in outcomes))


if __name__ == "__main__":
    main()
