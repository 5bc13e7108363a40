"""Old scenarios as today's. Nothing else knows a scenario's format or which release saved it."""

import copy
from pathlib import Path
from typing import Any

from groundsim.formats.toml_model import validate
from groundsim.scenario import derived
from groundsim.scenario.derived import Document
from groundsim.scenario.environment import AE8_KEYS
from groundsim.scenario.model import SCENARIO_FORMAT, Scenario
from groundsim.scenario.paths import anchored_algorithm, path_entries

# What format 1 meant where a key was left out.
_FORMAT_1: dict[str, dict[str, Any]] = {
    "detector": {"response": "cosine"},
    "environment": {"short_bursts": "avalanche", "overload": 1.0},
    "trigger": {"algorithm": "coherent"},
    "coincidence": {"enabled": False},
    "downlink": {"quick_look_bytes": "unlimited", "exact_dead_time": False},
    "tune": {
        "least_false_triggers": 0,
        "candidate": [{"algorithm": each} for each in ("coherent", "focus", "gbm", "batse")],
    },
}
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


def resolved(document: Document, source: str) -> Scenario:
    """The checked scenario of a document in any format. Errors begin with `source`."""
    if document.get("format") == 1:
        document = _from_format_1(document)
    return validate(Scenario, document, source, SCENARIO_FORMAT)


def _from_format_1(document: Document) -> Document:
    """A value of the wrong type is left for the validation to name."""
    document = copy.deepcopy(document) | {"format": 2}
    for name, defaults in copy.deepcopy(_FORMAT_1).items():
        if isinstance(table := document.get(name, {}), dict):
            document[name] = defaults | table
    candidates = derived.value_at(document, ("tune", "candidate"))
    for each in candidates if isinstance(candidates, list) else ():
        if isinstance(each, dict):
            each.setdefault("best_settings", False)
    return document


def is_saved_whole(document: Document) -> bool:
    """Whether a release up to 0.2 saved it, with every value and no sign of which were chosen."""
    is_whole = all(isinstance(document.get(each), dict) for each in _ALWAYS_SAVED)
    return is_whole and "block_bins" in document["detector"] and derived.TABLE not in document


def chosen_in_whole(document: Document, source: str) -> Document:
    """A key counts as chosen unless it has the value that would follow without it."""

    def resolve(candidate: Document) -> Scenario:
        return resolved(candidate, source)

    as_saved = document
    environment = document["environment"]
    # Every file that was saved under `ae8` has this key, so this one's preset was edited.
    if environment.get("preset") == "ae8" and "solar" not in environment:
        before = {key: value for key, value in environment.items() if key not in AE8_KEYS}
        as_saved = document | {"environment": before | {"preset": "meo"}}
    keys = [key for key, _ in derived.dependent_keys(resolve(as_saved))]
    keys = [key for key in keys if key[0] != "fault" and key[-1] not in _NEVER_DERIVED]
    chosen = derived.without(document, derived.that_follow(as_saved, keys, resolve))
    for table, key in path_entries(chosen):
        if key == "algorithm" and not Path(table[key]).is_absolute():
            # Those releases saved a plug-in's path as it was typed, from the current folder.
            table[key] = anchored_algorithm(Path(), table[key], Path(source).parent)
    return chosen
