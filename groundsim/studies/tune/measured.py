"""Trials on a user's own data, with bursts injected through the scenario's response."""

import functools
import itertools
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from flightsw.config import MAJOR_FRAME_BINS
from flightsw.content_keys import file_key
from flightsw.numeric import Flags, Floats, Ints
from flightsw.trigger.history import History
from flightsw.trigger.interface import Setup
from flightsw.trigger.veto import Veto
from groundsim.core.errors import InputError, InputWarning
from groundsim.core.lightcurve import LightCurve
from groundsim.core.seeds import stream
from groundsim.emulator.world import World
from groundsim.formats.instrument import read_instrument
from groundsim.formats.reading import CurveOptions, Reading
from groundsim.scenario.model import Scenario
from groundsim.scenario.paths import input_files
from groundsim.spacecraft.detector.analyser import CHANNELS
from groundsim.spacecraft.detector.patterns import trigger_setup
from groundsim.studies.common.statistics import poisson_interval
from groundsim.studies.trigger.study import crossing_of
from groundsim.studies.tune import trials
from groundsim.studies.tune.candidates import OptionDetection, TuningOption, search
from groundsim.studies.tune.results import DataFigures, DataTrigger
from groundsim.studies.tune.trials import BackgroundTrial, BurstTrial, Latencies, no_triggers

_LEAD_S, _LEAST_LEAD_BINS = 60.0, 30  # of data before an injected burst, if there are so many
_BURST_S = 0.5  # In wider bins than this, a short burst needs more flux.
_LATE_S = 1.0


@dataclass(frozen=True, eq=False)
class MeasuredCurves:
    """The files, in the scenario's plates and channels."""

    curve: LightCurve
    setup: Setup
    readings: list[Reading]
    known_s: list[list[float]]
    flux_scale: float

    @classmethod
    def of(cls, scenario: Scenario) -> "MeasuredCurves":
        paths = input_files(scenario)
        return _read(scenario.model_dump_json(), tuple(map(file_key, paths)))

    @functools.cached_property
    def watched(self) -> Ints:
        """The numbers of the bins in which the trigger is armed, outside the known bursts."""
        history = History(self.setup)
        armed = []
        for block in _blocks(self.curve.counts, self.curve.livetime_fraction):
            history.feed(*block)
            armed.append(history.total.expected.any(axis=1))
        return np.flatnonzero(np.concatenate(armed) & ~self.is_known(self.curve.stop_s))

    def is_known(self, stop_s: Floats) -> Flags:
        """Whether bins that end then overlap a known burst."""
        known = np.zeros(np.shape(stop_s), bool)
        for first_s, last_s in self.known_s:
            known |= (stop_s >= first_s) & (stop_s - self.setup.bin_s <= last_s)
        return known

    def search(self, candidates: list[TuningOption]) -> Iterator[OptionDetection]:
        blocks = _blocks(self.curve.counts, self.curve.livetime_fraction)
        return search(self.setup, History(self.setup), candidates, blocks)


@functools.lru_cache(maxsize=1)
def _read(description: str, contents: tuple[str | None, ...]) -> MeasuredCurves:
    """`contents` keeps the cache from outliving an edit."""
    scenario = Scenario.model_validate_json(description)
    world = World(scenario)
    source = scenario.tune.background
    setup = trigger_setup(world.fleet.equipped[0].detector)
    paths = list(map(Path, source.files))
    options = CurveOptions(
        source.values,
        source.time_unit,
        source.layout,
        band_if_possible=setup.channels == 1,
        event_bin_s=setup.bin_s,
        spelling='tune.background.{key} = "{value}"',
        count_columns=source.count_columns,
    )
    with warnings.catch_warnings(record=True, action="always") as said:
        bands = [
            read_instrument(paths, replace(options, band_kev=band))
            for band in itertools.pairwise(setup.channels_kev)
        ]
    _check_channels([readings for _, readings in bands])
    for each in {str(each.message): each for each in said}.values():  # once, not for each channel
        warnings.warn(each.message, stacklevel=2)
    first = bands[0][0]
    if len(first.names) != len(setup.plates):
        raise InputError(
            f"tune.background: the files have {len(first.names)} detectors, but the scenario has "
            f"{len(setup.plates)} plates; describe the detectors, in order, as [[detector.plate]]"
        )
    if any(not np.array_equal(each.start_s, first.start_s) for each, _ in bands):
        first, bands = _common_span(bands)
    counts = np.concatenate([each.counts for each, _ in bands], axis=2)
    livetime = np.max([each.livetime_fraction for each, _ in bands], axis=0)
    bin_s = float(first.width_s.mean())
    per_s = counts.sum(axis=0) / (livetime.sum(axis=0)[:, None] * bin_s + 1e-30)
    assert setup.patterns is not None
    noise = math.sqrt(per_s.sum() / setup.patterns.background.sum() * max(bin_s / _BURST_S, 1))
    measured = MeasuredCurves(
        LightCurve.unchecked(first.start_s, first.stop_s, counts, livetime, setup.plates),
        replace(setup, bin_s=bin_s, patterns=replace(setup.patterns, background=per_s)),
        [reading for _, readings in bands for reading in readings],
        source.known_s,
        trials.flux_scale(scenario) * noise / math.sqrt(scenario.environment.diffuse),
    )
    if len(measured.watched) < 10:
        raise InputError(
            f"tune.background: {len(first) * bin_s:.3g} s of data leave too little after the "
            "warm-up of the background estimate, and outside known_s"
        )
    return measured


