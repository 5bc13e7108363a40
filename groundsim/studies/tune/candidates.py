"""The algorithms that a study compares, and the settings among which each finds its best."""

import inspect
import itertools
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from flightsw.numeric import Floats, Ints
from flightsw.trigger.engine import Detection, Trigger
from flightsw.trigger.history import History
from flightsw.trigger.interface import Setup
from groundsim.core.errors import InputError
from groundsim.emulator.algorithms import BUILT_IN, algorithm_factory
from groundsim.scenario import studies

# Other people's algorithms, against which a gain is stated.
BASELINES = ("focus_published", "windows", "gbm", "batse")
_MOST_CANDIDATES = 64
_BANDS_TRIED = 3
_PLATES_TRIED = (1, 2)


class TuningOption(NamedTuple):
    algorithm: str
    parameters: dict[str, Any]
    thresholds: list[float]
    band_kev: list[float] | None = None
    chosen: tuple[str, ...] = ()  # the parameters, and `band_kev`, that the study chose

    @property
    def name(self) -> str:
        """As the scenario describes it."""
        shown = (
            os.path.relpath(self.algorithm)
            if Path(self.algorithm).is_absolute()
            else self.algorithm
        )
        return " ".join([shown, *self._words(chosen=False)])

    @property
    def best_settings(self) -> str:
        return " ".join(self._words(chosen=True))

    def _words(self, chosen: bool) -> Iterator[str]:
        for key, value in self.parameters.items():
            if (key in self.chosen) == chosen:
                yield f"{key}={value}"
        if self.band_kev and ("band_kev" in self.chosen) == chosen:
            yield "{:g}-{:g} keV".format(*self.band_kev)


def families(entries: list[studies.TuningOptionKeys], *setups: Setup) -> list[list[TuningOption]]:
    """For each combination of each grid, its variants. One setting must suit all the detectors."""
    if sum(math.prod(map(len, each.grid.values())) for each in entries) > _MOST_CANDIDATES:
        raise InputError(
            f"tune.candidate: the grids make more than the limit of {_MOST_CANDIDATES} candidates"
        )
    found = []
    for entry in entries:
        for values in itertools.product(*entry.grid.values()):
            parameters = entry.parameters | dict(zip(entry.grid, values, strict=True))
            plain = TuningOption(entry.algorithm, parameters, [], entry.band_kev)
            variants = _variants(plain, setups) if entry.best_settings else [plain]
            found.append([each._replace(thresholds=[_default(each, setups)]) for each in variants])
    return found


def _default(candidate: TuningOption, setups: Sequence[Setup]) -> float:
    """Building it for each detector also checks it."""
    factory = algorithm_factory(candidate.algorithm, candidate.parameters, candidate.band_kev)
    return max(factory(setup).default_threshold for setup in setups)


def _variants(plain: TuningOption, setups: Sequence[Setup]) -> list[TuningOption]:
    """A built-in algorithm in each promising band, with one plate and with two."""
    name = plain.algorithm.lower()
    variants = [plain]
    if name not in BUILT_IN or name == "spectral":
        return variants
    if plain.band_kev is None and (bands := _bands(setups)):
        variants = [plain._replace(band_kev=each, chosen=("band_kev",)) for each in bands]
    options: dict[str, Iterable[float]] = {}
    takes_plates = "plates" in inspect.signature(BUILT_IN[name]).parameters
    if takes_plates and all(len(setup.plates) > 1 for setup in setups):
        options["plates"] = _PLATES_TRIED
    if name == "focus_published":
        options["mu_min"] = (1.1, 1.02)
    for key, values in options.items():
        if key not in plain.parameters:
            variants = [
                each._replace(parameters=each.parameters | {key: value}, chosen=(*each.chosen, key))
                for each in variants
                for value in values
            ]
    return variants


def _bands(setups: Sequence[Setup]) -> list[list[float]]:
    """Of those that all detectors have, the best by a usual burst's significance in the first."""
    setup = setups[0]
    if setup.channels == 1:
        return []
    assert setup.patterns is not None
    signal = setup.patterns.face_on[len(setup.patterns.face_on) // 2]
    background = setup.patterns.background

    def merit(band: tuple[int, ...]) -> float:
        channels = slice(*band)
        return float(signal[:, channels].sum() / np.sqrt(background[:, channels].sum() + 1e-30))

    shared = [
        edge
        for edge, kev in enumerate(setup.channels_kev)
        if all(kev in each.channels_kev for each in setups)
    ]
    bands = sorted(itertools.combinations(shared, 2), key=merit, reverse=True)
    return [[setup.channels_kev[edge] for edge in band] for band in bands[:_BANDS_TRIED]]


class OptionDetection(NamedTuple):
    candidate: int
    threshold: int
    veto: bool  # whether it was on
    detection: Detection


def build(candidate: TuningOption, setup: Setup, history: History) -> Trigger:
    """Each threshold has two settings: with the veto, and without."""
    factory = algorithm_factory(candidate.algorithm, candidate.parameters, candidate.band_kev)
    settings = [(level, veto) for level in candidate.thresholds for veto in (True, False)]
    return Trigger(setup, factory(setup), settings, history)


def search(
    setup: Setup,
    history: History,
    candidates: list[TuningOption],
    blocks: Iterable[tuple[Floats | Ints, Floats, Floats | Ints]],
) -> Iterator[OptionDetection]:
    """Run all candidates at all their thresholds, with the veto and without, in one pass."""
    triggers = [build(each, setup, history) for each in candidates]

    def flattened(results: Iterable[list[list[Detection]]]) -> Iterator[OptionDetection]:
        for number, settings in enumerate(results):
            for setting, detections in enumerate(settings):
                for each in detections:
                    yield OptionDetection(number, setting // 2, setting % 2 == 0, each)

    for block in blocks:
        history.feed(*block)
        yield from flattened(each.search() for each in triggers)
    yield from flattened(each.finish() for each in triggers)
