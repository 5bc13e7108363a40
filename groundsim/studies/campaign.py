"""Runs many independent trials on all cores or on a Dask cluster, and resumes after an interruption."""

import concurrent.futures as futures
import contextlib
import hashlib
import json
import multiprocessing
import os
import shutil
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from groundsim import __version__
from groundsim.core.errors import InputError
from groundsim.core.progress import Progress, silent
from groundsim.formats.results import replacing

_CHECKPOINTS = ".checkpoints"


@dataclass
class Campaign:
    """A trial is a module-level function of plain arguments that returns JSON. It must depend on nothing else."""

    executor: futures.Executor | None
    checkpoints: Path | None
    progress: Progress
    salt: str = ""

    def map(
        self, stage: str, trial: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]
    ) -> list[Any]:
        """The results in the order of the arguments, whichever worker finished first."""
        paths = [self._checkpoint(trial, each) for each in arguments]
        texts = {
            number: path.read_text() for number, path in enumerate(paths) if path and path.is_file()
        }
        todo = [number for number in range(len(arguments)) if number not in texts]
        self.progress(stage, len(texts) / max(len(arguments), 1))
        for number, text in self._execute(trial, arguments, todo):
            texts[number] = text
            if path := paths[number]:
                with replacing(path) as scratch:
                    scratch.write_text(text)
            self.progress(stage, len(texts) / len(arguments))
        return [json.loads(texts[number]) for number in range(len(arguments))]

    def _execute(
        self, trial: Callable[..., Any], arguments: Sequence[tuple[Any, ...]], todo: list[int]
    ) -> Iterator[tuple[int, str]]:
        if self.executor is None:
            yield from ((number, _as_json(trial, arguments[number])) for number in todo)
            return
        pending = {
            self.executor.submit(_as_json, trial, arguments[number]): number for number in todo
        }
        try:
            for future in futures.as_completed(pending):
                yield pending[future], future.result()
        except futures.BrokenExecutor:
            raise InputError(
                "a worker process died, perhaps for lack of memory; run again to resume"
            ) from None

    def _checkpoint(self, trial: Callable[..., Any], arguments: tuple[Any, ...]) -> Path | None:
        if self.checkpoints is None:
            return None
        identity = json.dumps(
            [__version__, self.salt, trial.__qualname__, arguments], default=BaseModel.model_dump
        )
        return self.checkpoints / hashlib.sha256(identity.encode()).hexdigest()[:32]


def _as_json(trial: Callable[..., Any], arguments: tuple[Any, ...]) -> str:
    return json.dumps(trial(*arguments))


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def campaign(
    out: Path | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
    inputs: Sequence[Path] = (),
) -> Iterator[Campaign]:
    """Finished trials are kept under `out` until the block ends well. A change to any of `inputs` voids them."""
    if workers is not None and not 1 <= workers <= 1024:
        raise InputError(f"workers = {workers} must lie between 1 and 1024")
    salt = repr([(str(path), path.stat().st_mtime_ns) for path in inputs if path.is_file()])
    with _on_cluster(scheduler) if scheduler else _on_this_machine(workers or cores()) as executor:
        yield Campaign(executor, out / _CHECKPOINTS if out else None, progress, salt)
    if out:
        shutil.rmtree(out / _CHECKPOINTS, ignore_errors=True)


@contextlib.contextmanager
def _on_this_machine(workers: int) -> Iterator[futures.Executor | None]:
    if workers == 1:
        yield None
        return
    # A fork inherits the compiled kernels, and spares a script the `__main__` guard.
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    before = set(multiprocessing.active_children())
    pool = futures.ProcessPoolExecutor(
        workers, context, signal.signal, (signal.SIGINT, signal.SIG_IGN)
    )
    try:
        yield pool
    except BaseException:
        for process in set(multiprocessing.active_children()) - before:
            process.terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def _on_cluster(address: str) -> Iterator[futures.Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask: install grbnet with its `cluster` extra"
        ) from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler {address}: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=60)
        except TimeoutError:
            raise InputError(
                f"--scheduler {address}: no worker has joined within a minute"
            ) from None
        yield client.get_executor(pure=False)
