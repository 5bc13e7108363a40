"""What telecommands can change, and the check of each."""

from typing import NamedTuple

from flightsw.modes import Thresholds
from flightsw.packets import codec, layouts
from flightsw.trigger.interface import HIGHEST_THRESHOLD, SCORE_FLOOR

PARAMETERS = {"threshold": 1, "veto": 2, "high_background": 3, "safe": 4}
_DAMAGED, _UNKNOWN_PARAMETER, _OUT_OF_RANGE = 1, 2, 3


class Setting(NamedTuple):
    threshold: float
    veto: bool
    levels: Thresholds


def commanded(setting: Setting, data: bytes, has_modes: bool) -> Setting | int:
    """The setting after a telecommand, or the code of its failure."""
    try:
        command = codec.decode(data)
    except codec.PacketError:
        return _DAMAGED
    if command.kind is not layouts.SET_PARAMETER or command.fields["count"] != 1:
        return _DAMAGED
    names = {number: name for name, number in PARAMETERS.items()}
    name, value = names.get(command.fields["parameter"]), command.fields["value"]
    if name == "threshold":
        setting, valid = (
            setting._replace(threshold=value),
            SCORE_FLOOR <= value <= HIGHEST_THRESHOLD,
        )
    elif name == "veto":
        setting, valid = setting._replace(veto=bool(value)), value in (0, 1)
    elif name and has_modes:
        levels = setting.levels._replace(**{name: value})
        setting, valid = setting._replace(levels=levels), levels.valid
    else:
        return _UNKNOWN_PARAMETER
    return setting if valid else _OUT_OF_RANGE
