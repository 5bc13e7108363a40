"""Reading, changing and writing scenarios."""

import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import tomli_w

from groundsim.core.errors import InputError
from groundsim.formats.toml_model import named_path, read_toml, validate
from groundsim.scenario.detector import BUILT_IN_RESPONSES
from groundsim.scenario.model import SCENARIO_FORMAT, Scenario

_PATH_KEYS = ("orbits", "template", "contact_plan", "response", "flux_table")


def builtin_text() -> str:
    """The built-in scenario, with its comments."""
    return resources.files(__package__).joinpath("builtin.toml").read_text(encoding="utf-8")


def init(path: str | Path = "scenario.toml") -> None:
    """Write the built-in scenario, with its comments, to a new file."""
    try:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with Path(path).open("x", encoding="utf-8") as file:
            file.write(builtin_text())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; nothing was written") from None


def load_scenario(
    path: str | Path | None = None, *, seed: int | None = None, settings: Iterable[str] = ()
) -> Scenario:
    """Read a scenario, or the built-in one.

    Each of `settings` is `key.path=value`, as for `--set`.
    """
    return load_swept(path, seed, [settings] if isinstance(settings, str) else list(settings), [])


def load_swept(
    path: str | Path | None, seed: int | None, settings: Sequence[str], swept: Sequence[str]
) -> Scenario:
    """The same, at one point of a sweep. Errors name the flag that gave a setting."""
    data = tomllib.loads(builtin_text()) if path is None else read_toml(Path(path))
    source = "the built-in scenario" if path is None else str(path)
    source += " with --set" if settings else ""
    _anchor_paths(data, Path(path).parent if path else Path())
    for flag, own in (("--set", settings), ("--sweep", swept)):
        for setting in own:
            _apply(data, setting, flag)
    _anchor_paths(data, Path())
    if seed is not None:
        data["seed"] = seed
    return validate(Scenario, data, source, SCENARIO_FORMAT)


def changed(scenario: Scenario, **sections: Any) -> Scenario:
    """A checked copy. A mapping updates some keys of a table; anything else replaces the value."""
    data = scenario.model_dump()
    for key, value in sections.items():
        data[key] = data[key] | dict(value) if isinstance(value, Mapping) else value
    return validate(Scenario, data, "the scenario", SCENARIO_FORMAT)


def is_library(algorithm: str) -> bool:
    return bool(re.search(r"\.(so(\.\d+)*|dylib)$", algorithm))


def input_files(scenario: Scenario) -> list[Path]:
    """The files that a scenario names."""
    return [Path(table[key]) for table, key in _path_entries(scenario.model_dump())]


def scenario_text(scenario: Scenario) -> str:
    return tomli_w.dumps(scenario.model_dump(exclude_none=True))


def parse_value(text: str) -> Any:
    """A TOML value, or else the text itself."""
    if re.fullmatch(r"[01]{8,}", text.strip()) and len(text.strip()) % 8 == 0:
        return text  # a mask, not a number
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def key_parts(key: str) -> list[str]:
    """`burst[0].ra_deg` and `burst.0.ra_deg` have the same."""
    return re.findall(r"[^.\[\]\s]+", key)


def _path_entries(node: Any) -> Iterator[tuple[Any, Any]]:
    for key, value in (
        node.items()
        if isinstance(node, dict)
        else enumerate(node)
        if isinstance(node, list)
        else ()
    ):
        if key == "response" and value in BUILT_IN_RESPONSES:
            continue
        if isinstance(value, str) and (
            key in _PATH_KEYS or (key == "algorithm" and is_library(value))
        ):
            yield node, key
        elif key == "flux_table" and isinstance(value, dict):
            yield from ((value, name) for name, path in value.items() if isinstance(path, str))
        elif key == "files" and isinstance(value, list):
            yield from ((value, at) for at, path in enumerate(value) if isinstance(path, str))
        elif key not in ("parameters", "grid"):
            yield from _path_entries(value)


def _anchor_paths(data: dict[str, Any], folder: Path) -> None:
    for table, key in _path_entries(data):
        table[key] = str(named_path(folder, table[key]))


def _apply(data: dict[str, Any], setting: str, flag: str) -> None:
    key, equals, text = setting.partition("=")
    parts = key_parts(key)
    if not equals or not parts:
        raise InputError(f"{flag} {setting}: write it as key.path=value")
    if parts[0] == "burst" and len(parts) > 1:
        data.setdefault("burst", [{}])
    node: Any = data
    while parts:
        part = parts.pop(0)
        if isinstance(node, list) and not part.isdecimal() and len(node) <= 1:
            part, parts = "0", [part, *parts]  # burst.ra_deg means the only burst
        index: Any = part
        if isinstance(node, list):
            if not part.isdecimal() or int(part) > len(node):
                raise InputError(
                    f"{flag} {setting}: there are {len(node)} entries; "
                    "pick one by its number from 0"
                )
            index = int(part)
            node += [{}] * (index == len(node))
        elif not isinstance(node, dict):
            raise InputError(f"{flag} {setting}: {part!r} is under a key that is not a table")
        elif parts:
            node.setdefault(part, [] if parts[0].isdecimal() else {})
        if parts:
            node = node[index]
        else:
            node[index] = parse_value(text)
