"""One table of a FITS file, and its times as OGIP/93-003 and the FITS standard define them.

A time is MJDREF + TIMEZERO + TIME, on the scale TIMESYS. Keywords are in TIMEUNIT, and a column is
in its own unit if it has one. MJDREF and TIMEZERO may be split into an integer and a fraction.
"""

import datetime
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from flightsw.clock import TICKS_PER_S
from flightsw.numeric import Floats
from groundsim.core.errors import InputError
from groundsim.core.timescale import DAY_COUNTS, DAY_S, SCALES, mjd_tick, parse_utc
from groundsim.formats.column_names import SECONDS_PER
from groundsim.formats.reading import TimeZero, warn

_KEV = {"": 1.0, "kev": 1.0, "ev": 1e-3, "mev": 1e3, "gev": 1e6}


@dataclass(frozen=True)
class FitsTable:
    unit: Any
    primary: Any  # the first header, whose keywords hold where the table's has none
    path: Path

    @property
    def name(self) -> str:
        return str(self.unit.name).upper()

    @property
    def names(self) -> list[str]:
        return [name.upper() for name in self.unit.columns.names]

    def __len__(self) -> int:
        return int(self.unit.header["NAXIS2"])

    def first_of(self, *names: str) -> str | None:
        return next((name for name in names if name in self.names), None)

    def text(self, key: str) -> str:
        return str(self.unit.header.get(key, self.primary.get(key)) or "").strip()

    def __str__(self) -> str:
        return f"{self.path}, table {self.name or 'without a name'}"

    def place(self, row: int) -> str:
        return f"{self}, row {row + 1}"

    def fault(self, cause: str) -> InputError:
        return InputError(f"{self}: {cause}")

    def number(
        self, whole: str, integer: str = "", fraction: str = ""
    ) -> tuple[float, float] | None:
        """A keyword in two parts. The split form is the more precise, so it comes first."""
        for header in (self.unit.header, self.primary):
            both = integer and integer in header and fraction in header
            keys = (whole, "") if whole in header and not both else (integer, fraction)
            values = [header.get(key) if key else None for key in keys]
            if any(value not in (None, "") for value in values):
                try:
                    one, other = (
                        float(str(each or 0).upper().replace("D", "E")) for each in values
                    )
                except ValueError:
                    one = other = math.nan
                if not math.isfinite(one + other):
                    raise self.fault(f"{keys[0]} = {values[0]!r} is not a number")
                return one, other
        return None

    def value(self, key: str) -> float | None:
        found = self.number(key)
        return None if found is None else found[0]

    def unit_of(self, name: str) -> str:
        return str(self.unit.columns[self.names.index(name)].unit or "").strip().lower()

    def column(self, name: str) -> Floats:
        """A column as numbers, with NaN for its null value."""
        at = self.names.index(name)
        try:
            values = np.array(self.unit.data.field(at), float)
        except ValueError:
            raise self.fault(f"column {name} does not hold equal rows of numbers") from None
        about = self.unit.columns[at]
        if isinstance(about.null, int):
            values[values == about.null * (about.bscale or 1) + (about.bzero or 0)] = np.nan
        return values[:, 0] if values.shape[1:] == (1,) else values

    def kev(self, name: str) -> Floats:
        if self.unit_of(name) not in _KEV:
            raise self.fault(f"column {name} is in {self.unit_of(name)!r}, not in keV")
        return self.column(name) * _KEV[self.unit_of(name)]

    def scale_s(self, name: str | None) -> float:
        """The unit of a column, or of the keywords."""
        own = self.unit_of(name) if name else ""
        of_times = self.unit_of("TIME") if "TIME" in self.names else ""
        unit = own or self.text("TIMEUNIT").lower() or of_times or "s"
        if unit not in SECONDS_PER:
            raise self.fault(f"{unit!r} is not a known unit of time")
        return SECONDS_PER[unit]

    def seconds(self, name: str) -> Floats:
        return self.column(name) * self.scale_s(name)

    def time_zero_s(self) -> tuple[float, float] | None:
        found = self.number("TIMEZERO", "TIMEZERI", "TIMEZERF") or self.number("TIMEOFFS")
        return found and (found[0] * self.scale_s(None), found[1] * self.scale_s(None))


