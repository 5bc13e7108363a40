"""One-line faults for the RTL: of an operator, a width, a wire or a reset."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from hdl_tb import toolchain

_SWAPS = {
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
_DECLARATION = re.compile(r"\s*(//|`|(logic|localparam|parameter|input|output|for|function)\b)")
_ASSIGNMENT = re.compile(r"(?:^\s*assign |^\s*|\) |else )(\w+)\s+(?:<=|=) ([^;]+);")
_INPUT = re.compile(r"\.(\w+_i)\b(\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\))?")
_VECTORS = re.compile(r"logic (?:signed)?\s*\[[^\]]+\] ([\w, ]+)")


class Mutant(NamedTuple):
    kind: str
    file: str
    number: int
    line: str


def mutants(folder: Path) -> list[Mutant]:
    return [each for path in toolchain.rtl_sources(folder) for each in _in_file(path)]


def _in_file(path: Path) -> Iterator[Mutant]:
    text, resetting = path.read_text(), False
    vectors = {name.strip() for names in _VECTORS.findall(text) for name in names.split(",")}
    for number, whole in enumerate(text.split("\n"), 1):
        line = whole.partition("//")[0]
        resetting = resetting and not line.lstrip().startswith("end")
        if _DECLARATION.match(line):
            continue
        changes = (
            [("reset", "")]
            if resetting
            else [*_operators(line), *_widths(line, vectors), *_inputs(line)]
        )
        if "if (rst_i" in line:
            changes.append(("reset", line.replace("if (rst_i", "if (1'b0")))
            resetting = line.rstrip().endswith("begin")
        yield from (Mutant(kind, path.name, number, new) for kind, new in changes)


def _replaced(line: str, span: tuple[int, int], new: str) -> str:
    return line[: span[0]] + new + line[span[1] :]


def _operators(line: str) -> Iterator[tuple[str, str]]:
    for old, new in _SWAPS.items():
        for match in re.finditer(re.escape(old), line):
            yield "operator", _replaced(line, match.span(), new)


def _widths(line: str, vectors: set[str]) -> Iterator[tuple[str, str]]:
    """The value loses its top bit, as if its register were one too narrow."""
    for match in _ASSIGNMENT.finditer(line):
        target, value = match.groups()
        if target in vectors and not re.fullmatch(r"\d*'d?[01]", value):
            narrowed = f"({value}) & ~(1 << $bits({target}) - 1)"
            yield "width", _replaced(line, match.span(2), narrowed)


def _inputs(line: str) -> Iterator[tuple[str, str]]:
    """An input is tied low. A block that `run` resets gets only the reset pin."""
    for match in _INPUT.finditer(line):
        port, source = match.groups()
        if port == "rst_i":
            yield "reset", _replaced(line, match.span(), ".rst_i" if source else ".rst_i(1'b0)")
        elif port != "clk_i" and not re.fullmatch(r"\(\d+'[bd]0\)", source or ""):
            yield "wiring", _replaced(line, match.span(), f".{port}('0)")
