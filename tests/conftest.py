import contextlib
import io
import json
import os
import tarfile
from pathlib import Path
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The tests neither read nor fill the user's caches. `rm -r build` empties their own.
os.environ["GRBNET_CACHE"] = str(Path(__file__).parents[1] / "build/test-cache/grbnet")
os.environ["NUMBA_CACHE_DIR"] = str(Path(__file__).parents[1] / "build/test-cache/numba")

import pytest
from hypothesis import settings

from groundsim.cli.main import main
from groundsim.core import figures

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")
ROOT = Path(__file__).parent.parent


def pytest_collection_modifyitems(items):
    """One worker compiles the whole chain's kernels, while the other has tests that need few.

    The longest of the slow tests start early too, so that neither worker ends alone.
    """
    first = (
        "test_the_examples",
        "cli/test_run",
        "hdl/test_bench",
        "formats/",
        "orbits/",
        "core/",
        "flightsw/",
    )

    def rank(item):
        return next((at for at, name in enumerate(first) if name in item.nodeid), len(first))

    items.sort(key=rank)


@pytest.fixture(scope="session", autouse=True)
def rough_figures():
    """Every figure is drawn, but small and once. Its layout would draw it twice more."""
    savefig = figures.Figure.savefig

    def rough(figure, *arguments, **options):
        figure.set_layout_engine(None)
        savefig(figure, *arguments, **options, dpi=40)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(figures.Figure, "savefig", rough)
        yield


@pytest.fixture(scope="session")
def reference():
    """The folder of real data and the paper's tables, which is not part of the project."""
    folder = Path(os.environ.get("GRBNET_REFERENCE_DATA", ROOT.parent / "shared")).absolute()
    if not (folder / "data").is_dir():
        report = (
            pytest.fail if os.environ.get("GRBNET_REQUIRE_REFERENCE_DATA") == "1" else pytest.skip
        )
        report(f"no reference data in {folder}; point GRBNET_REFERENCE_DATA to them")
    return folder


@pytest.fixture(scope="session")
def data(reference):
    return reference / "data"


class Call(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status in (0, 1), self.err
        return json.loads(self.out)

    def refused(self, *words):
        assert (self.status, self.out) == (2, ""), self.err
        errors = [line for line in self.err.splitlines() if line.startswith("error: ")]
        assert len(errors) == 1, self.err
        assert all(word in errors[0] for word in words), errors[0]


@pytest.fixture(scope="session")
def grbnet():
    """Runs the command line in this process, so that compiled kernels are loaded once."""

    def call(*arguments):
        out, err = io.StringIO(), io.StringIO()
        with (
            contextlib.redirect_stdout(out),
            contextlib.redirect_stderr(err),
            pytest.raises(SystemExit) as ended,
        ):
            main([str(each) for each in arguments])
        return Call(ended.value.code or 0, out.getvalue(), err.getvalue())

    return call


@pytest.fixture(scope="session")
def second_release(tmp_path_factory):
    """Result folders and recordings as the release 1443746 wrote them, with their dates."""
    folder = tmp_path_factory.mktemp("1443746")
    with tarfile.open(ROOT / "tests/stored/1443746.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder
