"""The messages that only a processor on a line needs. `flightsw.messages` has the others."""

from typing import Any, NamedTuple

import numpy as np
from construct import (
    Bytes,
    ConstructError,
    Flag,
    Float32b,
    Float64b,
    Int8ub,
    Int16ub,
    Int32ub,
    PaddedString,
    PascalString,
    PrefixedArray,
    Sequence,
    Struct,
    Terminated,
    this,
)

from flightsw import messages as flight
from flightsw.messages import MessageError
from flightsw.packets import codec
from flightsw.processor.boot import BOOT

VERSION = 1
IDENTITY, _SCORES, _COST_BYTES = 0x90, 0x93, 12
NAME_BYTES = 32
_SHOWN_CHARACTERS = 400
SCORE = np.dtype([("bin", ">u2"), ("window", ">u4"), ("score", ">f4")])


class Hello(NamedTuple):
    """The host's first message. The answer is `Identity`."""

    version: int


class Identity(NamedTuple):
    """What the processor is."""

    version: int
    trigger_only: bool
    most_bins: int
    timer_hz: int
    name: str


class Boot(NamedTuple):
    """Start the flight computer afresh, with this configuration. The answer is `Booted`."""

    config: Any


class Booted(NamedTuple):
    """The flight computer is ready for its first message."""


class TriggerSetup(NamedTuple):
    """Start a trigger-only processor afresh. The answer is `TriggerReady`."""

    bin_s: float
    plates: int
    channels: int
    axes: list[int]
    channels_kev: list[float]
    parameters: list[tuple[str, float]]


class TriggerReady(NamedTuple):
    """The trigger is ready for its first bins."""

    own_background: bool
    default_threshold: float
    state_bytes: int


class RawBins(NamedTuple):
    """The next bins, for a trigger with its own background. The answer is `Scores`."""

    bins: int
    plates: int
    channels: int
    least_score: float
    counts: bytes
    livetime: bytes


class EstimatedBins(NamedTuple):
    """The next bins, for any other trigger. The answer is `Scores`."""

    bins: int
    plates: int
    channels: int
    least_score: float
    counts: bytes
    expected: bytes
    uncertainty: bytes


class Scores(NamedTuple):
    """The bins that reach the least score, and what the trigger cost."""

    total_ticks: int
    worst_ticks: int
    stack_bytes: int
    found: int
    scores: bytes


class Refusal(NamedTuple):
    """It takes the place of any answer, and ends the run."""

    reason: str


