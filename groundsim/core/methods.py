"""The names of the methods, apart from their heavy imports."""

import typing
from typing import Literal

from groundsim.core.errors import InputError, suggest

NO_POSITION_DEG = 180.0  # the error that a refusal counts as
CALIBRATION_SIGMA = 0.03  # the relative error that `joint` allows a plate's response by default
Method = Literal["xcorr", "timing", "joint"]


def checked_method(method: str | None) -> Method | None:
    if method is not None and method not in typing.get_args(Method):
        raise InputError(f"unknown method {method!r}{suggest(method, typing.get_args(Method))}")
    return typing.cast(Method | None, method)
