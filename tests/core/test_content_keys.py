import importlib
import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from flightsw.content_keys import file_key, imported_files
from flightsw.trigger.interface import Setup
from groundsim.core.cache import cache_folder, cached_arrays
from groundsim.core.errors import InputError
from groundsim.emulator.algorithms import algorithm_factory, source_files
from groundsim.studies.common.campaign import campaign
from tests.conftest import ROOT

PLUG_IN = """import importlib, pathlib
{}
class A:
    def __init__(self, setup):
        self.level = {}
    def score(self, counts, expected, uncertainty):
        {}
        return [self.level] * len(counts), 1
"""


def edit_keeping_date_and_size(path, old, new):
    status = path.stat()
    path.write_text(path.read_text().replace(old, new))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def score(name: str) -> float:
    return float(
        algorithm_factory(name, {})(Setup(0.003, ("+X",))).score(*np.ones((3, 1, 1)))[0][0]
    )


def test_the_tests_have_caches_of_their_own():
    assert cache_folder().is_relative_to(ROOT / "build")


def test_a_files_key_follows_its_content_alone(tmp_path):
    for name in "ab":
        (tmp_path / name).write_text("1")
    assert file_key(tmp_path / "a") == file_key(tmp_path / "b")
    edit_keeping_date_and_size(tmp_path / "a", "1", "2")
    assert file_key(tmp_path / "a") != file_key(tmp_path / "b")
    assert file_key(tmp_path / "c") is None


def test_the_imports_that_are_found_include_all_that_python_loads():
    script = (
        "import sys, groundsim.studies.survey.calibration\n"
        "names = (n for n in sys.modules if n.startswith(('flightsw', 'groundsim')))\n"
        "print(*(sys.modules[n].__file__ for n in names), sep='\\n')"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()
    found = set(map(str, imported_files(ROOT / "groundsim/studies/survey/calibration.py")))
    assert len(loaded) > 100
    assert set(loaded) <= found
    assert str(ROOT / "groundsim/cli/main.py") not in found


def test_a_kernel_is_compiled_again_when_a_constant_in_another_file_changes(tmp_path):
    (package := tmp_path / "parts").mkdir()
    (package / "__init__.py").touch()
    (package / "constants.py").write_text("DELAY = 1\n")
    (package / "model.py").write_text(
        "from flightsw.numeric import kernel\n"
        "from parts.constants import DELAY\n"
        "@kernel\n"
        "def delay(): return DELAY\n"
    )
    script = "from parts.model import delay; print(delay(), len(delay.stats.cache_hits))"
    command, environment = [sys.executable, "-Bc", script], {"NUMBA_CACHE_DIR": str(tmp_path)}

    def value_and_hits():
        return subprocess.check_output(command, cwd=tmp_path, env=os.environ | environment).split()

    assert [value_and_hits(), value_and_hits()] == [[b"1", b"0"], [b"1", b"1"]]
    edit_keeping_date_and_size(package / "constants.py", "1", "2")
    assert value_and_hits() == [b"2", b"0"]


def test_a_kernels_cache_outlasts_the_renaming_of_an_arguments_class(tmp_path):
    for name in ("Old", "New"):
        (tmp_path / "pairs.py").write_text(
            "from collections import namedtuple\n"
            "from flightsw.numeric import kernel\n"
            f"Pair = {name} = namedtuple('{name}', 'a b')\n"
            "@kernel\n"
            "def total(pair): return pair.a + pair.b\n"
        )
        command = [sys.executable, "-Bc", "from pairs import *; print(total(Pair(1, 2)))"]
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        assert subprocess.check_output(command, cwd=tmp_path, env=environment) == b"3\n"


def test_cached_arrays_follow_their_code_and_their_input(tmp_path, monkeypatch):
    monkeypatch.setenv("GRBNET_CACHE", str(tmp_path))
    calls = [("code", 1), ("code", 1), ("other code", 1), ("code", 2)]
    found = [
        cached_arrays("x", *each, lambda n=n: [np.array(n)])[0] for n, each in enumerate(calls)
    ]
    assert found == [0, 0, 2, 3]


@pytest.mark.parametrize(
    ("above", "level", "inside", "edited"),
    [
        ("from helper_a import LEVEL", "LEVEL", "", "helper_a.py"),
        ("import via", "via.LEVEL", "", "helper_b.py"),
        ("", "0", "import helper_c; self.level = helper_c.LEVEL", "helper_c.py"),
        ("m = importlib.import_module('helper' + '_d')", "m.LEVEL", "", "helper_d.py"),
        ("", "int(pathlib.Path(__file__).with_name('w.txt').read_text()[-1])", "", "w.txt"),
    ],
    ids=["import", "indirect", "late", "computed", "data"],
)
def test_an_edit_to_what_a_plug_in_uses_voids_its_checkpoints(
    tmp_path, monkeypatch, above, level, inside, edited
):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "algo.py").write_text(PLUG_IN.format(above, level, inside))
    (tmp_path / "via.py").write_text("from helper_b import LEVEL")
    (tmp_path / edited).write_text("LEVEL = 4")
    name = f"{tmp_path}/algo.py:A"

    def interrupted():
        score(name)  # A study builds its algorithms before it begins.
        with (
            pytest.raises(KeyboardInterrupt),
            campaign(tmp_path, workers=1, inputs=source_files(name)) as trials,
        ):
            (found,) = trials.map("", score, [(name,)])
            raise KeyboardInterrupt
        return found, len(list((tmp_path / ".checkpoints").iterdir()))

    assert [interrupted(), interrupted()] == [(4, 1), (4, 1)]
    edit_keeping_date_and_size(tmp_path / edited, "4", "5")
    assert interrupted() == (5, 2)


def test_a_library_that_a_plug_in_opens_counts_among_its_files(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "level.c").write_text("int level(void) { return 4; }")
    subprocess.run(["cc", "-shared", "-o", "level.so", "level.c"], cwd=tmp_path, check=True)
    above = f"import ctypes; library = ctypes.CDLL('{tmp_path}/level.so')"
    (tmp_path / "algo.py").write_text(PLUG_IN.format(above, "library.level()", ""))
    assert tmp_path / "level.so" in source_files(f"{tmp_path}/algo.py:A")


@pytest.mark.parametrize("name", ["{}/notebook_algo.py:A", "notebook_algo:A"])
def test_a_plug_in_that_was_imported_before_its_edit_runs_as_edited(tmp_path, monkeypatch, name):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "notebook_algo.py").write_text(PLUG_IN.format("LEVEL = 4", "LEVEL", ""))
    sys.modules.pop("notebook_algo", None)
    assert importlib.import_module("notebook_algo").LEVEL == 4
    edit_keeping_date_and_size(tmp_path / "notebook_algo.py", "LEVEL = 4", "LEVEL = 5")
    assert score(name.format(tmp_path)) == 5


def test_a_worker_with_other_code_or_other_files_is_refused(tmp_path):
    (data := tmp_path / "data.csv").write_text("1")
    with campaign(workers=2, inputs=[data]) as trials:
        with pytest.raises(InputError, match="runs other code"):
            replace(trials, basis=replace(trials.basis, release="0.2")).map("", score, [("gbm",)])
        data.write_text("2")
        with pytest.raises(InputError, match=r"data\.csv.*not what it was"):
            trials.map("", score, [("gbm",)])
