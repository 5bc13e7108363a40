"""Result folders that are never left half written."""

import contextlib
import csv
import dataclasses
import json
import re
import shutil
import signal
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

from groundsim import __version__
from groundsim.core.errors import InputError
from groundsim.core.interrupts import interrupts_noted

RESULT_FORMAT = 1
SUMMARY = "summary.json"
_MANIFEST = ".grbnet-files.json"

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


def check_destination(out: Path, inputs: Iterable[Path | None] = ()) -> None:
    """Refuse a folder that cannot be used, or where a result would replace an input.

    This is checked before any work is done.
    """
    nearest = next(
        folder
        for folder in (out, *out.absolute().parents)
        if folder.exists() or folder.is_symlink()
    )
    if not nearest.is_dir():
        raise InputError(f"--out {out}: {nearest} is not a folder")
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"--out {out}: cannot write in {nearest}: {error.strerror}") from None
    ours = {name for names in _manifest(out).values() for name in names}
    for path in inputs:
        if (
            path
            and path.resolve() == (out / "scenario.toml").resolve()
            and "scenario.toml" not in ours
        ):
            raise InputError(
                f"--out {out}: the results would replace the input {path}; choose another folder"
            )


@contextlib.contextmanager
def staged(out: Path, command: str) -> Iterator[Path]:
    """A scratch folder whose files replace this command's earlier results, if all goes well.

    Other files in `out` are left alone. The summary goes first and comes back last, so a folder
    with a summary is whole even after a power cut.
    """
    created = not out.exists()
    stage = None
    try:
        out.mkdir(parents=True, exist_ok=True)
        stage = Path(tempfile.mkdtemp(prefix=".unfinished-", dir=out))
        yield stage
        _publish(stage, out, command)
    except OSError as error:
        raise InputError(
            f"--out {out}: cannot write the results: {error.strerror or error}"
        ) from None
    finally:
        if stage:
            shutil.rmtree(stage, ignore_errors=True)
        if created:
            with contextlib.suppress(OSError):
                out.rmdir()  # succeeds only if nothing was published


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch file that becomes `path` if all goes well."""
    scratch = path.with_name(f".unfinished-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        scratch.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror or error}") from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def _publish(stage: Path, out: Path, command: str) -> None:
    names = sorted(
        path.relative_to(stage).as_posix() for path in stage.rglob("*") if path.is_file()
    )
    manifest = _manifest(out)
    stale = set(manifest.get(command, ())) - set(names)
    manifest = {
        other: [name for name in files if name not in names] for other, files in manifest.items()
    }
    write_json(stage / _MANIFEST, manifest | {command: names})
    for name in names:
        (out / name).parent.mkdir(parents=True, exist_ok=True)
        if (out / name).is_dir():
            raise InputError(f"--out {out}: {name} is a folder, where a result should go")
    with interrupts_noted(signal.SIGINT) as interrupts:
        (out / SUMMARY).unlink(missing_ok=True)
        for name in stale:
            if (out / name).resolve().is_relative_to(out.resolve()):
                (out / name).unlink(missing_ok=True)
                with contextlib.suppress(OSError):
                    for folder in Path(name).parents[:-1]:
                        (out / folder).rmdir()
        for name in sorted([*names, _MANIFEST], key=lambda name: name == SUMMARY):
            (out / name).parent.mkdir(parents=True, exist_ok=True)
            (stage / name).replace(out / name)
    if interrupts:
        raise KeyboardInterrupt


def _manifest(out: Path) -> dict[str, list[str]]:
    try:
        return {
            command: [str(name) for name in names]
            for command, names in json.loads((out / _MANIFEST).read_bytes()).items()
        }
    except (OSError, ValueError, TypeError, AttributeError):
        return {}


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
    with replacing(folder / SUMMARY) as scratch:
        write_json(scratch, summary)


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
