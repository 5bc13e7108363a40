import itertools
import os
import subprocess
import sys

import numpy as np
import pytest

from flightsw.c.boxcars import Boxcars
from flightsw.trigger.interface import Setup
from groundsim.core.errors import InputWarning
from groundsim.emulator.algorithms import algorithm_factory
from groundsim.hil.processor.leon3 import EXAMPLE
from tests.helpers import sets
from tests.processor.helpers import FEW, SIMPLE, library, source

SETUP = Setup(0.003, ("+X", "-X", "+Y"), channels=2)
TUNE = sets(
    "tune.satellite_days=0.002", "tune.bursts=10", "constellation.equipped=['A1', 'B3']"
) + sets("tune.thresholds=[5, 6.5]", "coincidence.enabled=false")


def built(path, **parameters):
    return algorithm_factory(str(path), parameters)(SETUP)


@pytest.mark.parametrize("first_channel", [0, 1])
def test_the_example_agrees_with_its_twin_however_the_bins_are_cut(tmp_path, first_channel):
    rng, bins = np.random.default_rng(first_channel), 12_000
    livetime = rng.uniform(0.7, 1, (bins, 3)).astype(np.float32)
    livetime[6000:6500, 1] = 0
    rate = 20 + 30 * np.exp(-0.5 * ((np.arange(bins) - 9000) / 40) ** 2)
    counts = rng.poisson(rate[:, None, None] * livetime[:, :, None], (bins, 3, 2)).astype("f4")
    results = []
    for algorithm in (
        built(library(EXAMPLE, tmp_path), first_channel=first_channel),
        Boxcars(SETUP, first_channel),
    ):
        edges = [0, *np.sort(rng.choice(np.arange(1, bins), 9, replace=False)), bins]
        parts = [algorithm.score(counts[a:b], livetime[a:b]) for a, b in itertools.pairwise(edges)]
        results.append([np.concatenate(each) for each in zip(*parts, strict=True)])
    (score, window), (twin_score, twin_window) = results
    assert score == pytest.approx(twin_score, rel=1e-5, abs=2e-4)
    assert (window == twin_window)[score > 3].all()
    assert score[:8000].max() < 6.5 and score.max() > 50


def test_a_trigger_gets_our_background_and_a_new_build_is_loaded(tmp_path):
    counts, expected = np.full((2, 3, 2), 14.0), np.full((2, 3, 2), 4.0)
    for build, body in enumerate(("", "score[bin] *= (float)self->knob")):
        path = library(source(tmp_path, body), tmp_path)
        os.utime(path, (build, build))
        score, window = built(path, knob=2).score(counts, expected, expected / 16)
        assert (score.tolist(), window.tolist()) == (
            [pytest.approx(60 / 7 * (1 + build))] * 2,
            [1, 1],
        )


def test_scores_that_are_not_numbers_get_a_warning(tmp_path):
    algorithm = built(library(source(tmp_path, "score[bin] = NAN"), tmp_path))
    with pytest.warns(InputWarning, match="not numbers"):
        assert not algorithm.score(*np.ones((3, 2, 3, 2)))[0].any()


def test_infinite_scores_get_a_warning_and_cross_every_threshold(tmp_path):
    algorithm = built(library(source(tmp_path, "score[bin] = INFINITY"), tmp_path))
    with pytest.warns(InputWarning, match="infinite scores"):
        assert algorithm.score(*np.ones((3, 2, 3, 2)))[0] == pytest.approx(1e30)


