"""Keeps what the user chose apart from what follows from it.

Some defaults depend on other keys: the preset gives the detector's response, and `duration_s` a
burst's time. A saved scenario shows every value, and lists such values once more in the table
`[derived]`. On reading, a key that still has its listed value counts as left out, so it follows any
change to the others. One that the user has edited counts as chosen.
"""

import copy
from collections.abc import Callable, Iterator
from typing import Any

from pydantic import BaseModel

from groundsim.scenario.model import Scenario

Document = dict[str, Any]
Key = tuple[str | int, ...]
TABLE = "derived"


def dependent_keys(section: BaseModel, path: Key = ()) -> Iterator[tuple[Key, BaseModel]]:
    """Each key that has a value although its own default is None, and the table that it is in."""
    for name, field in type(section).model_fields.items():
        value = getattr(section, name)
        if isinstance(value, BaseModel):
            yield from dependent_keys(value, (*path, name))
        elif field.default is None and value is not None:
            yield (*path, name), section
        elif isinstance(value, list) and value and isinstance(value[0], BaseModel):
            for number, entry in enumerate(value):
                yield from dependent_keys(entry, (*path, name, number))


def derived_values(scenario: Scenario) -> dict[Key, Any]:
    return {
        key: getattr(section, str(key[-1]))
        for key, section in dependent_keys(scenario)
        if key[-1] not in section.model_fields_set
    }


def mark_as_derived(scenario: Scenario, values: dict[Key, Any]) -> None:
    """Each of these keys that has this value was not chosen."""
    for key, section in dependent_keys(scenario):
        if key in values and getattr(section, str(key[-1])) == values[key]:
            section.model_fields_set.discard(str(key[-1]))


def that_follow(
    document: Document, keys: list[Key], resolve: Callable[[Document], Scenario]
) -> dict[Key, Any]:
    """Those of the keys that could be left out together, and would keep their values."""
    values = {key: value_at(document, key) for key in keys}
    while True:
        resolved = resolve(without(document, values)).model_dump()
        wrong = [key for key, value in values.items() if value_at(resolved, key) != value]
        if not wrong:
            return values
        # One name at a time, since the others may follow from it, as the scintillator does.
        for key in wrong:
            if key[-1] == wrong[0][-1]:
                del values[key]


def without(document: Document, values: dict[Key, Any]) -> Document:
    """A copy that lacks each of these keys that has this value."""
    document = copy.deepcopy(document)
    for key, value in values.items():
        table = value_at(document, key[:-1])
        if isinstance(table, dict) and key[-1] in table and table[key[-1]] == value:
            del table[key[-1]]
    return document


def dotted(key: Key) -> str:
    return ".".join(map(str, key))


def from_dotted(text: str) -> Key:
    return tuple(int(each) if each.isdecimal() else each for each in text.split("."))


def value_at(node: Any, key: Key) -> Any:
    for part in key:
        try:
            node = node[part]
        except (KeyError, IndexError, TypeError):
            return None
    return node
