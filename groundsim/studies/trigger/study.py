"""The flight trigger on users' files."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from flightsw.clock import TICKS_PER_S
from flightsw.config import MAJOR_FRAME_BINS
from flightsw.numeric import Flags, Floats
from flightsw.trigger.engine import Detection, Trigger
from flightsw.trigger.interface import Setup
from flightsw.trigger.veto import Veto
from groundsim.core.errors import InputError, InputWarning
from groundsim.core.excess import mark_excess
from groundsim.core.lightcurve import LightCurve
from groundsim.emulator.algorithms import algorithm_factory
from groundsim.formats.instrument import read_instrument
from groundsim.formats.reading import CurveOptions, Reading
from groundsim.formats.results import NOT_JSON, Json, as_json, stamped


@dataclass(frozen=True)
class FileTrigger:
    """A trigger, accepted or vetoed. `time_s` is the end of the bin in which it fired."""

    time_s: float
    significance: float
    timescale_s: float
    vetoed: bool
    veto_reason: str | None
    score: float
    detectors: list[str]


@dataclass(frozen=True)
class TriggerResult:
    curve: LightCurve = field(metadata=NOT_JSON)
    expected: Floats = field(metadata=NOT_JSON)  # background counts [time, plate], if kept
    triggers: list[FileTrigger]
    algorithm: str
    threshold: float
    bin_s: float
    detectors: list[str]
    warm_up_s: float
    armed_from_s: float | None
    files: list[Reading]

    def to_json(self) -> Json:
        return stamped(as_json(self))


def search_files(
    paths: list[Path],
    options: CurveOptions,
    algorithm: str,
    parameters: Mapping[str, Any],
    threshold: float | None,
    veto: bool,
    keep_background: bool = True,
) -> TriggerResult:
    factory = algorithm_factory(algorithm, parameters)
    curve, readings = read_instrument(paths, options)
    setup = Setup(float(curve.width_s.mean()), curve.names)
    if setup.bin_s < 0.99 / TICKS_PER_S:  # The windows' memory grows with their number of bins.
        raise InputError(
            f"{paths[0]}: bins of {setup.bin_s:.3g} s are too narrow to search; sum them to 1 µs "
            "or more"
        )
    search = factory(setup)
    threshold = search.default_threshold if threshold is None else threshold
    try:
        engine = Trigger(setup, search, [(threshold, veto)])
    except ValueError as error:
        raise InputError(f"threshold {threshold}: {error}") from None
    detections = []
    armed = np.zeros(len(curve), bool)
    expected = np.zeros((len(curve) * keep_background, len(curve.names)), np.float32)
    for first in range(0, len(curve), MAJOR_FRAME_BINS):
        rows = slice(first, first + MAJOR_FRAME_BINS)
        livetime = curve.livetime_fraction[rows].copy()
        detections += engine.feed(
            curve.counts[rows], livetime, np.zeros(livetime.shape, np.float32)
        )[0]
        armed[rows] = engine.history.total.expected.any(axis=1)
        if keep_background:
            expected[rows] = engine.history.total.expected
    detections += engine.finish()[0]
    armed_from_s = float(curve.start_s[armed.argmax()]) if armed.any() else None
    if armed_from_s is None:
        warnings.warn(
            f"{paths[0]}: {len(curve) * setup.bin_s:.3g} s of data is shorter than "
            f"the warm-up of the background estimate (at least {engine.history.warm_up_s:.3g} s), "
            "so the trigger was never armed",
            InputWarning,
            stacklevel=2,
        )
    elif _excess_in_warm_up(curve, armed):
        message = (
            f"{paths[0]}: there is a strong excess before {armed_from_s:.3f} s, "
            "while the trigger was still warming up"
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    return TriggerResult(
        curve,
        expected,
        triggers=[crossing_of(each, curve, setup.bin_s) for each in detections],
        algorithm=algorithm,
        threshold=threshold,
        bin_s=setup.bin_s,
        detectors=list(curve.names),
        warm_up_s=engine.history.warm_up_s,
        armed_from_s=armed_from_s,
        files=readings,
    )


def crossing_of(detection: Detection, curve: LightCurve, bin_s: float) -> FileTrigger:
    vetoed = detection.veto is not Veto.NONE
    return FileTrigger(
        float(curve.stop_s[detection.fired - 1]),
        detection.significance,
        detection.window_bins * bin_s,
        vetoed,
        detection.veto.name.lower() if vetoed else None,
        detection.score,
        [name for bit, name in enumerate(curve.names) if detection.plates >> bit & 1],
    )


def _excess_in_warm_up(curve: LightCurve, armed: Flags) -> bool:
    first = int(armed.argmax())
    soon = first + np.flatnonzero(armed[first : 2 * first + 8])
    rate = curve.band_counts[soon].sum() / curve.livetime_fraction[soon].sum()
    early = curve.rows(slice(first))
    return bool(
        mark_excess(
            early.band_counts.sum(axis=1), rate * early.livetime_fraction.sum(axis=1), 10.0, 0.05
        ).any()
    )
