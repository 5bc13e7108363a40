"""Galileo System Time (GST) against UTC and the astronomical time scales.

Leap seconds come from astropy's own table; none is assumed beyond it, and nothing is downloaded.
"""

import datetime
import math
import re
import warnings

import erfa
import numpy as np
from astropy.time import Time
from astropy.utils import iers
from numpy.typing import ArrayLike

from flightsw.clock import TICKS_PER_S
from flightsw.numeric import Floats

DAY_S = 86400.0
_ZERO_JD = (
    2451412.5  # 1999-08-22 00:00 on GST's own calendar, which is 13 s before that midnight in UTC
)
_TAI_MINUS_GST_S = 19.0
_TT_MINUS_TAI_S = 32.184
MJD_ZERO_JD = 2400000.5
DAY_COUNTS = {"MJD": 0.0, "JD": -MJD_ZERO_JD, "TJD": 40000.0}  # the MJD at which each starts
# TDB keeps within 2 ms of TT.
_AHEAD_OF_TAI_S = {
    "TT": _TT_MINUS_TAI_S,
    "TDT": _TT_MINUS_TAI_S,
    "TDB": _TT_MINUS_TAI_S,
    "TAI": 0.0,
    "GPS": -_TAI_MINUS_GST_S,
}
SCALES = ("UTC", *_AHEAD_OF_TAI_S)
_LAST_YEAR = 2130  # the packets' 32 bits of seconds end in 2135
_DATE = re.compile(
    r"(\d{4})[-/.]?(\d\d?)[-/.]?(\d\d?)(?:[T_ -]+(\d\d?):?(\d\d)(?::?(\d\d(?:[.,]\d+)?))?)?"
    r"\s*(?:Z|UTC?|GMT)?\s*(?:([+-])(\d\d):?(\d\d)?)?",
    re.IGNORECASE,
)
_MONTH_NAMES = ("%d %B %Y", "%d %b %Y", "%B %d %Y", "%b %d %Y", "%Y %B %d", "%Y %b %d")


def parse_utc(value: str | datetime.date) -> int:
    """The tick of a date, which is UTC unless it carries an offset. Raises `ValueError`."""
    text = _numeric_month(value.strip()) if isinstance(value, str) else value.isoformat()
    match = _DATE.fullmatch(text)
    if not match:
        raise ValueError(
            f"cannot read {text!r} as a date; write it year first, as 2028-06-21T03:00:00Z"
        )
    year, month, day, hour, minute = (int(part or 0) for part in match.groups()[:5])
    second = float((match[6] or "0").replace(",", "."))
    offset = datetime.timedelta(hours=int(match[8] or 0), minutes=int(match[9] or 0))
    try:
        utc = datetime.datetime(year, month, day, hour, minute) + (
            offset if match[7] == "-" else -offset
        )
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{text!r} is not a date: {error}") from None
    if not 1972 <= utc.year <= _LAST_YEAR:
        raise ValueError(f"{text!r} is outside the years 1972 to {_LAST_YEAR}")
    try:
        return _tick(f"{utc:%Y-%m-%dT%H:%M}:{second:012.9f}")
    except (ValueError, erfa.ErfaWarning):
        raise ValueError(f"{text!r} is not a date: that minute has no such second") from None


def _tick(iso_utc: str) -> int:
    with warnings.catch_warnings(), iers.conf.set_temp("auto_download", False):
        warnings.simplefilter("error", erfa.ErfaWarning)
        warnings.filterwarnings("ignore", '.* of "dubious year')  # beyond the known leap seconds
        warnings.simplefilter("ignore", iers.IERSStaleWarning)
        tai = Time(iso_utc, format="isot", scale="utc").tai
    days = round(tai.jd1 - _ZERO_JD)
    rest_s = (tai.jd1 - _ZERO_JD - days + tai.jd2) * DAY_S - _TAI_MINUS_GST_S
    return int(days * 86400 * TICKS_PER_S + round(rest_s * TICKS_PER_S))


def _numeric_month(text: str) -> str:
    """'21 June 2028 03:00' as '2028-06-21 03:00'."""
    match = re.fullmatch(r"(.*?)(?:[, ]+(\d\d?:\d\d.*))?", text, re.DOTALL)
    date, clock = match.groups("")  # type: ignore[union-attr]
    for spelling in _MONTH_NAMES:
        try:
            day = datetime.datetime.strptime(re.sub("[-/, ]+", " ", date), spelling)
            return f"{day:%Y-%m-%d} {clock}".strip()
        except ValueError:
            continue
    return text


def format_utc(tick: int, decimals: int = 6) -> str:
    days, rest = divmod(tick, 86400 * TICKS_PER_S)
    whole, fraction, _ = erfa.ufunc.taiutc(
        _ZERO_JD + days, (rest / TICKS_PER_S + _TAI_MINUS_GST_S) / DAY_S
    )
    year, month, day, (hour, minute, second, part), _ = erfa.ufunc.d2dtf(
        b"UTC", decimals, whole, fraction
    )
    tail = f".{part:0{decimals}d}" if decimals else ""
    return f"{year:04d}-{month:02d}-{day:02d}T{hour:02d}:{minute:02d}:{second:02d}{tail}Z"


def system_seconds(date: datetime.datetime) -> float:
    """GST for a date on the calendar of GPS or Galileo time, which agree to nanoseconds."""
    return (date - datetime.datetime(1999, 8, 22)).total_seconds()


def tt_jd(gst_s: ArrayLike) -> tuple[float, Floats]:
    """Terrestrial Time as a two-part Julian date."""
    return _ZERO_JD, (np.asarray(gst_s) + _TAI_MINUS_GST_S + _TT_MINUS_TAI_S) / DAY_S


def utc_jd(gst_s: ArrayLike) -> tuple[Floats, Floats]:
    """UTC as a two-part Julian date."""
    whole, fraction, _ = erfa.ufunc.taiutc(_ZERO_JD, (np.asarray(gst_s) + _TAI_MINUS_GST_S) / DAY_S)
    return whole, fraction


def mjd_tick(day: float, fraction: float, scale: str) -> int:
    """The tick of a two-part Modified Julian Date in one of `SCALES`."""
    whole = math.floor(day) + math.floor(day % 1 + fraction)
    seconds = ((day - whole) + fraction) * DAY_S
    midnight = whole + MJD_ZERO_JD
    if scale == "UTC":
        tai, part, _ = erfa.ufunc.utctai(midnight, 0.0)
        seconds += (float(tai) - midnight + float(part)) * DAY_S
    else:
        seconds -= _AHEAD_OF_TAI_S[scale]
    days = round(midnight - _ZERO_JD)
    return days * 86400 * TICKS_PER_S + round((seconds - _TAI_MINUS_GST_S) * TICKS_PER_S)
