"""A text table as a light curve or an event list."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from flightsw.numeric import Floats
from groundsim.core import limits
from groundsim.core.errors import InputError
from groundsim.core.lightcurve import LightCurve
from groundsim.formats import bins, text_times
from groundsim.formats.column_names import Role, find_column, is_rate, label, role_of, words
from groundsim.formats.count_columns import numbered_channels, plates_of, repeats
from groundsim.formats.events import Events, event_file
from groundsim.formats.headers import stated_bands
from groundsim.formats.reading import Band, CurveFile, CurveOptions, Values, warn
from groundsim.formats.table import Table

_ENERGY = re.compile(r"^(energy|e|e_kev|kev|pha|pi|chan(nel)?)\b|^energy", re.I)
_JUDGED_ROWS = 1000


def read_table(
    table: Table, options: CurveOptions, columns: Sequence[str | int] | None, path: Path
) -> CurveFile:
    table = _without_index(table)
    names = table.header or tuple(str(number + 1) for number in range(len(table.columns)))
    roles = [role_of(name) for name in names]
    table = text_times.with_every_time(table, names, roles, path)
    times = text_times.read_times(table, names, roles, options, path)
    if _holds_events(table, roles, times, options, path):
        events = _events(table, times, path)
        return event_file([events], times.zero, options, columns, path)
    start, stop = text_times.bin_edges(table, names, roles, times, path)
    # Nothing may hold on to the times as they were printed, so that their memory is freed.
    table.columns[times.column], times = start, replace(times, seconds=start)
    return _Binned(table, names, roles, times, start, stop, options, path).read(columns)


def _without_index(table: Table) -> Table:
    if len(table.columns) < 2 or len(table) < 3:
        return table
    first, second = (each[: 10 * _JUDGED_ROWS].astype(float) for each in table.columns[:2])
    named = table.header is not None and table.header[0].lower() in ("", "index", "unnamed: 0")
    counting = table.header is None and first[0] in (0, 1) and (np.diff(first) == 1).all()
    rising = (
        (np.diff(second) >= 0).all()
        and second[-1] > second[0]
        and not np.array_equal(second, first + 1)
    )
    timed = named and any(role_of(name) == "start" for name in table.header or ())
    if (((named or counting) and rising) or timed) and (first % 1 == 0).all():
        return table.only(slice(1, None))
    return table


def _holds_events(
    table: Table, roles: list[Role], times: text_times.Times, options: CurveOptions, path: Path
) -> bool:
    if options.layout is not None:
        return options.layout == "events"
    steps = np.diff(times.seconds[bins.sample(len(table))])
    regular = len(steps) < 3 or np.mean(abs(np.diff(steps)) <= 0.35 * abs(steps[1:])) > 0.7
    if len(table.columns) == 1 or (table.kinds.count("text") == len(roles) - 1 and not regular):
        return True
    has_ends = times.stop_column is not None or times.ends
    if regular or has_ends or {"width", "exposure"}.intersection(roles):
        return False
    if table.header is not None and any(_ENERGY.search(name) for name in table.header):
        return True
    if (
        table.header is None
        and len(table.columns) == 2
        and len(steps) > 200
        and np.std(steps) > 0.8 * np.mean(steps) > 0
    ):
        return True
    if (steps <= 0).any():
        return False  # the line that breaks the order is reported later
    choice = options.either("layout", "events", "bins")
    raise InputError(
        f"{path}: the times are irregular, so the rows may be events or uneven bins; "
        f"say which with {choice}"
    )


def _events(table: Table, times: text_times.Times, path: Path) -> Events:
    def place(row: int) -> str:
        return f"{path}, line {table.line(row)}"

    names = table.header or (("energy", "time") if times.column == 1 else ("time", "energy"))
    for at, name in enumerate(names[: len(table.columns)]):
        named = re.match(r"e(nergy|$|[_ (\[])|kev", name, re.I)
        if named and at != times.column and table.kinds[at] == "number":
            own = words(name)
            scale = 1e3 if "mev" in own else 1e-3 if "ev" in own else 1.0
            energy = table.columns[at].astype(float, copy=False)
            return Events(
                path.name, times.seconds, np.multiply(energy, scale, out=energy), None, place
            )
    return Events(path.name, times.seconds, None, None, place)


@dataclass
class _Binned:
    """The rows of a table as bins, once their edges are known."""

    table: Table
    names: tuple[str, ...]
    roles: list[Role]
    times: text_times.Times
    start: Floats
    stop: Floats
    options: CurveOptions
    path: Path
    notes: list[str] = field(default_factory=list)
    used: set[int | None] = field(default_factory=set)
    live: dict[int, Floats] = field(default_factory=dict)  # by count column, unless it is all 1

    def read(self, columns: Sequence[str | int] | None) -> CurveFile:
        table = self.table
        names = self.names
        options = self.options
        path = self.path
        timing = {at for at, kind in enumerate(table.kinds) if kind != "number"}
        timing |= {self.times.column, self.times.stop_column or self.times.column}
        self.used |= {at for at in timing if table.kinds[at] != "text"}
        self._note_times()
        offered = [
            at
            for at, role in enumerate(self.roles)
            if role == "counts" and at not in timing
            # A column that grows in every row is another clock, or a row number.
            if len(table) < 30 or not text_times.rises(table.columns[at])
        ]
        chosen = [find_column(each, names, timing, path) for each in columns or ()] or offered
        if not chosen:
            raise InputError(f"{path}: none of the columns {', '.join(names)} holds counts")
        # Columns that the user names, or that are numbered as we write them, may be channels.
        has_channels = columns or numbered_channels([names[at] for at in chosen])
        most = limits.SERIES if has_channels else limits.CURVE_DETECTORS
        bins.check_size(len(chosen), len(table), path, most)
        self._find_livetime(offered, chosen)
        stated = stated_bands(table.preamble, [names[at] for at in offered])
        band_of = dict(zip(offered, stated, strict=True))
        reasons: dict[int, str] = {}
        plates = None
        if not columns:
            rows = slice(first := bins.sample(len(table)).start, first + _JUDGED_ROWS)
            judged = np.column_stack([self._counts(at, rows) for at in chosen])
            found = repeats([names[at] for at in chosen], judged, stated)
            if len(chosen) != options.expected_columns:
                reasons = {chosen[n]: reason for n, reason in found.items()}
            chosen = [at for at in chosen if at not in reasons]
            plates = plates_of(
                [names[at] for at in chosen], [band_of[at] for at in chosen], options.count_columns
            )
        if plates:
            labels = [name or path.name for name in plates]
            layout = np.array(chosen)[np.array(list(plates.values()))]
        else:
            labels = [label(names[at]) or names[at] for at in chosen]
            layout = np.array([chosen]).T
        bands = None
        if all(band_of.get(at) for at in chosen):
            bands = np.array([[band_of[at] for at in row] for row in layout])
        curve, band = self._curve(layout.tolist(), labels, bands, named=bool(columns))
        left = [
            f"{label(names[at]) or at + 1}" + (f" ({reasons[at]})" if at in reasons else "")
            for at in range(len(names))
            if at not in self.used and at not in chosen
        ]
        self.notes += [f"columns left out: {', '.join(left)}"] * bool(left)
        rates = [label(names[at]) for at in chosen if self._is_rate(at)]
        if 0 < len(rates) < len(chosen):
            self.notes.append(f"rates only in {', '.join(rates)}")
        values: Values = "rates" if rates else "counts"
        return CurveFile(path, curve, "bins", values, self.times.zero, band, self.notes)

    def _note_times(self) -> None:
        at = self.times.column
        role = self.roles[self.times.column]
        if at:
            self.notes.append(f"times from column {label(self.names[at])}")
        if self.times.scale != 1:
            self.notes.append(f"times in units of {self.times.scale:g} s")
        if role in ("middle", "stop"):
            self.notes.append(f"times are the bins' {'centres' if role == 'middle' else 'ends'}")
        if "width" in self.roles and self.times.stop_column is None:
            self.used.add(self.roles.index("width"))

    def _is_rate(self, at: int) -> bool:
        stated = self.options.values
        return stated == "rates" or (stated is None and is_rate(self.names[at]))

    def _counts(self, at: int, rows: slice) -> Floats:
        counts: Floats = self.table.columns[at][rows].astype(float)
        if self._is_rate(at):
            counts *= self.stop[rows] - self.start[rows]
            counts *= self.live[at][rows] if at in self.live else 1.0
        return np.where(self.live[at][rows] > 0, counts, np.nan) if at in self.live else counts

    def _with_role(self, role: Role, chosen: list[int]) -> list[int]:
        return [
            at
            for at, own in enumerate(self.roles)
            if own == role and self.table.kinds[at] == "number" and at not in chosen
        ]

    def _find_livetime(self, offered: list[int], chosen: list[int]) -> None:
        """Exposures and live shares: one column for all detectors, or one for each in order."""
        found = self._with_role("exposure", chosen) or self._with_role("live", chosen)
        if len(found) not in (0, 1, len(offered)):
            warn(
                f"{self.path}: {len(found)} exposure columns cannot be matched to "
                f"{len(offered)} count columns, so they are ignored"
            )
            found = []
        for number, at in enumerate(found):
            share = self.table.columns[at].astype(float)
            name = self.names[at]
            if self.roles[at] == "exposure":
                share = text_times.durations_s(share, name, self.times.scale)
                for rows in bins.pieces(len(share)):
                    share[rows] /= self.stop[rows] - self.start[rows]
            if (share > 1.1).any():
                line = self.table.line(np.argmax(share > 1.1))
                warn(f"{self.path}, line {line}: {name!r} exceeds the bin, so it is ignored")
                continue
            share[~(share > 0)] = 0.0
            np.minimum(share, 1.0, out=share)
            self.live |= dict.fromkeys(chosen if len(found) == 1 else [offered[number]], share)
            self.used.add(at)
            self.notes.append(f"{label(name)} applied")
        for at in self._with_role("quality", chosen):
            flagged = self.table.columns[at] > 0
            said = f"{self.path}: column {self.names[at]!r} is set in {flagged.sum():,} rows"
            if flagged.mean() > 0.5:
                warn(f"{said}, too many to mark bad ones, so it is ignored")
                continue
            self.used.add(at)
            if flagged.any():
                warn(f"{said}, which are read as gaps")
                self.live = {n: self.live.get(n, 1.0) * ~flagged for n in chosen}

    def _curve(
        self, layout: list[list[int]], labels: list[str], bands: Floats | None, named: bool
    ) -> tuple[LightCurve, Band | None]:
        """`layout` has the table's column for each plate and channel."""
        size = len(self.table)
        counts = np.empty((size, len(layout), len(layout[0])))
        # Most files have no gaps, and their live shares then need no memory.
        livetime = np.broadcast_to(1.0, counts.shape[:2])
        for plate, channels in enumerate(layout):
            for channel, at in enumerate(channels):
                for rows in bins.pieces(size):
                    counts[rows, plate, channel] = self._counts(at, rows)
                self._check(at, counts[:, plate, channel])
            missing = np.isnan(counts[:, plate]).any(axis=1)
            counts[missing, plate] = 0.0
            shares = [self.live[at] for at in channels if at in self.live]
            if shares or missing.any():
                livetime = livetime if livetime.flags.writeable else livetime.copy()
                if len(shares) == len(channels) and len(set(map(id, shares))) > 1:
                    shares = [bins.shared_livetime(counts[:, plate], np.column_stack(shares))]
                livetime[:, plate] = shares[0] if shares else 1.0
                livetime[missing, plate] = 0.0
        curve = LightCurve.unchecked(self.start, self.stop, counts, livetime, tuple(labels))
        options = self.options
        if named and options.band_kev and not (options.band_if_possible or options.band_is_stated):
            warn(f"{self.path}: the plates name their columns, so the energy band is ignored")
        options = replace(options, band_kev=None) if named else options
        return bins.in_band(curve, bands, options, self.path)

    def _check(self, at: int, counts: Floats) -> None:
        bad = (counts < 0) | np.isinf(counts)
        if bad.any():
            row = np.argmax(bad)
            raise InputError(
                f"{self.path}, line {self.table.line(row)}: "
                f"{self.table.columns[at][row]:g} is not a count; "
                "a curve with its background subtracted cannot be used"
            )
        if self.options.values is not None:
            return
        rows = bins.sample(len(counts))
        width_s = self.stop[rows] - self.start[rows]
        what = f"{self.path}: column {self.names[at]!r}"
        remedy = f"say which with {self.options.either('values', 'rates', 'counts')}"
        bins.check_scatter(counts[rows], width_s, self._is_rate(at), what, remedy)
