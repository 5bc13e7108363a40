"""The one way by which results reach the user's disk.

    with claimed(out, "run", names) as folder:      # refuses before any work is done
        result = ...
        with folder.staging() as stage:             # replaces the earlier result as a whole
            result.write(stage)

A folder belongs to one command, and to one process at a time. Its manifest says which files are
grbnet's, and no other file is ever replaced or deleted.

The files that give a verdict are withdrawn when the work begins, by a suffix to their names. So a
command that fails, or is killed, loses nothing and leaves nothing that reads as its success.
"""

import contextlib
import errno
import fcntl
import itertools
import os
import shutil
import signal
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path

from groundsim.core.errors import InputError, RefusalError
from groundsim.core.interrupts import interrupts_noted
from groundsim.core.manifest import MANIFEST, Manifest, files_under

SUMMARY, REPORT = "summary.json", "report.html"
CHECKPOINTS, JOURNAL = ".checkpoints", "received.ccsds"  # from which a command carries on
_VERDICTS, _WITHDRAWN = (SUMMARY, REPORT, "results.xml"), ".previous"
_LOCK, _STAGE = ".grbnet-lock", ".grbnet-unfinished"
_held: set[Path] = set()  # The system's locks do not keep the threads of one process apart.
_held_guard = threading.Lock()


class ResultFolder:
    """A folder that this process has locked for a command."""

    def __init__(self, path: Path, command: str) -> None:
        self.path = path
        self.command = command
        self.manifest = Manifest.read(path / MANIFEST)
        self._rescue: Path | None = None

    @property
    def holds_work(self) -> bool:
        return any((self.path / each).exists() for each in (CHECKPOINTS, JOURNAL, *self._present()))

    def take(self, patterns: Iterable[str], inputs: Iterable[Path] = ()) -> None:
        """Make the folder the command's, unless that would cost the user a file."""
        others = [each for each in self.manifest.commands if each != self.command]
        if others and self.holds_work:
            raise RefusalError(
                f"--out {self.path}: it holds the work of `grbnet {others[0]}`, which must not be "
                f"mixed with that of `grbnet {self.command}`; choose another --out"
            )
        matches = (each for pattern in patterns for each in self.path.glob(pattern))
        names = {*self._present(), *(each.relative_to(self.path).as_posix() for each in matches)}
        names |= {each + _WITHDRAWN for each in names if Path(each).name in _VERDICTS}
        if objection := self._objection(names):
            raise RefusalError(objection)
        self.spare(inputs)
        self.manifest.commands = [self.command]
        self.manifest.write()

    def spare(self, inputs: Iterable[Path]) -> None:
        """Refuse if an input is part of the earlier result, which the new one would replace."""
        doomed = {(self.path / each).resolve() for each in self._present()}
        if lost := next((each for each in inputs if Path(os.path.realpath(each)) in doomed), None):
            raise RefusalError(
                f"{lost}: the results would replace this input; copy it out of {self.path}, "
                "or choose another --out"
            )

    @contextlib.contextmanager
    def scratch(self) -> Iterator[Path]:
        """An empty hidden folder on the same disk."""
        stage = self.path / _STAGE
        try:
            shutil.rmtree(stage, ignore_errors=True)
            stage.mkdir()
            yield stage
        except OSError as error:
            raise _cannot_write(self.path, error) from None
        finally:
            shutil.rmtree(stage, ignore_errors=True)

    @contextlib.contextmanager
    def staging(self) -> Iterator[Path]:
        """A scratch folder whose files replace the earlier result, if all goes well."""
        with self.scratch() as stage:
            yield stage
            # The summary comes last, so a folder that has one is whole.
            names = sorted(
                files_under(stage), key=lambda name: (name in _VERDICTS, name == SUMMARY)
            )
            withdrawn = [each for each in self._present() if each.endswith(_WITHDRAWN)]
            stale = {*self.manifest.contents, *withdrawn} - set(names)
            if objection := self._objection([*names, *stale]):  # It has come during the work.
                kept = stage.rename(self._unused("unpublished"))
                raise InputError(f"{objection}; this time's results are in {kept}")
            with interrupts_noted(signal.SIGINT, signal.SIGTERM) as interrupts:
                self.manifest.install({name: stage / name for name in names}, stale)
        if interrupts:
            raise KeyboardInterrupt

    def rescue(self) -> Path:
        """A new folder for what came over a line before a failure, which cannot be had again."""
        if self._rescue is None:
            self._rescue = self._unused("interrupted")
            self._rescue.mkdir()
        return self._rescue

    def withdraw(self) -> list[Path]:
        """Rename the verdicts of the earlier result, and return their old paths."""
        names = (each for each in self._present() if Path(each).name in _VERDICTS)
        paths = [
            self.path / each for each in names if not self._objection([each, each + _WITHDRAWN])
        ]
        for path in paths:
            path.replace(f"{path}{_WITHDRAWN}")
        return paths

    def _present(self) -> list[str]:
        """The files of the earlier result that are still there, changed or not."""
        recorded = list(self.manifest.contents)
        withdrawn = [each + _WITHDRAWN for each in recorded if Path(each).name in _VERDICTS]
        return [each for each in recorded + withdrawn if os.path.lexists(self.path / each)]

    def _objection(self, names: Iterable[str]) -> str | None:
        for name in sorted(names):
            in_the_way = (each for each in Path(name).parents if (self.path / each).is_file())
            name = next(map(Path.as_posix, in_the_way), name)
            if cause := self.manifest.objection(name, name.removesuffix(_WITHDRAWN)):
                return (
                    f"{self.path / name}: {cause}, and `grbnet {self.command}` would replace it; "
                    "move it away, or choose another --out"
                )
        return None

    def _unused(self, name: str) -> Path:
        names = itertools.chain([name], (f"{name}-{number}" for number in itertools.count(2)))
        return next(self.path / each for each in names if not os.path.lexists(self.path / each))


