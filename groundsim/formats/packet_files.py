"""Packet files, read as a stream."""

import gzip
import warnings
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

from flightsw.packets.scanner import PREFIX, Found, Skipped, scan
from groundsim.core.errors import InputError, InputWarning

_CHUNK_BYTES = 1 << 18
_MOST_WARNINGS = 10


class SkipWarnings:
    """Tells of the first stretches that were skipped. A source's prefixes count as one."""

    def __init__(self, warn: Callable[[str], None]) -> None:
        self._warn = warn
        self._prefixed = set[str]()
        self.stretches = 0

    def note(self, source: str, skipped: Skipped) -> None:
        if skipped.reason == PREFIX:
            if source in self._prefixed:
                return
            self._prefixed.add(source)
        self.stretches += 1
        if self.stretches <= _MOST_WARNINGS:
            where = f"{skipped.length} bytes at offset {skipped.offset}"
            self._warn(f"{source}: skipped {where}: {skipped.reason}")

    def finish(self) -> None:
        if self.stretches > _MOST_WARNINGS:
            self._warn(f"and {self.stretches - _MOST_WARNINGS} more")


def packet_files(paths: list[Path]) -> list[Path]:
    """The files named, where a folder stands for the `.ccsds` files in it.

    Each is checked to open.
    """
    files = []
    for path in paths:
        inside = (
            sorted(each for each in path.iterdir() if ".ccsds" in each.name.lower())
            if path.is_dir()
            else [path]
        )
        if not inside:
            raise InputError(f"{path}: the folder holds no .ccsds files")
        files += inside
    for file in files:
        next(_chunks(file), None)
    return files


def read_packets(path: Path) -> Iterator[Found | Skipped]:
    return scan(_chunks(path))


def _chunks(path: Path) -> Iterator[bytes]:
    try:
        with path.open("rb") as raw:
            file = gzip.GzipFile(fileobj=raw) if raw.peek(3)[:3] == b"\x1f\x8b\x08" else raw
            while chunk := file.read1(_CHUNK_BYTES):
                yield chunk
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        warnings.warn(
            f"{path}: the gzip data are damaged or cut short ({error}); the rest is lost",
            InputWarning,
            stacklevel=2,
        )
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from None
