import doctest

import pytest

from groundsim import api

EXAMPLES = {
    test.name: test
    for name in api.__all__
    for test in doctest.DocTestFinder().find(getattr(api, name), name, globs={})
    if test.examples
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    EXAMPLES[name].globs = {"api": api}
    assert doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(EXAMPLES[name]).failed == 0


def test_what_a_notebook_needs_has_an_example():
    assert {"emulate", "load_scenario", "locate", "run", "LightCurve", "SkyMap"} <= set(EXAMPLES)
