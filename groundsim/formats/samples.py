"""Recorded ADC samples: a text table or a numpy `.npy` file, with a column for each plate."""

import io
from pathlib import Path

import numpy as np

from flightsw.numeric import Floats, Ints
from groundsim.core import limits
from groundsim.core.errors import InputError
from groundsim.formats.table import parse_table
from groundsim.formats.text import read_bytes, text_blocks

_NUMPY_MAGIC = b"\x93NUMPY"


def read_samples(path: Path, plates: int, adc_bits: int) -> Ints:
    """[sample, plate], in ADC steps. The file has no column of times; a row is one clock."""
    data = read_bytes(path, limits.DATA_FILE_BYTES)
    table = None if data.startswith(_NUMPY_MAGIC) else parse_table(text_blocks([data], path), path)
    values = _from_numpy(data, path) if table is None else np.column_stack(table.columns)
    if values.shape[1] != plates:
        raise InputError(
            f"{path}: has {values.shape[1]} columns, but the design has {plates} plates; "
            "give one column of samples for each plate, and no times"
        )
    with np.errstate(invalid="ignore"):
        good = (values >= 0) & (values < 2**adc_bits) & (values % 1 == 0)
    if not good.all():
        row, column = np.argwhere(~good)[0]
        place = f"row {row + 1}" if table is None else f"line {table.line(row)}"
        raise InputError(
            f"{path}, {place}, column {column + 1}: a sample must be a whole number from 0 to "
            f"{2**adc_bits - 1}, not {values[row, column]:g}"
        )
    counting = np.flatnonzero((np.diff(values, axis=0) == 1).all(axis=0))
    if len(values) > 2 and len(counting):
        raise InputError(f"{path}: column {counting[0] + 1} counts the rows; give only the samples")
    return values.astype(np.uint16)


def _from_numpy(data: bytes, path: Path) -> Floats:
    try:
        values = np.load(io.BytesIO(data), allow_pickle=False)
    except (ValueError, EOFError, MemoryError) as error:
        raise InputError(f"{path}: not a readable .npy file ({error})") from None
    if values.dtype.kind not in "iuf" or values.ndim not in (1, 2) or not values.size:
        raise InputError(f"{path}: must hold a table of numbers, with a row for each sample")
    return np.asarray(values.reshape(len(values), -1), float)
