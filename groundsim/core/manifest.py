"""A folder's record of the files that grbnet wrote there, and of what they held.

A file is grbnet's only while its content is what the manifest says. The manifest is written ahead
of the files, and then allows both the old and the new content, so a crash at any moment leaves no
file that seems to be the user's.
"""

import contextlib
import json
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from flightsw.content_keys import file_key
from groundsim.core.errors import InputError

MANIFEST = ".grbnet-files.json"
_FORMAT = 2
# The files of a folder that was copied without its dates follow each other more closely than this.
_COPYING_GAP_S = 0.1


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


def files_under(folder: Path) -> list[str]:
    files = (each for each in folder.rglob("*") if each.is_file())
    return sorted(each.relative_to(folder).as_posix() for each in files)


def make_durable(path: Path) -> None:
    """Wait until a file is on the disk, so that it outlasts a power cut."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


@dataclass
class Manifest:
    path: Path
    commands: list[str] = field(default_factory=list)  # whose results these are
    contents: dict[str, list[str]] = field(default_factory=dict)  # the keys that each file may have

    @classmethod
    def read(cls, path: Path) -> "Manifest":
        """A manifest that is missing or damaged vouches for no file."""
        try:
            stored = json.loads(path.read_bytes())
            if "format" not in stored:
                return cls._from_format_1(path, stored)
            contents = {name: list(keys) for name, keys in stored["files"].items()}
            return cls(path, list(stored["commands"]), contents)
        except (OSError, ValueError, TypeError, AttributeError, KeyError):
            return cls(path)

    @classmethod
    def _from_format_1(cls, path: Path, names_by_command: dict[str, list[str]]) -> "Manifest":
        """It has only the names of each command's files, and was written after all of them."""
        manifest = cls(path)
        for command, names in names_by_command.items():
            if any((path.parent / each).is_file() for each in names):
                manifest.commands.append(command)
        names = [name for names in names_by_command.values() for name in names]
        manifest.adopt(names, path.stat().st_mtime)
        return manifest

    def adopt(self, names: Iterable[str], finished_s: float) -> None:
        """Record files whose content nobody noted. One that is younger has been changed."""
        files = {name: self.folder / name for name in names if (self.folder / name).is_file()}
        for modified_s, name in sorted((each.stat().st_mtime, n) for n, each in files.items()):
            self.contents[name] = []
            if modified_s <= finished_s + _COPYING_GAP_S:
                finished_s = max(finished_s, modified_s)
                self.contents[name] = [str(file_key(files[name]))]

    @property
    def folder(self) -> Path:
        return self.path.parent

    def objection(self, name: str, recorded_as: str | None = None) -> str | None:
        """Why the file must be neither replaced nor deleted, if there is one."""
        path = self.folder / name
        keys = self.contents.get(recorded_as or name)
        if not os.path.lexists(path):
            return None
        if keys is None or ".." in Path(name).parts or Path(name).is_absolute():
            return "grbnet did not write it"
        return None if file_key(path) in keys else "it was changed after grbnet wrote it"

    def write(self) -> None:
        stored = {"format": _FORMAT, "commands": self.commands, "files": self.contents}
        text = json.dumps(stored, indent=1).encode()
        if not self.path.is_file() or self.path.read_bytes() != text:
            with replacing(self.path) as scratch:
                scratch.write_bytes(text)
                make_durable(scratch)

    def install(self, sources: dict[str, Path], stale: Iterable[str] = ()) -> None:
        """Delete the `stale` files, and move new ones to their names, in order.

        The caller has made sure that there is no objection to any of them.
        """
        keys = {name: str(file_key(source)) for name, source in sources.items()}
        for name, key in keys.items():
            self.contents[name] = [*self.contents.get(name, ()), key]
        self.write()
        for name in stale:
            (self.folder / name).unlink(missing_ok=True)
            self.contents.pop(name, None)
            with contextlib.suppress(OSError):  # It comes at the first folder that is not empty.
                for parent in Path(name).parents[:-1]:
                    (self.folder / parent).rmdir()
        for name, source in sources.items():
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            source.replace(self.folder / name)
            self.contents[name] = [keys[name]]
        self.write()
