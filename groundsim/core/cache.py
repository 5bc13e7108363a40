"""Where things that are slow to make are kept between runs."""

import atexit
import contextlib
import functools
import importlib.metadata
import os
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from flightsw.content_keys import content_key
from flightsw.numeric import Floats

# Those whose releases may change a computed number.
_LIBRARIES = ("aep8", "astropy", "numba", "numpy", "scipy", "xraylib")


def cache_folder() -> Path:
    """The user's cache or, if that cannot be written, a folder that lasts for this process."""
    try:
        folder = Path(
            os.environ.get("GRBNET_CACHE")
            or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "grbnet"
        )
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        folder = Path(tempfile.mkdtemp(prefix="grbnet-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


@functools.cache
def libraries_key() -> str:
    return content_key(*map(importlib.metadata.version, _LIBRARIES))


def cached_arrays(
    kind: str, code: str, description: object, compute: Callable[[], Sequence[Floats]]
) -> Sequence[Floats]:
    """Arrays from the cache, or else computed.

    `code` is the `source_key` of the module that computes them, and `description` all its input.
    """
    path = cache_folder() / f"{kind}-{content_key(code, libraries_key(), description)}.npz"
    with (
        contextlib.suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile),
        np.load(path) as stored,
    ):
        return list(stored.values())
    found = compute()
    # Several processes may compute them at once, and a full disk only costs the next run its time.
    with contextlib.suppress(OSError), tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        np.savez(Path(scratch) / path.name, *found)
        (Path(scratch) / path.name).replace(path)
    return found