Message = (
    flight.Input
    | flight.Output
    | Hello
    | Identity
    | Boot
    | Booted
    | Refusal
    | TriggerSetup
    | TriggerReady
    | RawBins
    | EstimatedBins
    | Scores
)
_TEXT = PascalString(Int8ub, "utf-8")
_VERSION = "version" / Int8ub * "of this protocol, 1"
_SHAPE = "plates" / Int8ub * "number of plates", "channels" / Int8ub * "number of energy channels"
_COLUMNS = this.bins * this.plates * this.channels
_BINS = (
    "bins" / Int16ub * "at most `most_bins`",
    *_SHAPE,
    "least_score"
    / Float32b
    * "the lowest that the host has a use for; lower ones need not be sent",
    "counts" / Bytes(2 * _COLUMNS) * "uint16 [time, plate, channel]",
)
LAYOUTS: dict[int, tuple[type, Struct]] = {
    0x10: (Hello, Struct(_VERSION)),
    0x11: (Boot, BOOT),
    0x12: (
        TriggerSetup,
        Struct(
            "bin_s" / Float64b * "the bins' width",
            *_SHAPE,
            "axes" / Int8ub[this.plates] * "for each plate; opposite ones share a number",
            "channels_kev" / Float32b[this.channels + 1] * "the edges, one more than the channels",
            "parameters"
            / PrefixedArray(Int8ub, Sequence(PaddedString(NAME_BYTES, "utf-8"), Float64b))
            * "each is its name, padded with zeros to 32 bytes, and its value as float64",
        ),
    ),
    0x13: (
        RawBins,
        Struct(*_BINS, "livetime" / Bytes(4 * this.bins * this.plates) * "float32 [time, plate]"),
    ),
    0x14: (
        EstimatedBins,
        Struct(
            *_BINS,
            "expected" / Bytes(4 * _COLUMNS) * "float32 [time, plate, channel], the background",
            "uncertainty" / Bytes(4 * _COLUMNS) * "the same for its relative variance",
        ),
    ),
    IDENTITY: (
        Identity,
        Struct(
            _VERSION,
            "trigger_only" / Flag * "1 if it only scores bins, and 0 if it is a whole computer",
            "most_bins" / Int16ub * "in one message, if it only scores bins",
            "timer_hz" / Int32ub * "the rate of the ticks in `Scores`, or 0 if it has no timer",
            "name" / _TEXT * "for the results",
        ),
    ),
    0x91: (Booted, Struct()),
    0x92: (
        TriggerReady,
        Struct(
            "own_background" / Flag * "1 if it wants `RawBins`, and 0 for `EstimatedBins`",
            "default_threshold" / Float32b * "at least 3",
            "state_bytes" / Int32ub * "the trigger's memory, or 0 if it is not known",
        ),
    ),
    _SCORES: (
        Scores,
        Struct(
            "total_ticks" / Int32ub * "of the timer, spent in the trigger on these bins",
            "worst_ticks" / Int32ub * "the ticks that the slowest bin took",
            "stack_bytes" / Int32ub * "the most that has been in use, or 0 if it is not known",
            "found" / Int16ub * "the number of scores",
            "scores"
            / Bytes(SCORE.itemsize * this.found)
            * "for each, in any order: its bin within the message as uint16, "
            "its window in bins as uint32, and the score as float32",
        ),
    ),
    0x9F: (Refusal, Struct("reason" / _TEXT * "for the user")),
}
_NUMBERS = {kind: number for number, (kind, _) in LAYOUTS.items()}


def encode(message: Any) -> bytes:
    if (number := _NUMBERS.get(type(message))) is None:
        return flight.encode(message)
    fields = message.config if isinstance(message, Boot) else message._asdict()
    try:
        return bytes([number]) + bytes(LAYOUTS[number][1].build(fields))
    except ConstructError as error:
        raise MessageError.misfit(type(message), error) from None


def decode(data: bytes) -> Message:
    if not data or data[0] not in LAYOUTS:
        return flight.decode(data)
    kind: Any
    kind, layout = LAYOUTS[data[0]]
    try:
        fields = Struct("fields" / layout, Terminated).parse(data[1:]).fields
    except (ConstructError, ValueError) as error:
        raise MessageError.misfit(kind, error) from None
    message: Message = Boot(fields) if kind is Boot else kind(*map(fields.get, kind._fields))
    return message


def comparable(message: bytes) -> bytes:
    """An answer without what may differ between two processors that do the same."""
    if message[0] == _SCORES:
        return message[:1] + message[1 + _COST_BYTES :]
    return message[:3] if message[0] == IDENTITY else message


def shown(message: bytes) -> str:
    """One short line."""
    try:
        found = decode(message)
        text = repr(found)
        if isinstance(found, flight.PacketOut | flight.CrosslinkOut | flight.PacketIn):
            packet = codec.decode(found.packet)
            text = f"{type(found).__name__} with the packet {packet.kind.name}, {packet.fields}"
    except (MessageError, codec.PacketError) as error:
        text = str(error)
    return " ".join(text.split())[:_SHOWN_CHARACTERS]


def ends_answer(message: bytes) -> bool:
    """Only packets are followed by more of the same answer."""
    kind = flight.LAYOUTS.get(message[0], (None,))[0]
    return kind not in (flight.PacketOut, flight.CrosslinkOut)