def time_axis(table: FitsTable, first_s: float) -> tuple[float, TimeZero]:
    """What to add to the table's times, and the zero that they then count from.

    That is the trigger if the file names one, and otherwise MJDREF. `first_s` is an early time.
    """
    whole_s, part_s = table.time_zero_s() or (0.0, 0.0)
    scale_s = table.scale_s(None)
    reference, scale, doubts = _reference(table, (whole_s + part_s + first_s) / DAY_S)
    trigger = table.text("TRIGTIME")
    trigger_tick = _dated_trigger(table) if ":" in trigger else None
    trigger_s = None if ":" in trigger else table.value("TRIGTIME")
    if trigger_s is not None:
        origin_s = trigger_s * scale_s
        source = "TRIGTIME"
    elif reference and scale_s == DAY_S and abs(whole_s) > 1000 * DAY_S:
        origin_s, source = whole_s + part_s, "TIMEZERO"  # a date, as HEASoft's lcurve writes it
    else:
        stated = (
            key
            for key in ("MJDREF", "JDREF", "DATEREF")
            if table.text(key) or table.text(f"{key}I")
        )
        origin_s = 0.0
        source = next(stated, "the start of its day count")
    add_s = whole_s - origin_s + part_s
    if trigger_s is not None and abs(first_s + add_s) > 30 * DAY_S:
        warn(
            f"{table.path}: its times lie {first_s + add_s:.3g} s from TRIGTIME = {trigger}; "
            "if they count from the trigger already, give that time as TIMEZERO too"
        )
    if reference is None:
        if trigger_s is None:
            return add_s, TimeZero()
        clock = (table.text("TELESCOP").upper(), origin_s)
        return add_s, TimeZero(f"TRIGTIME = {trigger}, with no MJDREF", clock=clock)
    elapsed_s = whole_s + part_s + first_s
    if not 36934 < sum(reference) + elapsed_s / DAY_S < 99000:  # 1960 to 2129
        return add_s, TimeZero(source, doubt="its MJDREF and times give no possible date")
    tick = mjd_tick(*reference, scale)

    def by_calendar(fraction: float) -> int:
        """The reference, if the times count 86400 s in every day of UTC."""
        then = mjd_tick(reference[0], fraction + elapsed_s / DAY_S, "UTC")
        return then - round(elapsed_s * TICKS_PER_S)

    correction_s = table.value("UTCFINIT")
    if correction_s is not None and table.text("CLOCKAPP") != "True":
        # Swift's clock drifts, and UTCFINIT holds both the drift and the leap seconds.
        tick = by_calendar(0.0) + round(correction_s * TICKS_PER_S)
        source = f"{source}, UTCFINIT"
    elif scale == "UTC" and scale_s == DAY_S:
        tick = by_calendar(reference[1])
    elif scale == "UTC" and (leaps := round((by_calendar(reference[1]) - tick) / TICKS_PER_S)):
        doubts.append(f"its times were taken to include the {leaps} leap seconds since MJDREF")
    tick += round(origin_s * TICKS_PER_S)
    if trigger_tick is not None:
        add_s = add_s + (tick - trigger_tick) / TICKS_PER_S
        tick = trigger_tick
        source = "TRIGTIME"
    return add_s, TimeZero(source, tick, doubt=", and ".join(doubts) or None)


def _dated_trigger(table: FitsTable) -> int:
    try:
        return parse_utc(table.text("TRIGTIME"))
    except ValueError as error:
        raise table.fault(f"TRIGTIME: {error}") from None


def _date_reference(table: FitsTable) -> tuple[float, float]:
    """DATEREF as a two-part MJD. Like MJDREF it is on the scale TIMESYS."""
    try:
        date = datetime.datetime.fromisoformat(table.text("DATEREF")).replace(tzinfo=None)
    except ValueError:
        raise table.fault(f"DATEREF = {table.text('DATEREF')!r} is not an ISO date") from None
    since = date - datetime.datetime(1858, 11, 17)
    return since.days, (since.seconds + since.microseconds / 1e6) / DAY_S


def _reference(table: FitsTable, day: float) -> tuple[tuple[float, float] | None, str, list[str]]:
    """The MJD of time 0, its time scale, and what had to be assumed."""
    scale = table.text("TIMESYS").upper()
    doubts = []
    reference = table.number("MJDREF", "MJDREFI", "MJDREFF")
    if reference is None and (julian := table.number("JDREF", "JDREFI", "JDREFF")):
        reference = julian[0] + DAY_COUNTS["JD"], julian[1]
    if reference is None and table.text("DATEREF"):
        reference = _date_reference(table)
    # HEASoft's Xronos tools write whole dates, and may copy their input's MJDREF beside them.
    is_xronos = bool(re.search("xronos|lcurve", table.text("CREATOR"), re.IGNORECASE))
    seems_xronos = is_xronos or (reference is None and "RATE1" in table.names)
    if scale in DAY_COUNTS and (reference is None or is_xronos):
        reference = DAY_COUNTS[scale], 0.0
    elif seems_xronos and table.scale_s(None) == DAY_S and day > 1000:
        reference = DAY_COUNTS["TJD" if day < 40000 else "MJD"], 0.0
        if not is_xronos:
            doubts.append("it has no MJDREF, so its days were taken to count as lcurve's do")
    if scale not in SCALES:
        # The standard's default is UTC, but lcurve's days come from missions that keep TT.
        taken = "TT" if scale or "RATE1" in table.names else "UTC"
        doubts.append(f"its TIMESYS is {scale or 'missing'}, so {taken} was taken")
        scale = taken
    if scale == "TDB" or table.text("TIMEREF").upper() not in ("", "LOCAL"):
        doubts.append("its times seem to be corrected to another place than the spacecraft")
    return reference, scale, doubts
