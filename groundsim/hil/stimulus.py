"""What falls on a satellite, as words for a board's pulser."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from flightsw.clock import TICKS_PER_S
from flightsw.numeric import Floats, Ints
from flightsw.readout.frames import CLOCK_HZ, NO_PLATE, PPS_PLATE
from flightsw.readout.protocol import BAND_LOW, BAND_WIDTH, BANDS, CHANCE_BITS, GAIN_BITS
from flightsw.readout.pulser import HIGHEST, event_words, in_time_order, setting_words
from groundsim.spacecraft.detector.analyser import Analyser
from groundsim.spacecraft.detector.event_readout import EventReadout
from groundsim.spacecraft.detector.illumination import Illumination, Pulses
from groundsim.spacecraft.detector.scintillator import PARTICLE_KEV

SAMPLES_A_TICK = CLOCK_HZ // TICKS_PER_S
_CLOSING_SAMPLES = 2  # the last bin is closed by the first sample after it


def pulser_words(
    light: Illumination,
    analyser: Analyser,
    registers: Mapping[str, int],
    streams: Sequence[np.random.Generator] | None = None,
) -> Ints:
    """Each bin's rates, from which the board draws pulses; or with `streams`, each pulse.

    The pulses of showers and afterglows are always sent one by one. All are played early by the
    time that they take to reach the counters, so that they fall into the right bins.
    """
    bin_samples = round(light.bin_s * CLOCK_HZ)
    latency = registers["pps_delay"]
    steps_per_kev = (1 << GAIN_BITS) / max(registers["ramp"] * registers["gain_0"], 1)
    end = light.bins * bin_samples + _CLOSING_SAMPLES + latency
    seconds = _whole_seconds(registers["first_sample"], end)
    parts = [(seconds, event_words(np.full_like(seconds, PPS_PLATE), 0))]
    if streams is None:
        parts += _rate_settings(light, analyser, steps_per_kev)
    pulses = _strikes(light) if streams is None else _single_pulses(light, analyser, streams)
    for plate, samples, heights_kev in pulses:
        heights = np.rint(heights_kev * steps_per_kev).astype(np.int64)
        parts.append((samples, event_words(plate, heights)))
    parts.append((np.array([end]), event_words([NO_PLATE], 0)))
    samples, words = (np.concatenate(each) for each in zip(*parts, strict=True))
    return in_time_order(np.maximum(samples - latency, 0), words)


def _whole_seconds(first_sample: int, samples: int) -> Ints:
    return np.arange(CLOCK_HZ - first_sample % CLOCK_HZ, samples, CLOCK_HZ)


def _rate_settings(
    light: Illumination, analyser: Analyser, steps_per_kev: float
) -> list[tuple[Ints, Ints]]:
    """The bands' heights, and each chance when it changes. The last band is the cosmic rays'."""
    photons = analyser.pulse_rates(light, np.arange(light.bins))
    used = photons.shape[2]
    rates = np.zeros((*photons.shape[:2], BANDS))
    rates[:, :, :used], rates[:, :, -1] = photons, light.particles
    if light.working is not None:
        rates *= light.working[:, :, None]
    full = 1 << CHANCE_BITS
    chances = np.minimum(np.rint(np.cumsum(rates, axis=2) / CLOCK_HZ * full), full - 1).astype(int)
    rows, plates, bands = np.nonzero(np.diff(chances, axis=0, prepend=0))
    edges = np.minimum(np.ceil(analyser.bands_kev * steps_per_kev), HIGHEST).astype(int)
    heights = np.concatenate(
        [
            setting_words(BAND_LOW, np.arange(used), edges[:-1]),
            setting_words(BAND_WIDTH, np.arange(used), np.diff(edges)),
            setting_words(BAND_LOW, [BANDS - 1], min(round(PARTICLE_KEV * steps_per_kev), HIGHEST)),
        ]
    )
    changes = setting_words(plates, bands, chances[rows, plates, bands])
    return [(0 * heights, heights), (rows * round(light.bin_s * CLOCK_HZ), changes)]


def _strikes(light: Illumination) -> Iterator[tuple[int, Ints, Floats]]:
    for strike in light.strikes:
        for plate, pulses in strike.items():
            yield _in_working_time(light, plate, 0, pulses)


def _single_pulses(
    light: Illumination, analyser: Analyser, streams: Sequence[np.random.Generator]
) -> Iterator[tuple[int, Ints, Floats]]:
    for row, plates in EventReadout(analyser, streams).pieces(light):
        for plate, pulses in enumerate(plates):
            yield _in_working_time(light, plate, row, pulses)


def _in_working_time(
    light: Illumination, plate: int, row: int, pulses: Pulses
) -> tuple[int, Ints, Floats]:
    """The plate, and the samples and heights of those pulses, timed from `row`, that it feels."""
    bin_samples = round(light.bin_s * CLOCK_HZ)
    samples = row * bin_samples + np.floor(pulses.time_s * CLOCK_HZ).astype(np.int64)
    felt = (samples >= 0) & (samples < light.bins * bin_samples)
    if light.working is not None:
        felt[felt] = light.working[samples[felt] // bin_samples, plate] > 0
    return plate, samples[felt], pulses.height_kev[felt]
