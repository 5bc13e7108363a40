"""Names for content. Every cache, checkpoint and worker is keyed here by what it depends on.

A version number or a file's date can stay the same while the content changes, so neither is used.
This module serves the compiler's cache and the ground's tools. It is the one part of `flightsw`
that reads files, and it would not fly.
"""

import functools
import hashlib
import os
import re
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

_OUR_ROOT = Path(__file__).parent.parent
_OUR_PACKAGES = ("flightsw", "groundsim")
# A file's dates have a grain of up to this, so they cannot vouch for a file that is younger.
_DATE_GRAIN_S = 2.0
# It also matches in comments and strings. That can only add a file, and is 30 times faster than
# parsing.
_IMPORT = re.compile(
    r"(?:from\s+(?P<package>[\w.]+)\s+)?import(?:\s+|_module\(|__\()(?P<names>\([^)]*\)|.*)"
)


def content_key(*parts: object) -> str:
    """The parts must be plain values, whose `repr` shows all of them."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def file_key(path: Path) -> str | None:
    """None if there is no such file to read."""
    try:
        status = path.stat()
        if not path.is_file():
            return None
        if time.time() - status.st_ctime < _DATE_GRAIN_S:
            return _digest(path)
        return _remembered_digest(path, (status.st_ino, status.st_size, status.st_ctime_ns))
    except (OSError, ValueError):
        return None


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]


@functools.lru_cache(maxsize=4096)
def _remembered_digest(path: Path, status: tuple[int, ...]) -> str:
    """No program can change a file and keep its `status`."""
    return _digest(path)


@functools.cache
def source_key(module_file: str) -> str:
    """For a module and all that it imports from its own package and from ours.

    Ask for it as the module is imported, so that it describes the code that runs.
    """
    return content_key(*sorted(str(file_key(each)) for each in imported_files(Path(module_file))))


@functools.cache
def release_key() -> str:
    """For all of grbnet's Python and tables, wherever they are installed."""
    folders = (_OUR_ROOT / each for each in _OUR_PACKAGES)
    files = (each for folder in folders for each in folder.rglob("*.*"))
    return content_key(
        *sorted(str(file_key(each)) for each in files if each.suffix in (".py", ".npz", ".json"))
    )


def imported_files(module_file: Path, folders: Sequence[Path] = ()) -> set[Path]:
    """A module's file, and those that it may import, at any depth and also inside functions.

    Imports are followed within its own package, within ours, and into `folders`.
    """
    root = module_file.parent
    top = module_file.stem
    found = {module_file}
    while (root / "__init__.py").is_file():
        found.add(root / "__init__.py")
        root, top = root.parent, root.name
    homes = (*((each, _OUR_ROOT) for each in _OUR_PACKAGES), (top, root))
    unread = list(found)
    while unread:
        path = unread.pop()
        # Neighbouring modules share most of their imports. Users' folders may change meanwhile.
        look_up = _direct_imports if folders else _remembered_imports
        new = look_up(path, homes, tuple(folders)) - found
        found |= new
        unread += (each for each in new if each.suffix == ".py")
    return found


def _direct_imports(
    path: Path, homes: tuple[tuple[str, Path], ...], folders: tuple[Path, ...]
) -> set[Path]:
    found: set[Path] = set()
    for name in _imported_names(path):
        parts = [each for each in name.split(".") if each]
        if dots := len(name) - len(name.lstrip(".")):
            roots: Iterable[Path] = path.parents[dots - 1 : dots]
        else:
            roots = [*(root for top, root in homes if top == parts[0]), *folders]
        found.update(each for root in roots for each in _files_of(root, parts))
    return found


_remembered_imports = functools.cache(_direct_imports)


def _imported_names(path: Path) -> set[str]:
    """Each word after `from package import` may be a module of that package."""
    text = path.read_text("utf-8", "replace").replace("\\\n", " ") if path.is_file() else ""
    names = set()
    for found in _IMPORT.finditer(text):
        package = found["package"] or ""
        prefix = package if package.endswith(".") or not package else f"{package}."
        names |= {package, *(prefix + each for each in re.findall(r"\w[\w.]*", found["names"]))}
    return names - {""}


def _files_of(folder: Path, parts: Sequence[str]) -> Iterator[Path]:
    """The files that run when a dotted name is imported from a folder."""
    place = str(folder)  # pathlib would take most of the time
    for part in parts:
        place = os.path.join(place, part)  # noqa: PTH118
        for name in (f"{place}.py", f"{place}/__init__.py"):
            if os.path.isfile(name):  # noqa: PTH113
                yield Path(name)
        if not os.path.isdir(place):  # noqa: PTH112
            return