def test_a_scenario_finds_its_library_and_the_twin_makes_the_same_decisions(grbnet, tmp_path):
    assert grbnet("init", "--c-trigger", tmp_path / "kit").status == 0
    grbnet("init", "--c-trigger", tmp_path / "kit").refused("exists already")
    assert (tmp_path / "kit/target/platform.h").is_file()
    library(tmp_path / "kit/boxcars.c", tmp_path / "kit")
    (tmp_path / "kit/mine.toml").write_text('trigger.algorithm = "libmine.so"')
    result = grbnet(
        "run", tmp_path / "kit/mine.toml", "--out", tmp_path / "out", "--json", *FEW
    ).json
    assert result["triggers"] == 3 and result["injected"][0]["credible_level"] < 0.999
    rate = np.where(np.arange(6000) // 100 == 50, 60, 40)
    table = np.column_stack([0.003 * np.arange(6000), np.random.default_rng(0).poisson(rate)])
    np.savetxt(tmp_path / "curve.txt", table, "%g")
    found = [
        grbnet("trigger", tmp_path / "curve.txt", "--json", "--algorithm", tmp_path / name).json
        for name in ("kit/libmine.so", "kit/boxcars.py:Boxcars")
    ]
    ours, twins = ([each["time_s"] for each in result["triggers"]] for result in found)
    assert ours == twins == [pytest.approx(15.02, abs=0.03)]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("void grbnet_trigger_score", "void other", "lacks grbnet_trigger_score"),
        ("grbnet_trigger =", "other =", "lacks grbnet_trigger,"),
        ("{GRBNET_TRIGGER_VERSION", "{2", "version 2 of grbnet_trigger.h"),
        ("0, 5}", "0, 1}", "default_threshold"),
        ("sizeof(own)", "4", "beyond its state_bytes"),
        ("return 0;", 'return "too many plates";', "refuses to start: too many plates"),
    ],
)
def test_a_faulty_library_gets_one_message(grbnet, tmp_path, old, new, words):
    path = library(source(tmp_path, text=SIMPLE.replace(old, new)), tmp_path)
    grbnet("run", "--out", tmp_path / "out", *FEW, f"--set=trigger.algorithm={path}").refused(words)


def test_other_files_and_parameters_are_refused(grbnet, tmp_path):
    arguments = (
        "run",
        "--out",
        tmp_path / "out",
        *FEW,
        f"--set=trigger.algorithm={tmp_path}/libmine.so",
    )
    grbnet(*arguments).refused("libmine.so", "No such file")
    (tmp_path / "libmine.so").write_text("no library")
    grbnet(*arguments).refused("cannot load the C trigger")
    library(EXAMPLE, tmp_path)
    grbnet(*arguments, "--set=trigger.parameters={first_channel=[1]}").refused("only numbers")


@pytest.mark.parametrize(
    ("workers", "fault", "words"),
    [
        (1, "*(volatile int *)0 = 1", "crashed with SIGSEGV"),
        (2, "for (;;) *(volatile char *)__builtin_alloca(99) = 1", "crashed with SIGSEGV"),
        (2, "__builtin_exit(0)", "called exit"),
    ],
)
@pytest.mark.slow
def test_a_crash_in_tune_names_the_candidate_and_keeps_the_finished_trials(
    tmp_path, workers, fault, words
):
    body = f"if (self->knob == 2 && score[bin] > 30) {fault}"
    library(source(tmp_path, body), tmp_path)
    candidates = "--set=tune.candidate=[{algorithm='libmine.so', grid={knob=[1, 2, 3]}}]"
    command = [sys.executable, "-m", "groundsim", "tune", f"--workers={workers}", *TUNE, candidates]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    (error,) = (line for line in done.stderr.splitlines() if line.startswith("error"))
    assert done.returncode == 2 and f"libmine.so knob=2 {words}" in error
    assert len(list(tmp_path.glob("out/.checkpoints/*"))) > 1


def test_tune_finds_the_same_for_the_example_and_its_twin(grbnet, tmp_path):
    names = f"--algorithm={library(EXAMPLE, tmp_path)}", "--algorithm=flightsw.c.boxcars:Boxcars"
    result = grbnet("tune", "--out", tmp_path / "out", "--json", "--workers=2", *TUNE, *names).json
    ours, twins = result["candidates"]
    assert ours["efficiency"] == twins["efficiency"]
    assert max(each["satellite"] for each in ours["efficiency"]) > 0.5
