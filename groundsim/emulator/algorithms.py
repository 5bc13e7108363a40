"""Trigger algorithms by name, users' own included."""

import functools
import inspect
import traceback
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from flightsw.numeric import Floats, Ints
from flightsw.trigger.band import InBand
from flightsw.trigger.coherent import Coherent
from flightsw.trigger.focus import Focus, PublishedFocus
from flightsw.trigger.interface import Algorithm, AlgorithmFactory, Setup
from flightsw.trigger.spectral import spectral
from flightsw.trigger.windows import Batse, Gbm, Windows
from groundsim.core.errors import InputError, suggest
from groundsim.emulator import plug_ins
from groundsim.emulator.c_triggers import CTrigger, library_file
from groundsim.scenario.paths import is_library

BUILT_IN: dict[str, Any] = {
    "spectral": spectral,
    "coherent": Coherent,
    "focus": Focus,
    "focus_published": PublishedFocus,
    "windows": Windows,
    "gbm": Gbm,
    "batse": Batse,
}


def algorithm_factory(
    name: str, parameters: Mapping[str, Any], band_kev: Sequence[float] | None = None
) -> AlgorithmFactory:
    """`name` is a built-in one, `module:Class`, `file.py:Class` or a C trigger's library.

    Building it reports wrong parameters.
    """
    if is_library(name):
        return in_band(functools.partial(CTrigger, name, dict(parameters)), band_kev)
    kind = _find(name)
    folder = None if kind in BUILT_IN.values() else plug_ins.folder_of(name.rpartition(":")[0])
    return in_band(functools.partial(_build, name, kind, folder, dict(parameters)), band_kev)


def in_band(factory: AlgorithmFactory, band_kev: Sequence[float] | None) -> AlgorithmFactory:
    return functools.partial(_in_band, factory, tuple(band_kev)) if band_kev else factory


def _in_band(factory: AlgorithmFactory, band_kev: tuple[float, ...], setup: Setup) -> Algorithm:
    try:
        return InBand(factory, setup, (band_kev[0], band_kev[1]))
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"band_kev: {error}") from None


def source_files(name: str) -> list[Path]:
    """The user's files on which an algorithm depends, once it has been found to load."""
    if is_library(name):
        return [library_file(name)]
    return [] if _find(name) in BUILT_IN.values() else plug_ins.files_of(name.rpartition(":")[0])


def _build(
    name: str, kind: Any, folder: Path | None, parameters: dict[str, Any], setup: Setup
) -> Algorithm:
    if folder:
        plug_ins.enter(folder)
    accepted = list(inspect.signature(kind).parameters.values())[1:]
    if not any(each.kind is each.VAR_KEYWORD for each in accepted):
        for key in parameters.keys() - {each.name for each in accepted}:
            hint = suggest(key, (each.name for each in accepted))
            raise InputError(f"algorithm {name!r} has no parameter {key!r}{hint}")
    for each in accepted if name.lower() in BUILT_IN else ():
        if isinstance(value := parameters.get(each.name), str):
            raise InputError(f"algorithm {name!r}: {each.name} takes numbers, not {value!r}")
    try:
        with plug_ins.reading_for(name.rpartition(":")[0]) if folder else nullcontext():
            algorithm: Algorithm = kind(setup, **parameters)
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(f"algorithm {name!r} with parameters {parameters}: {error}") from error
    if not hasattr(algorithm, "score"):
        raise InputError(f"algorithm {name!r} has no `score` method")
    return _Guarded(name, algorithm, folder) if folder else algorithm


class _Guarded:
    """A user's algorithm, whose faults are reported as bad input."""

    def __init__(self, name: str, algorithm: Algorithm, folder: Path) -> None:
        self._name = name
        self._algorithm = algorithm
        self._folder = folder
        self.default_threshold = getattr(algorithm, "default_threshold", 6.0)
        self.wants_channels = bool(getattr(algorithm, "wants_channels", False))
        self.own_background = getattr(algorithm, "own_background", False) is True

    def score(self, counts: Floats, *others: Floats) -> tuple[Floats, Ints]:
        plug_ins.enter(self._folder)  # it may import its neighbours only now
        try:
            score, window = self._algorithm.score(*(each.copy() for each in (counts, *others)))
            score = np.asarray(score, float)
            window = np.broadcast_to(np.asarray(window, np.int64), len(counts))
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            raise InputError(
                f"algorithm {self._name!r} failed at {place.filename}, "
                f"line {place.lineno}: {error!r}"
            ) from error
        if score.shape != (len(counts),):
            raise InputError(
                f"algorithm {self._name!r} must return one score for each bin, "
                f"not shape {score.shape}"
            )
        return np.nan_to_num(score, posinf=1e30), window


def _find(name: str) -> Any:
    if name.lower() in BUILT_IN:
        return BUILT_IN[name.lower()]
    source, colon, attribute = name.rpartition(":")
    if not colon:
        raise InputError(
            f"unknown trigger algorithm {name!r}{suggest(name, BUILT_IN)} "
            "(or give your own as module:Class or as a library, libNAME.so)"
        )
    try:
        return getattr(plug_ins.load(source), attribute)
    except Exception as error:
        raise InputError(f"cannot load trigger algorithm {name!r}: {error!r}") from error
