"""A scenario at every combination of a few keys' values."""

import itertools
import json
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from groundsim.core.errors import InputError
from groundsim.scenario.loading import key_parts, load_swept, parse_value
from groundsim.scenario.model import Scenario

_MOST_POINTS = 200
_TOKENS = re.compile(r""""(?:\\.|[^"\\])*"|'[^']*'|.""", re.DOTALL)


class Point(NamedTuple):
    texts: dict[str, str]  # by key, as they were given
    scenario: Scenario

    @property
    def label(self) -> str:
        return _label(self.texts)

    @property
    def values(self) -> dict[str, Any]:
        return {key: _shown(text) for key, text in self.texts.items()}


def sweep_points(
    sweeps: Sequence[str], path: str | Path | None, seed: int | None, settings: Sequence[str]
) -> list[Point]:
    """Each of `sweeps` is `key.path=v1,v2,...`, and the first one's values change fastest.

    The file is read again for each point, since a key such as the preset sets others' defaults.
    """
    axes: dict[str, list[str]] = {}
    for sweep in sweeps:
        key, texts = _parsed(sweep)
        for other in axes:
            if _covers(key, other) or _covers(other, key):
                raise InputError(f"--sweep {other} and --sweep {key} would set a key twice")
        for setting in settings:
            if _covers(key, setting.partition("=")[0]):
                raise InputError(f"{setting} and --sweep {key} contradict each other")
        if key == "seed" and seed is not None:
            raise InputError("--seed and --sweep seed contradict each other")
        axes[key] = texts
    if not axes:
        raise InputError("a sweep needs at least one key.path=v1,v2,...")
    if (count := math.prod(map(len, axes.values()))) > _MOST_POINTS:
        raise InputError(f"--sweep: {count} combinations are over the limit of {_MOST_POINTS}")
    points = []
    for backwards in itertools.product(*reversed(axes.values())):
        texts_by_key = dict(zip(axes, reversed(backwards), strict=True))
        own = [f"{key}={text}" for key, text in texts_by_key.items()]
        try:
            scenario = load_swept(path, seed, settings, own)
        except InputError as error:
            raise InputError(f"--sweep at {_label(texts_by_key)}: {error}") from None
        points.append(Point(texts_by_key, scenario))
    return points


def _covers(key: str, other: str) -> bool:
    """Whether the other lies within the key. The number of a list's first entry may be left out."""
    one = key_parts(key)
    two = key_parts(other)
    while one and two:
        if one[0] == two[0]:
            one, two = one[1:], two[1:]
        elif one[0] == "0" and not two[0].isdecimal():
            one = one[1:]
        elif two[0] == "0" and not one[0].isdecimal():
            two = two[1:]
        else:
            return False
    return not one


def _parsed(sweep: str) -> tuple[str, list[str]]:
    """The key, and the values' texts. A comma within brackets or quotes belongs to its value."""
    key, equals, rest = sweep.partition("=")
    texts = [""]
    depth = 0
    for token in _TOKENS.findall(rest):
        depth += (token in "[{") - (token in "]}")
        if token == "," and not depth:
            texts.append("")
        else:
            texts[-1] += token
    texts = [each.strip() for each in texts]
    if not (equals and key_parts(key) and all(texts)) or depth:
        raise InputError(f"--sweep {sweep}: write it as key.path=v1,v2,...")
    values = [parse_value(each) for each in texts]
    if twice := [text for text, each in zip(texts, values, strict=True) if values.count(each) > 1]:
        raise InputError(f"--sweep {key}: the value {twice[0]} is given twice")
    return key.strip(), texts


def _shown(text: str) -> Any:
    """The value, or its text if JSON has no such value."""
    value = parse_value(text)
    try:
        json.dumps(value, allow_nan=False)
    except (TypeError, ValueError):
        return text
    return value


def _label(values: dict[str, str]) -> str:
    return ", ".join(f"{key}={value}" for key, value in values.items())
