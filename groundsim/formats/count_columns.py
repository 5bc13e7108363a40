"""Which count columns of a table are detectors, which are energy bands, and which only repeat."""

import itertools

import numpy as np

from flightsw.numeric import Floats
from flightsw.trigger.interface import FACES
from groundsim.formats.column_names import is_band, is_rate, is_total, label, without_band
from groundsim.formats.reading import Band, CountColumns


def repeats(names: list[str], counts: Floats, bands: list[Band | None]) -> dict[int, str]:
    """The columns of `counts` [time, column] that add no photons, each with the reason."""
    counts = counts[np.isfinite(counts).all(axis=1)]
    found: dict[int, str] = {}
    if len(counts) >= 30 and (varies := np.ptp(counts, axis=0) > 0).any():
        found |= dict.fromkeys(np.flatnonzero(~varies & (counts[0] > 0)).tolist(), "a constant")
    for one, other in itertools.permutations(range(len(names)), 2):
        restated = is_rate(names[one]) and not is_rate(names[other])
        if restated and _is_sum(counts[:, one], counts[:, [other]]):
            found[one] = f"the rate of {label(names[other])}"
    for at in reversed(range(len(names))):
        rest = [n for n in range(len(names)) if n != at and n not in found]
        if at not in found and _sums_a_run(counts[:, at], counts[:, rest]):
            found[at] = "a total"
    rest = [at for at in range(len(names)) if at not in found]
    totals = [at for at in rest if is_total(names[at])]
    parts = [at for at in rest if at not in totals]
    if len(parts) > 1:
        found |= dict.fromkeys(totals, "a total")
    elif len(totals) == len(parts) == 1 and (counts[:, totals] >= counts[:, parts]).all():
        found[parts[0]] = f"a part of {label(names[totals[0]])}"
    for at, band in enumerate(bands):
        inner = [
            each
            for n, each in enumerate(bands)
            if band and each and n not in found and each != band
            if band[0] <= each[0] and each[1] <= band[1]
            if without_band(names[n]) == without_band(names[at])
        ]
        if len(inner) > 1:
            found.setdefault(at, "a total")
    return found


def _sums_a_run(total: Floats, others: Floats) -> bool:
    """Whether it is the sum of two or more columns that stand side by side."""
    so_far = np.append(0.0, np.cumsum(others.sum(axis=0)))
    near = abs(so_far[None] - so_far[:, None] - total.sum()) <= 0.02 * total.sum()
    return any(
        _is_sum(total, others[:, first:last])
        for first, last in np.argwhere(np.triu(near, 2))
        if np.count_nonzero(others[:, first:last].any(axis=0)) > 1
    )


def _is_sum(total: Floats, parts: Floats) -> bool:
    # Printed values are rounded, but by far less than independent counts would differ.
    allowed = np.minimum(0.01 * total, 0.05 * np.sqrt(abs(total))) + 0.011 * parts.shape[1]
    summed = parts.sum(axis=1)
    busy = (total > 0) | (summed > 0)
    if busy.sum() < 10 or not np.ptp(total):
        return False
    return bool(np.mean((abs(total - summed) <= allowed)[busy]) > 0.98)


def numbered_channels(names: list[str]) -> dict[str, list[int]] | None:
    """The plates of columns such as `+X_0` and `+X_1`, which is how `run` writes channels.

    One run of numbers, such as `det_0` and `det_1`, counts detectors unless its stem is a face.
    """
    plates: dict[str, dict[int, int]] = {}
    for at, name in enumerate(names):
        stem, _, number = label(name).rpartition("_")
        if stem and number.isdecimal():
            plates.setdefault(label(stem), {})[int(number)] = at
    channels = range(len(names) // max(len(plates), 1))
    is_whole = len(plates) * len(channels) == len(names) and len(channels) > 1
    if not is_whole or any(set(each) != set(channels) for each in plates.values()):
        return None
    if len(plates) == 1 and not set(plates) <= set(FACES):
        return None
    return {stem: [own[each] for each in channels] for stem, own in plates.items()}


def plates_of(
    names: list[str], bands: list[Band | None], choice: CountColumns | None
) -> dict[str, list[int]] | None:
    """The channels of each detector, lowest first; None if every column is a detector.

    A lone detector has no name of its own.
    """
    everything = list(range(len(names)))
    if choice == "detectors" or len(names) == 1:
        return None
    known = [band for band in bands if band is not None]
    if len(known) < len(names):
        is_one = choice or all(map(is_band, names))
        return numbered_channels(names) or ({"": everything} if is_one else None)
    everything.sort(key=known.__getitem__)

    def apart(columns: list[int]) -> bool:
        return all(known[a][1] <= 1.05 * known[b][0] for a, b in itertools.pairwise(columns))

    if choice or apart(everything):
        return {"": everything}
    plates = {
        stem: [at for at in everything if without_band(names[at]) == stem]
        for stem in map(without_band, names)
    }
    sizes = {len(columns) for columns in plates.values()}
    return plates if len(sizes) == 1 and sizes != {1} and all(map(apart, plates.values())) else None
