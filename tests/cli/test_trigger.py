import numpy as np
import pytest

from tests.released import assert_released_keys

GBM = "bursts/glg_tte_n5_bn170817529_v00.fit.gz"


def write_curve(path, bin_s, detectors, length_s=60, start_s=0.0):
    time = np.arange(0, length_s, bin_s)
    counts = np.random.default_rng(0).poisson(
        bin_s * (2000 + 3000 * ((time >= 40) & (time < 41)))[:, None], (len(time), detectors)
    )
    np.savetxt(path, np.column_stack([time + start_s, counts]), ["%.4f"] + ["%d"] * detectors, ",")
    return path


@pytest.mark.parametrize("algorithm", ["coherent", "focus", "gbm"])
def test_grb_170817a_fires_at_the_right_time(grbnet, data, algorithm):
    (found,) = grbnet(
        "trigger", data / GBM, "--band", 50, 300, "--algorithm", algorithm, "--json"
    ).json["triggers"]
    assert -0.2 < found["time_s"] < 0.2
    assert 0.2 < found["timescale_s"] < 0.6
    assert not found["vetoed"]


def test_grb_090510_fires_on_its_precursor_as_gbm_did(grbnet, data, tmp_path):
    result = grbnet(
        "trigger", *data.glob("bursts/*bn090510016*"), "--plot", tmp_path / "plot.png", "--json"
    ).json
    assert [each["time_s"] for each in result["triggers"]] == pytest.approx([0], abs=0.03)
    assert len(result["detectors"]) == 4
    assert_released_keys("trigger", result)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("algorithm", ["coherent", "focus", "batse"])
@pytest.mark.parametrize(("bin_s", "detectors"), [(0.001, 1), (0.064, 12), (1.0, 2)])
def test_it_adapts_to_the_file(grbnet, tmp_path, algorithm, bin_s, detectors):
    curve = write_curve(tmp_path / "a.csv", bin_s, detectors, start_s=6e8)
    (found,) = grbnet("trigger", curve, "--algorithm", algorithm, "--json").json["triggers"]
    assert 40 < found["time_s"] - 6e8 <= 40.1 + bin_s
    assert not found["vetoed"]


def test_it_says_when_the_warm_up_is_in_the_way(grbnet, data, tmp_path):
    call = grbnet("trigger", write_curve(tmp_path / "a.csv", 0.01, 1, length_s=3), "--json")
    assert call.json["triggers"] == []
    assert "shorter than the warm-up" in call.err
    assert "still warming up" in grbnet("trigger", data / "bursts/konus_GRB200716C.txt").err


def test_a_faulty_plug_in_is_reported(grbnet, tmp_path):
    (tmp_path / "faulty.py").write_text(
        "class A:\n"
        "    def __init__(self, setup): print('hello')\n"
        "    def score(self, *_): return 1 / 0\n"
    )
    curve = write_curve(tmp_path / "a.csv", 0.01, 1)
    grbnet("trigger", curve, "--algorithm", f"{tmp_path}/faulty.py:A").refused(
        "faulty.py, line 3", "ZeroDivision"
    )
    grbnet("trigger", curve, "--algorithm", "nowhere:A").refused("nowhere")
    grbnet("trigger", curve, "--threshold", 1).refused("at least 3")
    grbnet("trigger", curve, "--parameter", "longest_ms=x").refused("longest_ms")


def test_bins_too_narrow_for_the_windows_are_refused(grbnet, tmp_path):
    counts = np.random.default_rng(0).poisson(100, 500)
    rows = "".join(f"{2e-9 * at!r},{each}\n" for at, each in enumerate(counts))
    (tmp_path / "fine.csv").write_text(f"time_s,counts\n{rows}")
    grbnet("trigger", tmp_path / "fine.csv").refused("too narrow")
