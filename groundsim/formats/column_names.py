"""What a column's name says about it. Words are matched whole."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from flightsw.trigger.interface import FACES
from groundsim.core.errors import InputError, suggest
from groundsim.formats.reading import Band

Role = Literal["start", "middle", "stop", "width", "exposure", "live", "quality", "other", "counts"]


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


SECONDS_PER = {
    name: seconds
    for names, seconds in (
        ("ms msec millis millisec millisecond milliseconds", 1e-3),
        ("us µs μs usec microsecond microseconds", 1e-6),
        ("ns nanoseconds", 1e-9),
        ("s sec secs second seconds met", 1.0),
        ("min minute minutes", 60.0),
        ("h hr hour hours", 3600.0),
        ("d day days mjd jd tjd ijd", 86400.0),
    )
    for name in names.split()
}
_RATE = _set("rate rates countrate countrates ctrate cntrate cps hz khz")
_COUNTS = _RATE | _set("count counts cts cnt cnts")
_PER_SECOND = re.compile(r"(/ ?|per[ _]?)(s|secs?|seconds?)(?![a-z])|(?<![a-z])s(\^|\*\*)?[({]?-1")
_ERROR = _set("err errs error errors sigma unc uncert uncertainty uncertainties std stddev xax")
_BACKGROUND = _set("bkg bkgd bg bgd background")
_HOUSEKEEPING = _set(
    "index row frame lat latitude lon longitude alt altitude temp temperature voltage ra dec "
    "snr significance hardness ratio id nr flag flags status mode deadtime dead model"
)
_TIME = _set("time times t met mjd jd tjd ijd utc ut date datetime timestamp epoch sec seconds sod")
_START = _set("start begin tstart tbegin starttime ti tmin")
_STOP = _set("stop end finish tstop tend endtime stoptime tf tmax")
_MIDDLE = _set("mid middle centre center centres centers midpoint")
_BAND_WORDS = _set("low mid medium high soft hard band")
_BAND = re.compile(
    r"(?<![\d.])(\d+\.?\d*) ?(?:([km])ev)? ?(?:-|\u2013|_|to) ?(\d+\.?\d*)[ _]?([km])ev", re.I
)
_UNIT = re.compile(r"\s*[(\[].*[)\]]$")


def words(name: str) -> list[str]:
    """`CountRate_1` has the words count and rate."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", name).lower())


def role_of(name: str) -> Role:
    bare = _UNIT.sub("", name) or name
    # In `time_since_start` the last word tells the zero, not the edge of the bin.
    own = set(words(re.split(r"(?i)[ _](?:from|since|after)[ _]", bare)[0]))
    if own & _ERROR or any(word.endswith(("err", "error")) for word in own):
        return "other"
    if own & _BACKGROUND and not own & {"with", "plus", "incl", "and"} and "+" not in bare[1:]:
        return "other"
    if own & _COUNTS:
        return "other" if own & {"model", "fit"} else "counts"
    exposure = own & {"exposure", "expo", "exptime", "livetime", "ontime", "live"}
    if "fracexp" in own or (exposure and own & {"fraction", "frac", "share"}):
        return "live"
    if (exposure and not own & (_START | _STOP | _MIDDLE)) or own in ({"exp"}, {"exp", "time"}):
        return "exposure"
    if (
        own & {"timedel", "width", "dt", "duration", "binsize", "binwidth"}
        or {"bin", "size"} <= own
    ):
        return "width"
    if own - {"data"} and own <= {"quality", "qual", "flag", "flags", "bad", "data"}:
        return "quality"
    if own & _HOUSEKEEPING:
        return "other"
    timed = own & _TIME and not re.fullmatch(r"(?i)t_?[1-9]\d*", bare)  # T1 may be a detector
    if own & _STOP or (timed and own & {"max", "hi", "high"}):
        return "stop"
    marked = timed or "bin" in own
    if own & {"tmid", "tcentre", "tcenter", "midtime"} or (marked and set(words(name)) & _MIDDLE):
        return "middle"
    units = re.findall(r"[(\[](\w+)[)\]]", name)
    timed = timed or {"s", "ms", "sec"}.intersection(units)
    return "start" if timed or own & _START else "counts"


def unit_s(name: str) -> float | None:
    """The unit of a time column, in seconds. One in brackets outranks a word of the name."""
    own = words(name)
    if own[:2] == ["t", "min"]:
        own = own[2:]
    if re.search(r"(?i)(sec\w*|ms)[ _]of[ _]day", name):
        own.remove("day")
    found = [word for word in own if word in SECONDS_PER]
    if not found:
        return None
    return SECONDS_PER[found[-1] if _UNIT.search(name) and found[-1] == own[-1] else found[0]]


def is_rate(name: str) -> bool:
    return bool(_RATE.intersection(words(name)) or _PER_SECOND.search(name.lower()))


def is_total(name: str) -> bool:
    return bool({"total", "tot", "sum", "summed", "all", "combined"}.intersection(words(name)))


def is_band(name: str) -> bool:
    """Whether it names an energy band without its edges, as Konus's G1 to G3 do."""
    own = set(words(label(name))) - _COUNTS - {"energy"}
    return bool(own and own <= _BAND_WORDS) or label(name) in ("G1", "G2", "G3")


def band_of(name: str) -> Band | None:
    found = _BAND.search(name)
    if not found:
        return None
    low, high = (
        float(value) * (1e3 if prefix.lower() == "m" else 1.0)
        for value, prefix in ((found[1], found[2] or found[4]), (found[3], found[4]))
    )
    return (low, high) if low < high else None


def without_band(name: str) -> str:
    return label(_BAND.sub("", name)).strip(" _~")


def label(name: str) -> str:
    bare = _UNIT.sub("", name).strip("' ")
    return bare.upper() if bare.upper() in FACES else bare


def find_column(column: str | int, header: Sequence[str], times: set[int], path: Path) -> int:
    """The place of a count column that is given by its name, or by its number from 1."""
    if isinstance(column, int):
        found = [column - 1] if 1 <= column <= len(header) else []
    else:
        found = [
            at
            for at, name in enumerate(header)
            if column.strip().lower() in (name.lower(), label(name).lower())
        ]
    if not found:
        hint = (
            f"; it has {len(header)}"
            if isinstance(column, int)
            else suggest(column, [name for at, name in enumerate(header) if at not in times])
        )
        raise InputError(f"{path}: there is no column {column!r}{hint}")
    if len(found) > 1 or found[0] in times:
        fault = "appears twice" if len(found) > 1 else "holds times or text, not counts"
        raise InputError(f"{path}: column {column!r} {fault}")
    return found[0]
