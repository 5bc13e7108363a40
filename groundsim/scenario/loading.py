"""Reading, changing and writing scenarios."""

import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import tomli_w

from groundsim.core.errors import InputError
from groundsim.formats.toml_model import named_path, read_toml, validate
from groundsim.scenario import derived
from groundsim.scenario.derived import Document
from groundsim.scenario.detector import BUILT_IN_RESPONSES
from groundsim.scenario.environment import AE8_KEYS
from groundsim.scenario.model import SCENARIO_FORMAT, Scenario

_PATH_KEYS = ("orbits", "template", "contact_plan", "response", "flux_table")
_ALWAYS_SAVED = (
    "detector",
    "environment",
    "downlink",
    "network",
    "tune",
    "budget",
    "hil",
    "survey",
)
_NEVER_DERIVED = ("walker", "orbits", "radius_km", "flux_table")  # Other keys need them.
_DERIVED_COMMENT = """\
# These keys were not chosen. While they have these values above, they follow from the preset and
# the other keys. To fix one, edit it above or delete its line here.
"""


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
    source = "the built-in scenario" if path is None else str(path)
    data = tomllib.loads(builtin_text()) if path is None else read_toml(Path(path))
    data = chosen_keys(data, source)
    source += " with --set" if settings else ""
    _anchor_paths(data, Path(path).parent if path else Path())
    for flag, own in (("--set", settings), ("--sweep", swept)):
        for setting in own:
            _apply(data, setting, flag)
    _anchor_paths(data, Path())
    if seed is not None:
        data["seed"] = seed
    return validate(Scenario, data, source, SCENARIO_FORMAT)


def chosen_keys(data: Document, source: str) -> Document:
    """A scenario's keys without those that were only saved to show their values."""
    if _is_saved_whole(data):
        return _migrated(data, source)
    listed = data.get(derived.TABLE, {})
    if not isinstance(listed, dict):
        raise InputError(f"{source}: {derived.TABLE} should be a table")
    rest = {key: value for key, value in data.items() if key != derived.TABLE}
    return derived.without(rest, {derived.from_dotted(key): own for key, own in listed.items()})


def _is_saved_whole(data: Document) -> bool:
    """Whether a release up to 0.2 saved it, with every value and no sign of which were chosen."""
    is_whole = all(isinstance(data.get(each), dict) for each in _ALWAYS_SAVED)
    return is_whole and "block_bins" in data["detector"] and derived.TABLE not in data


def _migrated(data: Document, source: str) -> Document:
    """A key counts as chosen unless it has the value that would follow without it."""

    def resolve(document: Document) -> Scenario:
        return validate(Scenario, document, source, SCENARIO_FORMAT)

    as_saved, environment = data, data["environment"]
    # Every file that was saved under `ae8` has this key, so this one's preset was edited.
    if environment.get("preset") == "ae8" and "solar" not in environment:
        before = {key: value for key, value in environment.items() if key not in AE8_KEYS}
        as_saved = data | {"environment": before | {"preset": "meo"}}
    keys = [key for key, _ in derived.dependent_keys(resolve(as_saved))]
    keys = [key for key in keys if key[0] != "fault" and key[-1] not in _NEVER_DERIVED]
    data = derived.without(data, derived.that_follow(as_saved, keys, resolve))
    for table, key in _path_entries(data):
        if key == "algorithm" and not Path(table[key]).is_absolute():
            # Those releases saved a plug-in's path as it was typed, from the current folder.
            table[key] = _anchored_algorithm(Path(), table[key], Path(source).parent)
    return data


def changed(scenario: Scenario, **sections: Any) -> Scenario:
    """A checked copy. A mapping updates some keys of a table; anything else replaces the value.

    All other keys keep their values, also those that had followed from a key that is changed.
    """
    data = scenario.model_dump()
    for key, value in sections.items():
        data[key] = data[key] | dict(value) if isinstance(value, Mapping) else value
    copy = _resolved(data)
    derived.mark_as_derived(copy, derived.derived_values(scenario))
    return copy


def _resolved(data: Document) -> Scenario:
    return validate(Scenario, data, "the scenario", SCENARIO_FORMAT)


def is_library(algorithm: str) -> bool:
    return bool(re.search(r"\.(so(\.\d+)*|dylib)$", algorithm))


def input_files(scenario: Scenario) -> list[Path]:
    """The data files and libraries that a scenario names."""
    names = ((key, table[key]) for table, key in _path_entries(scenario.model_dump()))
    return [Path(name) for key, name in names if key != "algorithm" or is_library(name)]


def departures_from_preset(scenario: Scenario) -> list[str]:
    """The keys of the world and the instrument that differ from what the preset gives them."""
    preset = {"format": scenario.format, "environment": {"preset": scenario.environment.preset}}
    given, own = derived.derived_values(_resolved(preset)), scenario.model_dump()
    given |= {("environment", "diffuse"): 1.0, ("environment", "activation"): 0.0}
    return [
        derived.dotted(key)
        for key, value in given.items()
        if key[0] in ("environment", "detector", "modes") and own[key[0]][key[1]] != value
    ]


def saved_form(scenario: Scenario) -> Document:
    """Every value, and the table of those that only follow from others."""
    document = scenario.model_dump(exclude_none=True)
    values = derived.that_follow(document, list(derived.derived_values(scenario)), _resolved)
    return document | {derived.TABLE: {derived.dotted(key): own for key, own in values.items()}}


def scenario_text(scenario: Scenario) -> str:
    document = saved_form(scenario)
    listed = tomli_w.dumps({derived.TABLE: document.pop(derived.TABLE)})
    return f"{tomli_w.dumps(document)}\n{_DERIVED_COMMENT}{listed}"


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
            key in _PATH_KEYS or (key == "algorithm" and (is_library(value) or ":" in value))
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
        anchor = _anchored_algorithm if key == "algorithm" else named_path
        table[key] = str(anchor(folder, table[key]))


def _anchored_algorithm(folder: Path, name: str, *others: Path) -> str:
    """With the path of its library, its file, or its module's folder. `others` are tried next."""
    if is_library(name):
        return str(named_path(folder, name))
    source, _, attribute = name.rpartition(":")
    if source.endswith(".py"):
        paths = [named_path(each, source) for each in (folder, *others)]
        return f"{next((each for each in paths if os.path.exists(each)), paths[0])}:{attribute}"  # noqa: PTH110
    for each in (folder, *others):
        path = named_path(each, source)
        top = path.with_name(path.name.partition(".")[0] or "_") if path.name else path
        if os.path.isfile(f"{top}.py") or os.path.isdir(top):  # noqa: PTH112, PTH113
            return f"{path}:{attribute}"
    return name  # It is installed, or in the current folder.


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
