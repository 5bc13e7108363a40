"""The names of the methods, apart from their heavy imports."""

import typing
from typing import Literal

from groundsim.errors import InputError, suggest

Method = Literal["xcorr", "timing", "joint"]


def checked_method(method: str | None) -> Method | None:
    if method is not None and method not in typing.get_args(Method):
        raise InputError(f"unknown method {method!r}{suggest(method, typing.get_args(Method))}")
    return typing.cast(Method | None, method)
