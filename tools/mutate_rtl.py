"""Changes one operator on one RTL line at a time, and checks that the benches notice.

Exits 1 if one survives.
"""

import argparse
import re
import sys
import tempfile
from pathlib import Path

from groundsim.studies.campaign import campaign
from hdl_tb import toolchain
from hdl_tb.runner import BenchError, run_bench
from tools.measure import table

SWAPS = {
    " == ": " != ",
    " != ": " == ",
    " && ": " || ",
    " || ": " && ",
    " + ": " - ",
    " - ": " + ",
    " >= ": " > ",
    " > ": " >= ",
    " < ": " <= ",
    "1'b0;": "1'b1;",
    "1'b1;": "1'b0;",
}
_DECLARATION = re.compile(r"\s*(//|`|(logic|localparam|parameter|input|output|for)\b)")


def mutations() -> list[tuple[str, int, str]]:
    """Every swap that some line allows: the file, the line's number, and the new line."""
    return [
        (path.name, number, line[: match.start()] + new + line[match.end() :])
        for path in toolchain.rtl_sources(toolchain.rtl_folder())
        for number, line in enumerate(path.read_text().split("\n"), 1)
        if not _DECLARATION.match(line)
        for old, new in SWAPS.items()
        for match in re.finditer(re.escape(old), line.partition("//")[0])
    ]


def trial(name: str, number: int, line: str) -> str:
    """The block's own bench runs first, and the top's only if that passes.

    Icarus needs no compiler, so it is quick.
    """
    with tempfile.TemporaryDirectory() as scratch:
        rtl = Path(scratch) / "rtl"
        toolchain.stage(rtl, toolchain.rtl_folder())
        lines = (rtl / name).read_text().split("\n")
        lines[number - 1] = line
        (rtl / name).write_text("\n".join(lines))
        for bench in dict.fromkeys([name.removeprefix("grb_").removesuffix(".sv"), "readout"]):
            try:
                run_bench(bench, Path(scratch), simulator="icarus", rtl=rtl)
            except BenchError as error:
                return f"caught by {bench}" if "failed:" in str(error) else "BROKE THE SIMULATOR"
            except RuntimeError:
                return "does not build"
    return "SURVIVED"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--every", type=int, default=4, help="take every Nth change; 1 takes all")
    options, everything = parser.parse_args(), mutations()
    chosen = everything[:: options.every]
    with campaign() as trials:
        outcomes = trials.map("mutants", trial, chosen)
    table(
        ["Line", "Changed to", "Outcome"],
        (
            [f"{name}:{number}", f"`{line.strip()}`", outcome]
            for (name, number, line), outcome in zip(chosen, outcomes, strict=True)
        ),
    )
    print(
        f"\n{sum(each.startswith('caught') for each in outcomes)} of {len(chosen)} caught, "
        f"out of {len(everything)} possible changes"
    )
    sys.exit(any(each.isupper() for each in outcomes))


if __name__ == "__main__":
    main()
