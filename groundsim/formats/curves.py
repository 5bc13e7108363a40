"""The one reader of light curves, for `trigger`, `localize` and templates."""

import csv
import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from flightsw.numeric import Floats
from groundsim.core import limits
from groundsim.core.errors import InputError
from groundsim.core.lightcurve import LightCurve
from groundsim.formats.bins import pieces, too_large
from groundsim.formats.reading import CurveFile, CurveOptions
from groundsim.formats.table import parse_table
from groundsim.formats.text import byte_blocks, text_blocks
from groundsim.formats.text_curves import read_table


def read_curve(
    path: Path, options: CurveOptions, columns: Sequence[str | int] | None = None
) -> LightCurve:
    """Read a table or an event list.

    `columns` picks count columns by header or by number from 1, and makes each a detector.
    """
    return read_curve_file(path, options, columns).curve


def read_curve_file(
    path: Path, options: CurveOptions, columns: Sequence[str | int] | None = None
) -> CurveFile:
    """The same, with the file's time zero and an account of how it was read."""
    rest = byte_blocks(path, limits.DATA_FILE_BYTES)
    first = next(rest, b"")
    blocks = itertools.chain([first], rest)
    if first.startswith(b"SIMPLE  ="):
        from groundsim.formats.fits_curves import read_fits

        file = read_fits(b"".join(blocks), options, columns, path)
    else:
        file = read_table(parse_table(text_blocks(blocks, path), path), options, columns, path)
    _check_times(file.curve, path)
    return file


def _check_times(curve: LightCurve, path: Path) -> None:
    widths_s = (curve.stop_s[rows] - curve.start_s[rows] for rows in pieces(len(curve)))
    least_s = np.min([each.min() for each in widths_s])
    if not least_s > 0:
        raise InputError(too_large(curve.start_s[np.argmin(curve.stop_s > curve.start_s)], path))
    if abs(furthest_s := max(curve.start_s[0], curve.stop_s[-1], key=abs)) > limits.CURVE_TIME_S:
        raise InputError(
            f"{path}: the time {furthest_s:g} s is beyond the limit of {limits.CURVE_TIME_S:g} s"
        )
    if least_s < limits.LEAST_BIN_S:
        raise InputError(
            f"{path}: a bin of {least_s:g} s is under the limit of {limits.LEAST_BIN_S:g} s"
        )


def column_names(plate: str, channels: int) -> list[str]:
    return [f"{plate}_{each}" for each in range(channels)] if channels > 1 else [plate]


def write_curve(path: Path, curve: LightCurve, values: Floats, spelling: str) -> None:
    """Write bin starts and `values`, [time, plate, channel], as CSV.

    A row of empty cells marks where each gap begins.
    """
    names = [column for name in curve.names for column in column_names(name, values.shape[2])]
    values = np.where(curve.livetime_fraction[:, :, None] > 0, values, np.nan).reshape(
        len(curve), -1
    )
    table = np.column_stack([curve.start_s, values])
    gaps = np.flatnonzero(curve.start_s[1:] - curve.stop_s[:-1] > 1e-7)
    table = np.insert(
        table,
        gaps + 1,
        np.column_stack([curve.stop_s[gaps], np.full(values[gaps].shape, np.nan)]),
        axis=0,
    )
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerow(["time_s", *names])
        for part in np.array_split(table, len(table) // 10_000 + 1):
            cells = [_spelled(part[:, :1], "%.6f"), _spelled(part[:, 1:], f",{spelling}")]
            ends = np.full((len(part), 1), ord("\n"), np.uint8)
            file.write(np.hstack([*cells, ends]).tobytes().translate(None, b"\0").decode())


def _spelled(table: Floats, spelling: str) -> NDArray[np.uint8]:
    """Each row's text, padded with zero bytes. Counts repeat, so each value is spelled once."""
    small = table.size and table.min() >= 0 and table.max() < table.size
    if small and ((places := table.astype(np.intp)) == table).all():
        values = np.arange(table.max() + 1)
    else:
        values, places = np.unique(table, return_inverse=True)
    text = (f"{spelling} " * len(values) % tuple(values.tolist())).replace("nan", "")
    words = np.array(text.encode().split(), np.bytes_)
    return words[places].view(np.uint8).reshape(len(table), table.shape[1] * words.itemsize)
