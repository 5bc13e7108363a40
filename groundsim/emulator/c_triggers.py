"""Triggers in shared libraries. The structures are those of flightsw/c/grbnet_trigger.h."""

import ctypes
import functools
import shutil
import tempfile
import warnings
from collections.abc import Mapping
from ctypes import POINTER, c_char_p, c_double, c_float, c_uint32, c_void_p
from pathlib import Path
from typing import Any

import numpy as np

from flightsw.content_keys import file_key
from flightsw.numeric import Floats, Ints
from flightsw.trigger.interface import HIGHEST_THRESHOLD, SCORE_FLOOR, Setup
from groundsim.core import crashes
from groundsim.core.errors import InputError, InputWarning

_VERSION = 1
_MOST_STATE_BYTES = 1 << 28
_FENCE = bytes(range(1, 65))  # lies behind the state, where nothing may write
_SYMBOLS = ("grbnet_trigger", "grbnet_trigger_start", "grbnet_trigger_score")
_opened: set[Path] = set()


class _Description(ctypes.Structure):
    _fields_ = (
        *((name, c_uint32) for name in ("version", "state_bytes", "own_background")),
        ("default_threshold", c_float),
    )


class _Parameter(ctypes.Structure):
    _fields_ = (("name", c_char_p), ("value", c_double))


class _Setup(ctypes.Structure):
    _fields_ = (
        ("bin_s", c_double),
        ("plates", c_uint32),
        ("channels", c_uint32),
        ("channels_kev", POINTER(c_float)),
        ("axes", POINTER(ctypes.c_uint8)),
        ("parameter_count", c_uint32),
        ("parameters", POINTER(_Parameter)),
    )


class _Bins(ctypes.Structure):
    _fields_ = (
        ("count", c_uint32),
        *((name, c_void_p) for name in ("counts", "livetime", "expected", "uncertainty")),
    )


def numeric_parameters(parameters: Mapping[str, Any]) -> list[tuple[str, float]]:
    for name, value in parameters.items():
        if not isinstance(value, int | float):
            raise InputError(f"a trigger in C takes only numbers, not {name} = {value!r}")
    return [(name, float(value)) for name, value in parameters.items()]


def edges_kev(setup: Setup) -> list[float]:
    return list(setup.channels_kev) or [0.0] * (setup.channels + 1)


def finite_scores(score: Floats, whose: str) -> Floats:
    if score.max() < np.inf:
        return score
    if np.isnan(score).any():
        text = f"{whose} gives scores that are not numbers, which count as 0"
    else:
        text = f"{whose} gives infinite scores, which cross every threshold"
    warnings.warn(text, InputWarning, stacklevel=2)
    return np.nan_to_num(score, posinf=1e30)


class CTrigger:
    wants_channels = True

    def __init__(self, path: str, parameters: Mapping[str, Any], setup: Setup) -> None:
        values = numeric_parameters(parameters)
        self._title = " ".join([path, *(f"{name}={value}" for name, value in parameters.items())])
        library, description = _load(path)
        self.default_threshold = float(str(np.float32(description.default_threshold)))
        self.own_background = bool(description.own_background)
        self._score = library.grbnet_trigger_score
        self._memory = np.zeros(description.state_bytes + len(_FENCE), np.uint8)
        self._fence = self._memory.data[-len(_FENCE) :]
        self._fence[:] = _FENCE
        self._state = self._memory.ctypes.data
        own = _Setup(
            setup.bin_s,
            len(setup.plates),
            setup.channels,
            (c_float * (setup.channels + 1))(*edges_kev(setup)),
            (ctypes.c_uint8 * len(setup.plates))(*setup.axes.tolist()),
            len(values),
            (_Parameter * len(values))(
                *(_Parameter(name.encode(), value) for name, value in values)
            ),
        )
        if refusal := self._call(library.grbnet_trigger_start, own):
            raise InputError(f"{self._title} refuses to start: {refusal.decode(errors='replace')}")

    def score(self, *arrays: Floats) -> tuple[Floats, Ints]:
        kept = [np.ascontiguousarray(each, np.float32) for each in arrays]
        size = len(kept[0])
        addresses = [*map(_address, kept)]
        if not self.own_background:
            addresses.insert(1, 0)
        score = np.zeros(size, np.float32)
        window = np.zeros(size, np.uint32)
        self._call(self._score, _Bins(size, *addresses), _address(score), _address(window))
        return finite_scores(score, self._title), window

    def _call(self, function: Any, *arguments: object) -> Any:
        result = crashes.blamed_on(
            f"the C trigger {self._title}", function, self._state, *arguments
        )
        if self._fence != _FENCE:
            raise InputError(f"{self._title} has written beyond its state_bytes")
        return result


def _address(array: Floats | Ints) -> int:
    """`array.ctypes.data` is slow enough to show beside a quick trigger."""
    return ctypes.addressof(ctypes.c_char.from_buffer(array.data))


def library_file(name: str) -> Path:
    """Its path, once it has been found to load."""
    _load(name)
    return Path(name)


def _load(name: str) -> tuple[ctypes.CDLL, _Description]:
    try:
        path = Path(name).resolve(strict=True)
        return _library(path, file_key(path))
    except OSError as error:
        raise InputError(f"cannot load the C trigger {name}: {error.strerror or error}") from None


@functools.cache
def _library(path: Path, content: str | None) -> tuple[ctypes.CDLL, _Description]:
    # The system knows a library by its path, so one that was built again must come from a copy.
    with tempfile.TemporaryDirectory(prefix=f"grbnet-{content}-") as scratch:
        library = ctypes.CDLL(str(shutil.copy(path, scratch) if path in _opened else path))
    _opened.add(path)
    # The version comes first, as another one may have other names.
    if hasattr(library, _SYMBOLS[0]):
        description = _Description.in_dll(library, _SYMBOLS[0])
        if description.version != _VERSION:
            raise InputError(
                f"{path}: it was built for version {description.version} of grbnet_trigger.h, "
                f"and this grbnet has version {_VERSION}"
            )
    if missing := [each for each in _SYMBOLS if not hasattr(library, each)]:
        raise InputError(f"{path}: lacks {', '.join(missing)}, which grbnet_trigger.h declares")
    if description.state_bytes > _MOST_STATE_BYTES:
        raise InputError(f"{path}: state_bytes must be at most {_MOST_STATE_BYTES}")
    if not SCORE_FLOOR <= description.default_threshold <= HIGHEST_THRESHOLD:
        raise InputError(
            f"{path}: default_threshold must lie between {SCORE_FLOOR:g} and {HIGHEST_THRESHOLD}"
        )
    start, score = library.grbnet_trigger_start, library.grbnet_trigger_score
    start.argtypes, start.restype = (c_void_p, POINTER(_Setup)), c_char_p
    score.argtypes, score.restype = (c_void_p, POINTER(_Bins), c_void_p, c_void_p), None
    return library, description