def _check_channels(by_channel: list[list[Reading]]) -> None:
    """No count may be in two channels."""
    for lower, higher in itertools.pairwise(by_channel):
        for one, other in zip(lower, higher, strict=True):
            if not (one.band_kev and other.band_kev) or one.band_kev[1] > 1.001 * other.band_kev[0]:
                raise InputError(
                    f"{one.file}: it has no energies, or none that tell the scenario's channels "
                    "apart; give detector.channels_kev fewer edges, or just two"
                )


def _common_span(
    bands: list[tuple[LightCurve, list[Reading]]],
) -> tuple[LightCurve, list[tuple[LightCurve, list[Reading]]]]:
    """The bands of an event list begin and end with their own first and last photon."""
    half_s = float(bands[0][0].width_s[0]) / 2
    first_s = max(each.start_s[0] for each, _ in bands) - half_s
    starts = [int(np.searchsorted(each.start_s, first_s)) for each, _ in bands]
    length = min(len(each) - start for (each, _), start in zip(bands, starts, strict=True))
    if length < 1:
        raise InputError("tune.background: the channels have no time in common; use fewer")
    cut = [
        (each.rows(slice(start, start + length)), readings)
        for (each, readings), start in zip(bands, starts, strict=True)
    ]
    return cut[0][0], cut


def _blocks(counts: Floats, livetime: Floats) -> Iterator[tuple[Floats, Floats, Floats]]:
    for first in range(0, len(counts), MAJOR_FRAME_BINS):
        rows = slice(first, first + MAJOR_FRAME_BINS)
        yield counts[rows], livetime[rows].copy(), np.zeros(livetime[rows].shape, np.float32)


def quietly(scenario: Scenario) -> MeasuredCurves:
    """The study has already given the files' warnings."""
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        return MeasuredCurves.of(scenario)


def background_trial(scenario: Scenario, candidates: list[TuningOption]) -> BackgroundTrial:
    """The triggers of all the data, but for those of known bursts."""
    data = quietly(scenario)
    tallies = no_triggers(candidates)
    for number, level, veto, detection in data.search(candidates):
        known = data.is_known(data.curve.stop_s[detection.fired - 1])
        if detection.veto is Veto.NONE and not known:
            tallies[number][level]["on" if veto else "off"]["data"] += 1
    return BackgroundTrial(tallies, len(data.watched) * data.setup.bin_s)


def burst_trial(scenario: Scenario, seed: int, candidates: list[TuningOption]) -> BurstTrial:
    """One burst from a random direction, added to the data at a random time."""
    data = quietly(scenario)
    rng = stream(seed, "injection")
    world = trials.burst_world(scenario, seed, data.flux_scale)
    bin_s = data.setup.bin_s
    satellite, burst = world.fleet.equipped[0], world.truth.bursts[0]
    onset = int(rng.choice(data.watched))
    onset_s = float(data.curve.start_s[onset]) + bin_s * rng.uniform()
    last_s = onset_s + trials.length_s(burst) + _LATE_S + bin_s
    first = max(onset - max(round(_LEAD_S / bin_s), _LEAST_LEAD_BINS), 0)
    part = data.curve.rows(slice(first, int(np.searchsorted(data.curve.stop_s, last_s)) + 5))
    edges_s = np.append(part.start_s, part.stop_s[-1]) - onset_s
    mean = np.zeros(part.counts.shape)
    lit = world.truth.plates(satellite).lit_by(burst, satellite, np.array([world.timeline.epoch_s]))
    for profile, areas in lit:
        in_channels = areas[0, :, CHANNELS]
        mean += np.multiply.outer(burst.peak_flux * profile.mean_flux(edges_s), in_channels)
    counts = part.counts + rng.poisson(np.maximum(mean, 0) * part.exposure_s[:, :, None])
    latency_s: list[Latencies] = [[[{}, {}] for _ in each.thresholds] for each in candidates]
    blocks = _blocks(counts, part.livetime_fraction)
    for number, level, veto, each in search(data.setup, History(data.setup), candidates, blocks):
        if each.veto is Veto.NONE and onset_s < part.stop_s[each.fired - 1] <= last_s:
            waited_s = round(float(part.stop_s[each.decided - 1]) - onset_s, 4)
            latency_s[number][level][not veto].setdefault(satellite.name, waited_s)
    return BurstTrial(burst.peak_flux, latency_s, 1)


def describe(data: MeasuredCurves, candidates: list[TuningOption], veto: bool) -> DataFigures:
    """What the data alone cause, for candidates of one threshold each."""
    triggers = []
    for number, _, vetoing, detection in data.search(candidates):
        if vetoing == veto:
            crossing = crossing_of(detection, data.curve, data.setup.bin_s)
            candidate = candidates[number]
            triggers.append(
                DataTrigger(
                    **vars(crossing),
                    candidate=candidate.name,
                    threshold=candidate.thresholds[0],
                    known=bool(data.is_known(np.array(crossing.time_s))),
                )
            )
    watched_s = len(data.watched) * data.setup.bin_s
    return DataFigures(
        data.curve,
        duration_s=float(data.curve.stop_s[-1] - data.curve.start_s[0]),
        watched_s=watched_s,
        bin_s=data.setup.bin_s,
        supported_false_per_day=poisson_interval(0, watched_s / 86400)[1],
        triggers=sorted(triggers, key=lambda each: each.time_s),
        files=data.readings,
    )
