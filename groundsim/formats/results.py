"""Results as JSON and CSV."""

import csv
import dataclasses
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

from groundsim import __version__
from groundsim.core.result_folder import SUMMARY

RESULT_FORMAT = 1

Json = dict[str, Any]  # a result at the edge: what `--json` prints and the API returns

# Metadata for the fields of a result, which `as_json` obeys.
NOT_JSON = {"json": "never"}
IF_SET = {"json": "if set"}  # left out while it is None
INLINE = {"json": "inline"}  # its own fields stand in its place


class Result(Protocol):
    """What a study returns."""

    def to_json(self) -> Json: ...

    def write(self, folder: Path) -> None:
        """Write the result's data files. The summary and the report are added by the command."""
        ...


def as_json(value: Any) -> Any:
    """Dataclasses as objects and tuples as lists, all the way down."""
    if isinstance(value, list | tuple):
        return [as_json(each) for each in value]
    if isinstance(value, Mapping):
        return {key: as_json(each) for key, each in value.items()}
    if not dataclasses.is_dataclass(value):
        return value
    content: Json = {}
    for field in dataclasses.fields(value):
        own = getattr(value, field.name)
        if field.metadata == INLINE:
            content |= as_json(own)
        elif field.metadata != NOT_JSON and not (field.metadata == IF_SET and own is None):
            content[field.name] = as_json(own)
    return content


def stamped(result: Mapping[str, Any]) -> Json:
    """A result with its format and the release that made it."""
    return {"format": RESULT_FORMAT, "grbnet": __version__, **result}


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    path.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n", encoding="utf-8")


def write_summary(folder: Path, summary: Json) -> None:
    write_json(folder / SUMMARY, summary)


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(
            file, list({key: None for row in rows for key in row}), lineterminator="\n"
        )
        writer.writeheader()
        writer.writerows({key: inert(value) for key, value in row.items()} for row in rows)


def inert(value: Any) -> Any:
    """Text that a spreadsheet will not run as a formula."""
    return (
        f"'{value}"
        if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
        else value
    )


def file_names(names: Iterable[str]) -> list[str]:
    """Harmless, distinct file names that still resemble the given ones."""
    taken: dict[str, str] = {}
    for name in names:
        stem = candidate = re.sub(r"[^A-Za-z0-9_+-]+", "_", name).strip("_-")[:60] or "unnamed"
        number = 1
        while candidate.lower() in taken:
            number += 1
            candidate = f"{stem}-{number}"
        taken[candidate.lower()] = candidate
    return list(taken.values())
