"""The scenario's detector as it is built, and as the ground is told that it is."""

import functools
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from flightsw.content_keys import file_key
from flightsw.numeric import Floats
from groundsim.core.errors import InputError, suggest
from groundsim.core.response import Response
from groundsim.detector.analyser import Analyser, Channels, OneBand
from groundsim.detector.design import Design
from groundsim.detector.geometry import FACE_NORMALS
from groundsim.detector.responses import PulseResponse, response_for
from groundsim.detector.scintillator import SCINTILLATORS, SOFT
from groundsim.formats.response_files import ResponseFile, read_response
from groundsim.scenario.detector import BUILT_IN_RESPONSES, Detector
from groundsim.sky.scene import DIFFUSE_PER_CM2_S

# With more area edge on or from behind, a burst would fail the veto's test of opposite plates. A
# real plate keeps a tenth, and then fails it over a third of the sky.
_MOST_FROM_BEHIND = 0.02
_ACTIVATION_KEV = (25.0, 1000.0)


@dataclass(frozen=True, eq=False)
class Hardware:
    design: Design  # as stated
    file: ResponseFile | None  # the user's response, if the design names one
    response: Response  # as stated, in body axes
    analyser: Analyser
    pulses: PulseResponse | None  # the true one; None for the paper's cosine law in one band

    @property
    def channels(self) -> Channels | None:
        return self.analyser if isinstance(self.analyser, Channels) else None

    def steady_bands_per_s(self, diffuse: float, activation: float) -> Floats | None:
        """The steady photon background [plate, band], if there are channels.

        The arguments are those of `[environment]`.
        """
        channels, area_cm2 = self.channels, self.response.area_cm2
        if channels is None or self.pulses is None:
            return None
        sky = self.pulses.diffuse_per_s
        if sky is None:  # The user's table is for bursts only.
            sky = np.outer(DIFFUSE_PER_CM2_S * area_cm2, channels.shares[SOFT])
        shares = np.diff(np.log(np.clip(channels.bands_kev, *_ACTIVATION_KEV)))
        shares /= np.log(_ACTIVATION_KEV[1] / _ACTIVATION_KEV[0])
        return np.asarray(diffuse * sky + activation * np.outer(area_cm2, shares))

    def background_per_s(self, diffuse: float, activation: float) -> Floats:
        """The same in the channels, [plate, channel], for any detector."""
        bands = self.steady_bands_per_s(diffuse, activation)
        if bands is None:
            return diffuse * DIFFUSE_PER_CM2_S * self.response.area_cm2[:, None]
        return bands[:, 1:-2]

    @functools.cached_property
    def opaque(self) -> bool:
        """Whether the plates are named for their normals, and see only what is in front."""
        response = self.response
        for name, normal in zip(response.names, response.normal, strict=True):
            if name not in FACE_NORMALS or not np.allclose(normal, FACE_NORMALS[name]):
                return False
        unlit = np.array([response.axes[:, 0], response.axes[:, 1], -response.normal])
        behind = response.band_area_cm2(unlit).diagonal(axis1=1, axis2=2)
        return bool((behind <= _MOST_FROM_BEHIND * response.face_on_cm2().sum(axis=1)).all())


def hardware_of(detector: Detector, layout: int) -> Hardware:
    """For one of the paper's geometries, or `OWN_PLATES`. A campaign's trials share the result."""
    path, content = Path(str(detector.response)), None
    if detector.response not in BUILT_IN_RESPONSES:
        if not path.is_file():
            hint = suggest(path.name, BUILT_IN_RESPONSES)
            raise InputError(f"detector.response: there is no file {path}{hint}")
        content = file_key(path)
    return _built(detector.model_dump_json(), layout, content)


@functools.lru_cache(maxsize=12)
def _built(settings: str, layout: int, content: str | None) -> Hardware:
    """`content` keeps the cache from outliving an edit of the response file."""
    detector = Detector.model_validate_json(settings)
    design, file = detector.design(layout), None
    if design.law == "file":
        file = read_response(Path(str(detector.response)))
        design.file_checksum = file.checksum
    response = response_for(design, file)
    scintillator = SCINTILLATORS[str(detector.scintillator)].tiled(detector.tiles)
    if design.one_band_cosine:
        return Hardware(design, file, response, OneBand(scintillator), None)
    channels = Channels(scintillator, tuple(design.channels_kev))
    density = design.spacecraft_g_cm3 * (1 + detector.mass_error)
    true = design.model_copy(update={"spacecraft_g_cm3": density})
    return Hardware(design, file, response, channels, PulseResponse.of(true, channels, response))