@contextlib.contextmanager
def claimed(
    out: str | Path, command: str, patterns: Iterable[str] = (), inputs: Iterable[Path] = ()
) -> Iterator[ResultFolder]:
    """The folder for a command's result. `patterns` match the files that the command may write.

    Ctrl-C and a refusal are no failures of the work, so the earlier result gets its verdicts back.
    """
    with locked(Path(out), command) as folder:
        try:
            folder.take([SUMMARY, *patterns], inputs)
            withdrawn = folder.withdraw()
        except OSError as error:
            raise _cannot_write(folder.path, error) from None
        try:
            yield folder
        except (KeyboardInterrupt, RefusalError):
            for path in withdrawn:
                if not path.exists():
                    with contextlib.suppress(OSError):
                        Path(f"{path}{_WITHDRAWN}").replace(path)
            raise


def withdraw_result(out: Path, command: str) -> None:
    """For a command that has failed before it could claim its folder."""
    if os.path.lexists(out / MANIFEST):
        with contextlib.suppress(InputError, OSError), locked(out, command) as folder:
            if folder.manifest.commands == [command]:
                folder.manifest.write()
                folder.withdraw()


@contextlib.contextmanager
def locked(out: Path, command: str) -> Iterator[ResultFolder]:
    """The folder for this process alone. If it is new and stays empty, it is removed again."""
    missing = [each for each in (out, *out.absolute().parents) if not os.path.lexists(each)]
    nearest = (missing[-1].absolute().parent) if missing else out
    if not nearest.is_dir():
        raise RefusalError(f"--out {out}: {nearest} is not a folder")
    try:
        with _lock_on(out):
            folder = ResultFolder(out, command)
            try:
                yield folder
            finally:
                if folder.manifest.commands == [command] and not folder.holds_work:
                    with contextlib.suppress(OSError):
                        folder.manifest.path.unlink()
    finally:
        with contextlib.suppress(OSError):
            for each in missing:
                each.rmdir()


@contextlib.contextmanager
def _lock_on(out: Path) -> Iterator[None]:
    """A POSIX lock. It ends with its process, and forked workers do not inherit it."""
    path = out.resolve() / _LOCK
    busy = RefusalError(
        f"--out {out}: another grbnet command is working there; wait, or choose another --out"
    )
    with contextlib.ExitStack() as stack:
        with _held_guard:
            if path in _held:
                raise busy
            _held.add(path)
        stack.callback(_held.discard, path)
        try:
            out.mkdir(parents=True, exist_ok=True)
            file = stack.enter_context(path.open("ab"))
        except OSError as error:
            raise _cannot_write(out, error) from None
        try:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The last holder may have deleted the file since it was opened.
            if not os.path.samestat(os.fstat(file.fileno()), path.stat()):
                raise busy
        except OSError as error:
            taken = error.errno in (errno.EACCES, errno.EAGAIN, errno.ENOENT)
            raise (busy if taken else _cannot_write(out, error)) from None
        stack.callback(path.unlink, missing_ok=True)
        yield


def _cannot_write(out: Path, error: OSError) -> InputError:
    return InputError(f"--out {out}: cannot write the results: {error.strerror or error}")


@contextlib.contextmanager
def claimed_file(path: Path) -> Iterator[Path]:
    """For a result that is one file: a scratch file that takes its place if all goes well.

    Its manifest is a hidden file beside it.
    """
    if path.is_dir():
        raise RefusalError(f"{path}: it is a folder, and a file's name is needed")
    manifest = Manifest.read(path.with_name(f".{path.name}.grbnet"))

    def check() -> None:
        is_empty = path.is_file() and not path.stat().st_size
        if not is_empty and (cause := manifest.objection(path.name)):
            raise RefusalError(f"{path}: {cause}; move it away, or choose another name")

    check()
    scratch = path.with_name(f".unfinished-{os.getpid()}-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        check()
        manifest.install({path.name: scratch})
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror or error}") from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()
