"""The flight trigger on users' files."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from flightsw.computer import MAJOR_FRAME_BINS
from flightsw.numeric import Floats, Ints
from flightsw.trigger.engine import Detection, Trigger
from flightsw.trigger.interface import Setup
from flightsw.trigger.veto import Veto
from groundsim.core import limits
from groundsim.core.errors import InputError, InputWarning
from groundsim.core.excess import mark_excess
from groundsim.core.lightcurve import CumulativeCounts, LightCurve
from groundsim.emulator.algorithms import algorithm_factory
from groundsim.formats.curves import CurveOptions, read_curve
from groundsim.formats.results import NOT_JSON, Json, as_json, stamped


@dataclass(frozen=True)
class Crossing:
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
    expected: Floats = field(metadata=NOT_JSON)  # the background counts, [time, plate]
    triggers: list[Crossing]
    algorithm: str
    threshold: float
    bin_s: float
    detectors: list[str]
    warm_up_s: float
    armed_from_s: float | None

    def to_json(self) -> Json:
        return stamped(as_json(self))


def search_files(
    paths: list[Path],
    options: CurveOptions,
    algorithm: str,
    parameters: Mapping[str, Any],
    threshold: float | None,
    veto: bool,
) -> TriggerResult:
    factory = algorithm_factory(algorithm, parameters)
    curve = _on_one_grid([read_curve(path, options) for path in paths], paths)
    setup = Setup(float(curve.stop_s[-1] - curve.start_s[0]) / len(curve), curve.names)
    search = factory(setup)
    threshold = search.default_threshold if threshold is None else threshold
    try:
        engine = Trigger(setup, search, [(threshold, veto)])
    except ValueError as error:
        raise InputError(f"threshold {threshold}: {error}") from None
    detections, expected = [], np.zeros(curve.band_counts.shape, np.float32)
    for first in range(0, len(curve), 16 * MAJOR_FRAME_BINS):
        rows = slice(first, first + 16 * MAJOR_FRAME_BINS)
        detections += engine.feed(
            curve.counts[rows], curve.livetime_fraction[rows], np.zeros_like(expected[rows])
        )[0]
        expected[rows] = engine.expected
    detections += engine.finish()[0]
    armed = np.flatnonzero(expected.any(axis=1))
    if not len(armed):
        warnings.warn(
            f"{paths[0]}: {len(curve) * setup.bin_s:.3g} s of data is shorter than "
            f"the warm-up of the background estimate (at least {engine.warm_up_s:.3g} s), "
            "so the trigger was never armed",
            InputWarning,
            stacklevel=2,
        )
    elif _excess_in_warm_up(curve, armed):
        message = (
            f"{paths[0]}: there is a strong excess before {curve.start_s[armed[0]]:.3f} s, "
            "while the trigger was still warming up"
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    return TriggerResult(
        curve,
        expected,
        triggers=[_crossing(each, curve, setup.bin_s) for each in detections],
        algorithm=algorithm,
        threshold=threshold,
        bin_s=setup.bin_s,
        detectors=list(curve.names),
        warm_up_s=engine.warm_up_s,
        armed_from_s=float(curve.start_s[armed[0]]) if len(armed) else None,
    )


def _crossing(detection: Detection, curve: LightCurve, bin_s: float) -> Crossing:
    vetoed = detection.veto is not Veto.NONE
    return Crossing(
        float(curve.stop_s[detection.fired - 1]),
        detection.significance,
        detection.window_bins * bin_s,
        vetoed,
        detection.veto.name.lower() if vetoed else None,
        detection.score,
        [name for bit, name in enumerate(curve.names) if detection.plates >> bit & 1],
    )


def _excess_in_warm_up(curve: LightCurve, armed: Ints) -> bool:
    soon = armed[: max(armed[0], 8)]
    rate = curve.band_counts[soon].sum() / curve.livetime_fraction[soon].sum()
    early = curve.rows(slice(armed[0]))
    return bool(
        mark_excess(
            early.band_counts.sum(axis=1), rate * early.livetime_fraction.sum(axis=1), 10.0, 0.05
        ).any()
    )


def _on_one_grid(curves: list[LightCurve], paths: list[Path]) -> LightCurve:
    """The trigger needs equal bins, so all take the widest."""
    for curve, path in zip(curves, paths, strict=True):
        if not curve.livetime_fraction.any():
            raise InputError(f"{path}: every bin is empty")
    widths = [curve.width_s[curve.livetime_fraction.any(axis=1)] for curve in curves]
    widest = max(range(len(curves)), key=lambda number: widths[number].max())
    bin_s = float(np.median(widths[widest][widths[widest] > 0.9 * widths[widest].max()]))
    if min(each.min() for each in widths) < 0.6 * bin_s:
        warnings.warn(
            f"{paths[widest]}: the bins differ in width, so all were summed to {bin_s:g} s",
            InputWarning,
            stacklevel=3,
        )
    anchor_s = float(curves[widest].start_s[np.argmax(curves[widest].width_s > 0.9 * bin_s)])
    span = (
        np.array(
            [min(curve.start_s[0] for curve in curves), max(curve.stop_s[-1] for curve in curves)]
        )
        - anchor_s
    )
    # A width taken from two large times is too rough to step through the whole file with.
    steps = round((curves[widest].stop_s[-1] - anchor_s) / bin_s)
    bin_s = (curves[widest].stop_s[-1] - anchor_s) / steps
    first, last = np.rint(span / bin_s).astype(int)
    names = tuple(name for curve in curves for name in curve.names)
    if (last - first) * len(names) > limits.CURVE_SAMPLES or len(names) > limits.CURVE_DETECTORS:
        raise InputError(
            f"{paths[0]}: {len(names)} detectors over {span[1] - span[0]:g} s "
            f"in bins of {bin_s:g} s are over the limits of {limits.CURVE_DETECTORS} detectors "
            f"and {limits.CURVE_SAMPLES:,} values; do the files share a time axis?"
        )
    edges = anchor_s + bin_s * np.arange(first, last + 1)
    counts, exposure = np.concatenate(
        [np.diff(CumulativeCounts(curve).up_to(edges), axis=1) for curve in curves], axis=2
    )
    present = exposure > 0.05 * bin_s
    counts = np.maximum(counts, 0) * present
    return LightCurve.unchecked(
        edges[:-1], edges[1:], counts[:, :, None], exposure / bin_s * present, names
    )
