"""What telecommands can change, and the check of each."""

from collections.abc import Iterator
from typing import NamedTuple

from flightsw.config import MAJOR_FRAME_BINS, FlightConfig
from flightsw.modes import Thresholds
from flightsw.packets import codec, layouts
from flightsw.trigger.interface import HIGHEST_THRESHOLD, SCORE_FLOOR

PARAMETERS = {"threshold": 1, "veto": 2, "high_background": 3, "safe": 4}
_DAMAGED, _UNKNOWN_PARAMETER, _OUT_OF_RANGE = 1, 2, 3


class Setting(NamedTuple):
    threshold: float
    veto: bool
    levels: Thresholds


class Commanding:
    """Accepted telecommands wait here until the next major frame."""

    def __init__(self, config: FlightConfig, setting: Setting) -> None:
        self._config = config
        self._latest = setting  # with all that were accepted
        self._waiting: list[tuple[int, Setting]] = []  # from which bin on

    def receive(self, now: int, data: bytes) -> int | None:
        """The code of a telecommand's failure, 0 if it is accepted, or None if it is not ours."""
        apid = int.from_bytes(data[:2]) & 0x7FF
        if len(data) < 4 or apid // layouts.APIDS_PER_SATELLITE != self._config.number:
            return None
        result = commanded(self._latest, data, bool(self._config.modes))
        if isinstance(result, int):
            return result
        frame = now // self._config.bin_ticks // MAJOR_FRAME_BINS + 1
        self._latest = result
        self._waiting.append((frame * MAJOR_FRAME_BINS, result))
        return 0

    def due_at(self, bin_number: int) -> Iterator[Setting]:
        while self._waiting and self._waiting[0][0] <= bin_number:
            yield self._waiting.pop(0)[1]


def commanded(setting: Setting, data: bytes, has_modes: bool) -> Setting | int:
    """The setting after a telecommand, or the code of its failure."""
    try:
        command = codec.decode(data)
    except codec.PacketError:
        return _DAMAGED
    if command.kind is not layouts.SET_PARAMETER or command.fields["count"] != 1:
        return _DAMAGED
    names = {number: name for name, number in PARAMETERS.items()}
    name = names.get(command.fields["parameter"])
    value = command.fields["value"]
    if name == "threshold":
        setting = setting._replace(threshold=value)
        valid = SCORE_FLOOR <= value <= HIGHEST_THRESHOLD
    elif name == "veto":
        setting = setting._replace(veto=bool(value))
        valid = value in (0, 1)
    elif name and has_modes:
        levels = setting.levels._replace(**{name: value})
        setting = setting._replace(levels=levels)
        valid = levels.valid
    else:
        return _UNKNOWN_PARAMETER
    return setting if valid else _OUT_OF_RANGE
