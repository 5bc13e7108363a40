"""One satellite's source of bins: a scene, and the readout that looks at it."""

from collections.abc import Iterator
from dataclasses import dataclass

from flightsw.bins import Bins
from flightsw.config import MAJOR_FRAME_BINS
from groundsim.sky.scene import Scene
from groundsim.spacecraft.detector.illumination import Readout


@dataclass(frozen=True)
class Instrument:
    scene: Scene
    readout: Readout

    def frames(self, first_bin: int, stop_bin: int) -> Iterator[Bins]:
        """The bins, a major frame at a time."""
        for first in range(first_bin, stop_bin, MAJOR_FRAME_BINS):
            light = self.scene.illumination(first, min(MAJOR_FRAME_BINS, stop_bin - first))
            yield self.readout.read(first, light)
