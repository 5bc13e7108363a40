import sys

import numpy as np
import pytest

from flightsw.trigger.interface import Setup
from groundsim.core.errors import InputError
from groundsim.emulator.algorithms import algorithm_factory, source_files

PLUG_IN = """{above}
class A:
    def __init__(self, setup):
        pass
    def score(self, counts, expected, uncertainty):
        {inside}
        return [LEVEL] * len(counts), 1
"""


@pytest.fixture(autouse=True)
def own_path(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))


def built(name):
    return algorithm_factory(name, {})(Setup(0.003, ("+X",)))


def score(algorithm):
    return algorithm.score(*np.ones((3, 1, 1)))[0][0]


@pytest.mark.parametrize(
    ("above", "inside"),
    [
        ("LEVEL = {level}", ""),
        ("from levels import LEVEL", ""),
        ("from parts.levels import LEVEL", ""),
        ("from loose_parts.levels import LEVEL", ""),
        ("", "from levels import LEVEL"),
    ],
)
def test_files_of_one_name_in_two_folders_stay_apart(tmp_path, monkeypatch, above, inside):
    monkeypatch.chdir(tmp_path)
    for level in (1, 2):
        folder = tmp_path / f"v{level}"
        for place in (folder, folder / "parts", folder / "loose_parts"):
            place.mkdir()
            (place / "levels.py").write_text(f"LEVEL = {level}")
        (folder / "parts/__init__.py").touch()
        text = PLUG_IN.format(above=above.format(level=level), inside=inside)
        (folder / "algo.py").write_text(text)
    one, two = built("v1/algo.py:A"), built("v2/algo.py:A")
    assert [score(each) for each in (one, two, one, built("v2/algo.py:A"))] == [1, 2, 1, 2]
    assert tmp_path / "v1/algo.py" in source_files("v1/algo.py:A")
    with pytest.raises(InputError, match="v3"):
        built("v3/algo.py:A")


def test_a_file_may_have_the_name_of_an_installed_module(tmp_path):
    (tmp_path / "signal.py").write_text(PLUG_IN.format(above="LEVEL = 7", inside=""))
    assert score(built(f"{tmp_path}/signal.py:A")) == 7
    assert hasattr(sys.modules["signal"], "SIGINT")
