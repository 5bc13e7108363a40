"""Where things that are slow to make are kept between runs."""

import atexit
import contextlib
import hashlib
import os
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np

from flightsw.numeric import Floats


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


def cached_arrays(
    kind: str,
    description: str,
    sources: Iterable[str | None],
    compute: Callable[[], Sequence[Floats]],
) -> Sequence[Floats]:
    """Arrays from the cache, or else computed. A change to a source file makes them stale."""
    code = [Path(each).read_bytes() for each in sources if each]
    key = hashlib.sha256(b"".join([description.encode(), *code])).hexdigest()[:20]
    path = cache_folder() / f"{kind}-{key}.npz"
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
