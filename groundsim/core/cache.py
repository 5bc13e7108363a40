"""Where things that are slow to make are kept between runs."""

import atexit
import os
import shutil
import tempfile
from pathlib import Path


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
