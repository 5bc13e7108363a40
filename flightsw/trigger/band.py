"""An algorithm that is given only some of the channels."""

from dataclasses import replace

from flightsw.numeric import Floats, Ints
from flightsw.trigger.interface import AlgorithmFactory, Setup


class InBand:
    """It is built for the channels within `band_kev`, and `Trigger` gives it no others."""

    def __init__(self, factory: AlgorithmFactory, setup: Setup, band_kev: tuple[float, float]):
        edges = setup.channels_kev
        if not set(band_kev) <= set(edges):
            raise ValueError(
                f"the band of {band_kev[0]:g} to {band_kev[1]:g} keV must begin and end at edges "
                f"of the channels, which are {', '.join(f'{each:g}' for each in edges)}"
            )
        first, stop = self.band = edges.index(band_kev[0]), edges.index(band_kev[1])
        patterns = setup.patterns and setup.patterns.in_channels(first, stop)
        self._algorithm = factory(
            replace(
                setup,
                channels=stop - first,
                channels_kev=edges[first : stop + 1],
                patterns=patterns,
            )
        )
        self.default_threshold = self._algorithm.default_threshold
        self.wants_channels = getattr(self._algorithm, "wants_channels", False)
        self.own_background = getattr(self._algorithm, "own_background", False)
        self.ignore_below = getattr(self._algorithm, "ignore_below", None)

    def score(self, *arrays: Floats) -> tuple[Floats, Ints]:
        return self._algorithm.score(*arrays)
