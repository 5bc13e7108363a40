"""What the releases promised, as `tests/stored` records it."""

import json
import tarfile
from pathlib import Path

STORED = Path(__file__).parent / "stored" / "format1"
# The keys under these depend on the input.
_FREE_KEYS = {"by_apid", "by_kind", "delays", "parameters", "vetoes"}


def released():
    return json.loads((STORED / "released.json").read_text())


def second_release_names():
    with tarfile.open(STORED.parent / "1443746.tar.xz") as archive:
        return json.load(archive.extractfile("names.json"))


def key_paths(value, path=""):
    """Every key of a JSON value, as `events[].timing.ra_deg`."""
    if isinstance(value, list):
        return {each for item in value for each in key_paths(item, f"{path}[]")}
    if not isinstance(value, dict):
        return set()
    free = path.rpartition(".")[2] in _FREE_KEYS
    children = [(f"{path}.{'*' if free else key}".lstrip("."), own) for key, own in value.items()]
    return {each for name, own in children for each in {name} | key_paths(own, name)}


def assert_released_keys(command, result):
    assert set(released()["json_keys"][command]) - key_paths(result) == set()
