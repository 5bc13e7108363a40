"""A Dask cluster as a campaign's executor, watched so that its failure never means a hang."""

import concurrent.futures as futures
import contextlib
import logging
import re
import time
from collections.abc import Iterator
from typing import Any

from groundsim.core.errors import InputError

_ANSWER_S = 10.0  # for the scheduler to take a connection
_PATIENCE_S = 60.0  # for the scheduler to answer, and for a cluster with no worker to get one
# Dask logs a traceback for each failure that is reported here in one line.
_LOGGERS = ("distributed", "distributed.client", "tornado.application", "asyncio")
_RESUME = "finished trials are kept, so run the same command again to resume"


class Cluster:
    def __init__(self, client: Any, address: str) -> None:
        self._client = client
        self._address = address
        self.executor: futures.Executor = client.get_executor(pure=False)
        self._staffed_at = time.monotonic()

    def check(self) -> None:
        """Raise `InputError` if the trials that are waiting cannot be expected to finish."""
        if self._workers():
            self._staffed_at = time.monotonic()
        elif time.monotonic() - self._staffed_at > _PATIENCE_S:
            raise self._failure(f"the cluster has had no worker for {_PATIENCE_S:g} s")

    def made_progress(self) -> None:
        self._staffed_at = time.monotonic()

    def explain(self, error: BaseException) -> None:
        """Raise `InputError` if the cluster is the cause of an error, and not the trial."""
        from distributed import KilledWorker

        if isinstance(error, KilledWorker):
            cause = "workers keep dying on one trial, perhaps for lack of memory; see their logs"
            raise self._failure(cause) from None
        self._workers()
        if isinstance(error, futures.CancelledError):
            raise self._failure("the scheduler has dropped the trials") from None
        if isinstance(error, ImportError) or re.search("deserializ|Can't get attr", str(error)):
            cause = "the cluster cannot load a trial; it needs this version of grbnet on every node"
            raise self._failure(cause) from None

    def _workers(self) -> int:
        client = self._client
        try:
            if client.status == "running":
                return len(client.sync(client.scheduler.ncores, callback_timeout=_PATIENCE_S))
        except (OSError, RuntimeError, AttributeError, futures.CancelledError):
            pass  # which of these it is depends on how far the client has got with closing
        raise self._failure("the connection to the scheduler is lost") from None

    def _failure(self, cause: str) -> InputError:
        return InputError(f"--scheduler {self._address}: {cause}; {_RESUME}")


@contextlib.contextmanager
def connected(address: str) -> Iterator[Cluster]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask: install grbnet with its `cluster` extra"
        ) from None
    with _quiet_logs():
        try:
            client = Client(address, timeout=_ANSWER_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"--scheduler {address}: {error}") from None
        try:
            yield Cluster(client, address)
        finally:
            with contextlib.suppress(OSError):  # a scheduler that hangs does not say goodbye
                client.close(timeout=_ANSWER_S)


@contextlib.contextmanager
def _quiet_logs() -> Iterator[None]:
    levels = {logger: logger.level for logger in map(logging.getLogger, _LOGGERS)}
    for logger in levels:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
