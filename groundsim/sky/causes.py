"""What caused a trigger. Only the simulator knows this."""

import functools

import numpy as np

from flightsw.clock import TICKS_PER_S
from flightsw.numeric import Floats
from groundsim.sky.scene import Scene
from groundsim.spacecraft.detector.analyser import CHANNELS

_BELT_REFERENCE_S = 10  # The belt is always there, so only its change over this time is a cause.
_LEAST_SIGMA = 1.5  # If no source adds more, a trigger is put down to counting noise.
_STRETCH_BINS = 1024  # The many windows round one excess share the light of these.


class Causes:
    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        self._bin_s = scene.bin_ticks / TICKS_PER_S
        self._totals = functools.lru_cache(maxsize=32)(functools.partial(_totals, scene))

    def of(self, stop_bin: int, window_bins: int) -> str:
        """The kind of source that added most to a trigger's window, in units of the noise."""
        first_bin = stop_bin - window_bins
        earlier = round(_BELT_REFERENCE_S / self._bin_s)
        noise = np.sqrt(self._scene.diffuse * window_bins * self._bin_s)
        sigmas = {"statistical": _LEAST_SIGMA}
        for number, source in enumerate(self._scene.sources):
            added = self._pulses(number, first_bin, stop_bin)
            if source.cause == "belt":
                added -= self._pulses(number, first_bin - earlier, stop_bin - earlier)
            sigma = float(np.linalg.norm(added / noise))
            sigmas[source.cause] = max(sigmas.get(source.cause, 0.0), sigma)
        return max(sigmas, key=lambda cause: sigmas[cause])

    def _pulses(self, source: int, first_bin: int, stop_bin: int) -> Floats:
        """The mean number of pulses that one source makes in those bins, [plate]."""
        pulses = np.zeros(len(self._scene.diffuse))
        for start in range(first_bin - first_bin % _STRETCH_BINS, stop_bin, _STRETCH_BINS):
            if (totals := self._totals(source, start)) is not None:
                pulses += totals[min(stop_bin - start, _STRETCH_BINS)]
                pulses -= totals[max(first_bin - start, 0)]
        return pulses


def _totals(scene: Scene, source: int, first_bin: int) -> Floats | None:
    """One source's pulses before each edge of a stretch, [edge, plate]; None if it is dark."""
    light = scene.illumination(first_bin, _STRETCH_BINS, [scene.sources[source]])
    if light.extra is None and light.bands is None and not light.strikes:
        return None
    pulses = np.zeros((light.bins + 1, len(scene.diffuse)))
    if light.extra is not None:
        pulses[1:] += light.extra.sum(axis=0) * light.bin_s
    if light.bands is not None:  # Those of the channels count, and not the bands beside them.
        pulses[1:] += light.bands[CHANNELS].sum(axis=0) * light.bin_s
    for strike in light.strikes:
        for plate, own in strike.items():
            row = min(int(own.time_s[0] / light.bin_s), light.bins - 1)
            pulses[1 + row, plate] += len(own.time_s)
    return np.asarray(pulses.cumsum(axis=0))
