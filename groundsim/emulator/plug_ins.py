"""Imports users' own code. Two folders may hold files of the same names, such as two versions."""

import functools
import hashlib
import importlib
import importlib.util
import pkgutil
import sys
import threading
from pathlib import Path
from types import ModuleType

_NEVER_REPLACED = {"__main__", "flightsw", "groundsim", "hdl_tb"}
_lock = threading.RLock()  # a Dask worker runs trials in threads
# For each plug-in folder, its modules that had to make way for another folder's of the same name.
_set_aside: dict[Path, dict[str, ModuleType]] = {}
_entered: list[Path] = []  # the folder whose modules are in place, if there is one


def folder_of(source: str) -> Path:
    """Where a file or a module finds the modules that it imports."""
    return Path(source).resolve().parent if source.endswith(".py") else Path.cwd()


def load(source: str) -> ModuleType:
    """A module by its name, or a `.py` file by its path."""
    with _lock:
        if not source.endswith(".py"):
            enter(folder_of(source))
            return importlib.import_module(source)
        path = Path(source).resolve(strict=True)
        enter(path.parent)
        # Python knows a module by its name alone, so the name must stand for the whole path.
        name = f"grbnet_plug_in_{hashlib.sha256(bytes(path)).hexdigest()[:16]}"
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
