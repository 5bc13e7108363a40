import re

import numpy as np
import pytest

from tests.conftest import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("tune")]
ONE_BAND = [
    "environment.preset=paper",
    "tune.bursts=200",
    "tune.candidate=[{algorithm='spectral'}]",
]


def test_gbms_background_has_its_burst_and_no_other_trigger(grbnet, data, tmp_path):
    manual = (ROOT / "docs/guides/tuning.md").read_text()
    (tmp_path / "gbm.toml").write_text(re.search(r"# gbm.toml\n(.*?)```", manual, re.DOTALL)[1])
    for path in data.glob("gbm_background/*"):
        (tmp_path / path.name).symlink_to(path)
    options = ["--out", tmp_path / "out", "--json", "--bursts", 60, "--workers", 1]
    options += ["--algorithm", "spectral", "--algorithm", "gbm"]
    call = grbnet("tune", tmp_path / "gbm.toml", *options)
    result, found = call.json, call.json["data"]
    assert call.err.count("differ in width") == 1
    accepted = [each for each in found["triggers"] if not each["vetoed"]]
    assert [(round(each["time_s"]), each["known"]) for each in accepted] == [(4, True)] * 2
    assert found["duration_s"] == pytest.approx(8000, rel=0.01)
    assert found["supported_false_per_day"] == pytest.approx(
        3.689 * 86400 / found["watched_s"], 1e-3
    )
    assert result["candidates"][1]["parameters"] == {"plates": 1}
    assert result["confirmation"]["verdict"] == "consistent"
    assert "too short" in " ".join(result["advice"])
    assert "a known burst" in (tmp_path / "out" / "report.html").read_text()


@pytest.fixture
def curve(tmp_path):
    """Four plates with a quarter of the paper's background, and a pulse at 150 s."""
    counts = np.random.default_rng(0).poisson(57.6, (20_000, 4))
    counts[9375:9385, 2] += 40
    table = np.column_stack([0.016 * np.arange(len(counts)), counts])
    np.savetxt(tmp_path / "own.csv", table, ["%.3f"] + ["%d"] * 4, ",", header="time,a,b,c,d")
    return tmp_path / "own.csv"


def tuned(grbnet, curve, *settings):
    words = [f"--set={each}" for each in (*ONE_BAND, *settings)]
    out = curve.parent / "out"
    return grbnet("tune", "--background", curve, "--out", out, "--json", "--workers", 1, *words)


def test_a_trigger_of_the_data_is_false_unless_it_is_known(grbnet, curve):
    unknown = tuned(grbnet, curve, "tune.thresholds=[6]").json
    assert (unknown["best"], unknown["candidates"][0]["false_counted"]) == (None, 1)
    assert "known_s" in " ".join(unknown["advice"])
    (trigger,) = unknown["data"]["triggers"]
    assert (trigger["time_s"], trigger["detectors"]) == (pytest.approx(150.05, abs=0.05), ["+Y"])
    known = tuned(grbnet, curve, "tune.thresholds=[6]", "tune.background.known_s=[[149, 152]]").json
    assert (known["best"]["threshold"], known["candidates"][0]["false_counted"]) == (6, 0)
    # The threshold flux goes as the root of the background, and is 0.43 with the paper's.
    assert known["candidates"][0]["flux50"] == pytest.approx(0.215, rel=0.3)


def test_data_that_do_not_fit_the_detector_are_refused(grbnet, curve):
    tuned(grbnet, curve, "detector.geometry=5").refused("4 detectors", "5 plates")
    tuned(grbnet, curve, "detector.channels_kev=[25, 50, 150]").refused("own.csv")
    tuned(grbnet, curve, "tune.background.known_s=[[0, 400]]").refused("too little")
    tuned(grbnet, curve, "tune.background.known_s=[[4, 3]]").refused("known_s")
    tuned(grbnet, curve.with_name("none.csv")).refused("none.csv")
