"""Remakes the README's picture, and the docs' tables that stand between `<!-- NAME -->` and `<!-- end -->`."""

import inspect
import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from flightsw.packets import layouts
from flightsw.readout import protocol
from groundsim import api
from groundsim.core.figures import styled
from groundsim.emulator.world import World
from groundsim.formats.observation import ObservationFile
from groundsim.formats.toml_model import section_of
from groundsim.formats.xtce import describe_field, fields_of
from groundsim.report.sky import localization_figure
from groundsim.scenario.model import Scenario
from groundsim.studies.run import emulate
from tools.measure import FIGURES, ROOT

_BOUNDS = {"ge": "≥", "gt": ">", "le": "≤", "lt": "<"}


def _table(header: str, rows: Iterable[Iterable[Any]]) -> str:
    lines = ["| " + " | ".join(" ".join(str(cell).split()) for cell in row) + " |" for row in rows]
    return "\n".join([f"| {header} |", "|---" * (header.count("|") + 1) + "|", *lines]) + "\n"


def _keys(
    model: type[BaseModel], path: str = "", heading: str = "Top level", level: str = "##"
) -> Iterator[str]:
    rows, tables = [], []
    for name, field in model.model_fields.items():
        if section := section_of(field.annotation):
            brackets = "[{}]" if field.annotation is section else "[[{}]]"
            tables.append(
                (section, f"{path}{name}.", f"`{brackets.format(path + name)}`", field.description)
            )
            continue
        default = (
            "required"
            if field.is_required()
            else ""
            if field.default is None
            else f"`{json.dumps(field.default)}`"
        )
        bounds = [
            f"{sign} {getattr(rule, key):g}"
            for rule in field.metadata
            for key, sign in _BOUNDS.items()
            if hasattr(rule, key)
        ]
        rows.append([f"`{name}`", default, ", ".join(bounds), field.description])
    yield f"{level} {heading}\n\n{inspect.getdoc(model)}"
    yield _table("Key | Default | Range | Meaning", rows)
    for section, inner, title, remark in tables:
        introduction, *rest = _keys(section, inner, title, level)
        yield from [f"{introduction} {remark or ''}".rstrip(), *rest]


def _layout(title: str, layout: Any, in_bits: bool = False) -> str:
    rows = (
        (f"`{field.name}`", *describe_field(field, in_bits), field.docs)
        for field in fields_of(layout)
    )
    return f"{title}\n\n" + _table(
        "Field | Type | Bits | Meaning",
        ((name, kind, bits or "varies", docs) for name, kind, bits, docs in rows),
    )


def _signature(name: str) -> str:
    parameters = inspect.signature(getattr(api, name)).parameters.values()
    bare = [
        each.replace(
            annotation=each.empty,
            default=...
            if callable(each.default) and each.default is not each.empty
            else each.default,
        )
        for each in parameters
    ]
    return f"{name}{inspect.Signature(bare)}".replace("Ellipsis", "...")


def sections() -> dict[str, str]:
    shared = {
        "Primary header": layouts.PRIMARY_HEADER,
        "Telemetry header": layouts.TELEMETRY_HEADER,
        "Telecommand header": layouts.TELECOMMAND_HEADER,
        "Trailer": layouts.TRAILER,
    }
    packets = [
        _layout(f"### {title}", layout, layout is layouts.PRIMARY_HEADER)
        for title, layout in shared.items()
    ]
    packets += [
        _layout(
            f"### `{kind.name}`\n\nAPID offset {kind.apid_offset}, service ({kind.service}, {kind.subtype}). "
            f"{kind.purpose}",
            kind.body,
        )
        for kind in layouts.KINDS
    ]
    frames = [
        (name.lower(), f"`{field.name}`", describe_field(field, name == "EVENT")[1], field.docs)
        for name in ("HEADER", "READ", "WRITE", "EVENT", "REPLY", "BIN", "PLATE")
        for field in fields_of(getattr(protocol, name))
    ]
    registers = [
        (
            at,
            f"`{field.name}`",
            protocol.REGISTER_BITS[field.name],
            protocol.RESET_VALUES[field.name],
            field.docs,
        )
        for at, field in enumerate(protocol.REGISTERS.subcons)
    ]
    functions = [name for name in api.__all__ if inspect.isfunction(getattr(api, name))]
    return {
        "scenario": "\n\n".join(each.rstrip() for each in _keys(Scenario)) + "\n",
        "observation": "\n\n".join(each.rstrip() for each in _keys(ObservationFile, level="###"))
        + "\n",
        "packets": "\n".join(packets),
        "frames": _table("Part | Field | Bits | Meaning", frames),
        "registers": _table("Address | Register | Bits | At reset | Meaning", registers),
        "functions": _table(
            "Function | What it does",
            ((f"`{_signature(name)}`", inspect.getdoc(getattr(api, name))) for name in functions),
        ),
    }


def refreshed(page: Path) -> str:
    made = sections()
    return re.sub(
        r"<!-- (\w+) -->\n.*?<!-- end -->",
        lambda match: f"<!-- {match[1]} -->\n{made[match[1]]}<!-- end -->",
        page.read_text(),
        flags=re.DOTALL,
    )


def draw_built_in_run() -> None:
    outcome = emulate(World(api.load_scenario()))
    found = outcome.events[0].localization
    assert found is not None
    with styled():
        localization_figure(found, outcome.emulation.world.truth.bursts[0].direction).savefig(
            FIGURES / "sky.png"
        )


if __name__ == "__main__":
    draw_built_in_run()
    for each in (ROOT / "docs").glob("*.md"):
        each.write_text(refreshed(each))
