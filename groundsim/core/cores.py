"""How many processes to use."""

import os

from groundsim.core.errors import InputError

_MOST_WORKERS = 1024


def checked_workers(workers: int | None) -> int:
    """By default, one for each core that this process may use."""
    if workers is None:
        known = hasattr(os, "sched_getaffinity")
        return len(os.sched_getaffinity(0)) if known else os.cpu_count() or 1
    if not 1 <= workers <= _MOST_WORKERS:
        raise InputError(f"workers = {workers} must lie between 1 and {_MOST_WORKERS}")
    return workers
