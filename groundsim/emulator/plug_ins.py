"""Imports users' own code, and knows the files on which it depends.

Two folders may hold files of the same names, such as two versions. A plug-in whose files have been
edited is imported anew, so a notebook or a Dask worker never runs the old one.
"""

import contextlib
import functools
import importlib
import importlib.util
import os
import pkgutil
import site
import sys
import sysconfig
import threading
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import flightsw
from flightsw.content_keys import content_key, file_key, imported_files

_NEVER_REPLACED = {"__main__", "flightsw", "groundsim", "hdl_tb"}
# What lies in these folders belongs to no plug-in, unless the plug-in itself is installed there.
_INSTALLED = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
_OURS = tuple(Path(flightsw.__file__).parent.with_name(each) for each in _NEVER_REPLACED)
_NO_CONTENT = ("/proc", "/sys", "/dev")
_lock = threading.RLock()  # a Dask worker runs trials in threads
# For each plug-in folder, its modules that had to make way for another folder's of the same name.
_set_aside: dict[Path, dict[str, ModuleType]] = {}
_entered: list[Path] = []  # the folder whose modules are in place, if there is one
# For each plug-in, by its folder and name: the content that each of its files had when it was read.
_contents: dict[tuple[Path, str], dict[Path, str | None]] = {}
_watching = threading.local()


def folder_of(source: str) -> Path:
    """Where a file or a module finds the modules that it imports."""
    return (
        Path(source).resolve().parent if source.endswith(".py") else Path(source).parent.resolve()
    )


def load(source: str) -> ModuleType:
    """A `.py` file by its path, or a module by its name, which may follow a folder's path."""
    with _lock:
        enter(folder_of(source))
        known = _contents_of(source)
        if any(file_key(path) != content for path, content in known.items()):
            _forget(set(known))
        modules = set() if known else _modules_of(source)
        if modules:  # The user may have imported one of them, and edited it since.
            _forget(set(filter(_is_users, modules)).difference(*_contents.values()))
        with reading_for(source):
            is_file = source.endswith(".py")
            module = _load_file(source) if is_file else importlib.import_module(Path(source).name)
        known |= {each: file_key(each) for each in modules}
        return module


def _modules_of(source: str) -> set[Path]:
    """The files that a plug-in's code may import, found without running it."""
    if source.endswith(".py"):
        file: str | Path | None = Path(source).resolve(strict=True)
    else:
        spec = (
            None if Path(source).name == "__main__" else importlib.util.find_spec(Path(source).name)
        )
        file = spec.origin if spec and spec.has_location else None
    if file is None:
        return set()
    folders = [Path(each).absolute() for each in sys.path if each not in _INSTALLED]
    files = imported_files(Path(file), [each for each in folders if _is_users(each)])
    return {each for each in files if not _is_within(each, _OURS)}


def files_of(source: str) -> list[Path]:
    """A plug-in's modules, and the files that it has read while it was loaded or built."""
    load(source)
    return sorted(_contents_of(source))


@contextlib.contextmanager
def reading_for(source: str) -> Iterator[None]:
    """What this thread reads within the block counts among the plug-in's files."""
    _listen_for_reads()
    paths = _watching.paths = set[str]()
    try:
        yield
    finally:
        _watching.paths = None
    known = _contents_of(source)
    for name in paths:
        path = Path(importlib.util.source_from_cache(name) if _is_bytecode(name) else name)
        if path not in known and path.parent.name != "__pycache__" and _is_users(path):
            known[path] = file_key(path)


@functools.cache
def _listen_for_reads() -> None:
    def note(event: str, arguments: tuple[Any, ...]) -> None:
        if event not in ("open", "ctypes.dlopen") or getattr(_watching, "paths", None) is None:
            return
        is_written = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
        if isinstance(arguments[0], str | bytes | os.PathLike) and not is_written:
            _watching.paths.add(os.path.abspath(os.fsdecode(arguments[0])))  # noqa: PTH100

    sys.addaudithook(note)


def _is_bytecode(name: str) -> bool:
    return name.endswith(f".{sys.implementation.cache_tag}.pyc") and "__pycache__" in name


def _is_users(path: Path) -> bool:
    caches = [each for each in [os.environ.get("NUMBA_CACHE_DIR")] if each]
    return not _is_within(path, (*_INSTALLED, *_OURS, *_NO_CONTENT, *caches))


def _is_within(path: Path, folders: tuple[str | Path, ...]) -> bool:
    return any(map(path.is_relative_to, folders))


def _contents_of(source: str) -> dict[Path, str | None]:
    return _contents.setdefault((folder_of(source), Path(source).name), {})


def _forget(files: set[Path]) -> None:
    """The next import of these files reads them again, for every plug-in that uses them."""
    for modules in (sys.modules, *_set_aside.values()):
        for name, module in list(modules.items()):
            file = getattr(module, "__dict__", {}).get("__file__")
            if isinstance(file, str) and Path(file) in files and name not in _NEVER_REPLACED:
                del modules[name]
                # Python trusts its bytecode if an edit has kept the file's size and second.
                with contextlib.suppress(OSError):
                    Path(importlib.util.cache_from_source(file)).unlink()
    importlib.invalidate_caches()
    for known in _contents.values():
        if shared := files & known.keys():
            others = known.keys() - shared
            known.clear()
            _forget(others)


def _load_file(source: str) -> ModuleType:
    path = Path(source).resolve(strict=True)
    # Python knows a module by its name alone, so the name must stand for the whole path.
    name = f"grbnet_plug_in_{content_key(str(path))}"
    for known in (sys.modules.get(name), sys.modules.get(path.stem)):
        if known and Path(getattr(known, "__file__", None) or "").resolve() == path:
            return known
    spec = importlib.util.spec_from_file_location(name, path)
    if spec is None or spec.loader is None:
        raise ImportError(f"{path} is not a Python file")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[name]
        raise
    return module


def enter(folder: Path) -> None:
    """From now on, `import` prefers this folder's modules to other plug-in folders'."""
    with _lock:
        if _entered == [folder] and str(folder) in sys.path:
            return
        own = _set_aside.setdefault(folder, {})
        for name in _module_names(folder):
            if (home := _home(sys.modules.get(name))) != folder and home in _set_aside:
                for each in [each for each in list(sys.modules) if each.split(".")[0] == name]:
                    _set_aside[home][each] = sys.modules.pop(each)
        sys.modules.update(own)
        own.clear()
        # It comes as late as it can, so that it does not shadow an installed package.
        rivals = (at for at, each in enumerate(sys.path) if Path(each).absolute() in _set_aside)
        at = next(rivals, len(sys.path))
        if sys.path[at : at + 1] != [str(folder)]:
            sys.path[at:] = [str(folder), *(each for each in sys.path[at:] if each != str(folder))]
        _entered[:] = [folder]


@functools.cache
def _module_names(folder: Path) -> frozenset[str]:
    names = {each.name for each in pkgutil.iter_modules([str(folder)])}
    names |= {each.parent.name for each in folder.glob("*/*.py")}  # packages with no `__init__`
    return frozenset(names - _NEVER_REPLACED)


def _home(module: ModuleType | None) -> Path | None:
    """The folder from which a top-level module or package was imported."""
    if file := getattr(module, "__file__", None):
        return Path(file).parents[hasattr(module, "__path__")]
    # A package with no `__init__` follows `sys.path`, so this is asked before that changes.
    return next((Path(each).parent for each in getattr(module, "__path__", ())), None)
