"""Signals that must wait until a piece of work is whole."""

import contextlib
import signal
import threading
from collections.abc import Iterator


@contextlib.contextmanager
def ending_as_interrupt() -> Iterator[None]:
    """Within the block, SIGTERM acts as Ctrl-C does, so that what was received can be kept."""
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


@contextlib.contextmanager
def interrupts_noted(*signals: signal.Signals) -> Iterator[list[int]]:
    """Within the block, these signals are only added to the list that it yields."""
    caught: list[int] = []
    if threading.current_thread() is not threading.main_thread():  # only that one gets signals
        yield caught
        return
    previous = [signal.signal(each, lambda number, _: caught.append(number)) for each in signals]
    try:
        yield caught
    finally:
        for each, handler in zip(signals, previous, strict=True):
            signal.signal(each, handler)
