"""Arguments that name one file or several."""

import os
from collections.abc import Iterable
from pathlib import Path

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


def path_names(paths: Paths) -> list[str]:
    """The names as they were written, so that a URL keeps its two slashes."""
    several = [paths] if isinstance(paths, str | os.PathLike) else paths
    return [os.fspath(each) for each in several]


def path_list(paths: Paths) -> list[Path]:
    return [Path(each) for each in path_names(paths)]
